package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

var urlPattern = regexp.MustCompile(`^\s*[a-zA-Z][a-zA-Z0-9+.-]*://`)

// IsURL tells a bucket from a directory.
func IsURL(source string) bool { return urlPattern.MatchString(source) }

// A Layout is where a mount's source and mount point are, for telling what
// else may not be there.
type Layout struct {
	table      mounts.Table
	mountPoint string
	sourceDir  string // "" for a bucket
}

// SettlePaths resolves the paths of the source and mount point, and clears
// a dead mount from the latter. It keeps off a mount that waits for a server.
func (c *Config) SettlePaths(ctx context.Context, state *handover.State) (l Layout, err error) {
	if l.mountPoint = state.MountPoint; state.HasBeenServed() || state.Prepared || state.Borrowed {
		l.table, err = mounts.Read()
	} else if l.mountPoint, err = c.Resolve(ctx, l.mountPoint); err == nil {
		l.table, err = vacate(ctx, l.mountPoint) // this comes first, since a dead mount may cover the source
	}
	if err != nil {
		return l, err
	}
	if state.HasBeenServed() || state.Prepared { // all is resolved and checked
		if !IsURL(c.Source) {
			l.sourceDir = c.Source
		}
		c.Backing.Covered, c.Service.SourceName = state.File(handover.Covered) != nil, c.Source
		return l, nil
	}
	if !IsURL(c.Source) {
		if l.sourceDir, err = c.resolveSource(ctx); err != nil {
			return l, err
		}
		c.Source = l.sourceDir
		c.Backing.Covered = l.table.Same(l.sourceDir, l.mountPoint)
	}
	c.Service.MountPoint, c.Service.SourceName = l.mountPoint, c.Source
	return l, l.checkMountPoint()
}

// Resolve gives up on links after the timeout, and does not fail: what is
// cached of a hung source can still be served.
func (c *Config) Resolve(ctx context.Context, path string) (string, error) {
	limited, cancel := context.WithTimeout(ctx, c.Backing.Timeout)
	defer cancel()
	path, err := ExpandHome(path)
	if err == nil {
		path, err = mounts.Resolve(limited, path)
	}
	if err == nil {
		err = ctx.Err()
	}
	return path, err
}

// vacate clears dead mounts from point, refuses a live one, and returns the table as it then is.
func vacate(ctx context.Context, point string) (mounts.Table, error) {
	for {
		table, err := mounts.Read()
		if err != nil {
			return nil, err
		}
		m, found := table.EmberfsAt(point)
		if !found {
			return table, nil
		}
		if !m.Dead(ctx) {
			return nil, fmt.Errorf("%s is already mounted at %s; run 'emberfs unmount' on it first, or choose another mount point", m.Source, point)
		}
		if err := mounts.Detach(point); err != nil {
			return nil, fmt.Errorf("a dead mount is in the way: %w; run 'emberfs unmount' on it as root", err)
		}
	}
}

// MountPoint is absolute, and has no links.
func (l Layout) MountPoint() string { return l.mountPoint }

// IsInMount reports whether the mount hides a resolved path.
func (l Layout) IsInMount(path string) bool { return l.table.Contains(l.mountPoint, path) }

// LeadsThrough reports whether the source or the mount point is in another mount.
func (l Layout) LeadsThrough(other Layout) bool {
	return l.table.Contains(other.mountPoint, l.mountPoint) || l.sourceDir != "" && l.table.Contains(other.mountPoint, l.sourceDir)
}

func (l Layout) checkMountPoint() error {
	switch {
	case l.mountPoint == "/":
		return errors.New("a mount at / would hide the whole system; choose an empty directory as the mount point")
	case l.sourceDir == "" || l.table.Same(l.sourceDir, l.mountPoint):
		return nil
	case l.table.Contains(l.sourceDir, l.mountPoint):
		return fmt.Errorf("the mount point %s is inside the source %s, so the mount would contain itself; choose one outside it", l.mountPoint, l.sourceDir)
	case l.table.Contains(l.mountPoint, l.sourceDir):
		return fmt.Errorf("the source %s is inside the mount point %s, so the mount would hide it; choose another mount point, or the source itself", l.sourceDir, l.mountPoint)
	}
	// The source may be another emberfs, which must not come to read through this one.
	if m, _ := l.table.Holding(l.sourceDir); m.IsEmberfs() && filepath.IsAbs(m.Source) && m.Source != m.Point &&
		(l.table.Contains(m.Source, l.mountPoint) || l.table.Contains(l.mountPoint, m.Source)) {
		return fmt.Errorf("the source %s is itself a mount of %s, so a mount at %s would loop; choose another mount point", l.sourceDir, m.Source, l.mountPoint)
	}
	return nil
}

// checkOutput refuses a path to write to that is in the source or the mount.
func (l Layout) checkOutput(what, path, flag string) error {
	switch {
	case l.sourceDir != "" && l.table.Contains(l.sourceDir, path):
		return fmt.Errorf("the %s %s is inside the source %s, which emberfs never writes to; give a %s outside it", what, path, l.sourceDir, flag)
	case l.table.Contains(l.mountPoint, path):
		return fmt.Errorf("the %s %s is inside the mount point %s, so the mount would hide it; give a %s outside it", what, path, l.mountPoint, flag)
	}
	return nil
}

func (l Layout) checkCacheDir(dir string) error {
	if l.mountPoint == "" { // the cache is opened before any mount
		return nil
	}
	switch err := l.checkOutput("cache directory", dir, "--cache-dir"); {
	case err != nil:
		return err
	case l.sourceDir != "" && l.table.Contains(dir, l.sourceDir):
		return fmt.Errorf("the source %s is inside the cache directory %s; give --cache-dir a directory of its own", l.sourceDir, dir)
	case l.table.Contains(dir, l.mountPoint):
		return fmt.Errorf("the mount point %s is inside the cache directory %s; give --cache-dir a directory of its own", l.mountPoint, dir)
	}
	return nil
}

// MakeMountPoint creates what is missing of the mount point, and returns a
// function that removes that again.
func (c *Config) MakeMountPoint(ctx context.Context, l Layout) (undo func(), err error) {
	return patiently(ctx, c.Backing.Timeout, "the mount point "+l.mountPoint, l.makeMountPoint)
}

// HoldSource opens a source directory that the mount is about to cover.
func (c *Config) HoldSource(ctx context.Context) (*os.File, error) {
	return patiently(ctx, c.Backing.Timeout, "the source "+c.Source, func() (*os.File, error) {
		return os.OpenFile(c.Source, unix.O_PATH|unix.O_DIRECTORY, 0)
	})
}

func (l Layout) makeMountPoint() (undo func(), err error) {
	point := l.mountPoint
	existing := nearestExisting(point)
	undo = func() {
		for dir := point; dir != existing; dir = filepath.Dir(dir) {
			_ = unix.Rmdir(dir) // it stays if something else has come to use it
		}
	}
	if existing != point && l.sourceDir != "" && l.table.Same(l.sourceDir, point) {
		return nil, fmt.Errorf("the source %s does not exist or may not be entered; check its path", l.sourceDir)
	}
	info, err := os.Stat(point)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(point, 0o755); err == nil {
			return undo, nil
		}
	}
	switch {
	case errors.Is(err, unix.ENOTCONN):
		return nil, fmt.Errorf("the mount point %s is on a dead mount; clear that with 'umount --lazy' or 'fusermount3 -uz'", point)
	case err != nil:
		undo()
		return nil, fmt.Errorf("cannot create the mount point %s: %w; choose one in a directory that you may write to", point, Cause(err))
	case !info.IsDir():
		return nil, fmt.Errorf("the mount point %s is not a directory; choose a directory, or a new name", point)
	case os.Geteuid() != 0 && errors.Is(unix.Access(point, unix.W_OK), unix.EACCES):
		return nil, fmt.Errorf("fusermount3 needs write permission on the mount point %s; choose a directory of your own, or mount as root", point)
	}
	return undo, nil
}

// Cause drops the operation and path from an error of package os.
func Cause(err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return failed.Err
	}
	return err
}

// patiently runs a call that uses the file system of what, for the timeout at most.
func patiently[T any](ctx context.Context, timeout time.Duration, what string, call func() (T, error)) (T, error) {
	// A short --timeout is meant for the source, not for a busy local disk.
	timeout = max(timeout, 5*time.Second)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	value, err := mounts.Await(ctx, call)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%s did not answer within %v; check the file system that it is on, or choose another", what, timeout)
	}
	return value, err
}
