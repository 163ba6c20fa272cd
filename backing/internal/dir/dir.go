// Package dir is the source for a directory, usually on a network file system.
package dir

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/congestion"
)

// A Source serves a directory tree. Each call opens the root anew, so it
// notices a mount that has gone or come back, and keeps none busy.
type Source struct {
	path    string   // absolute, with its links unresolved
	pinned  *os.File // the root of a covered source, or nil
	openat2 bool     // the kernel has it and allows it
	guard   *guard.Guard

	threads  atomic.Pointer[threadPool]
	volumes  volumeTable
	handles  handleCache
	readStep atomic.Int64 // bytes to ask for in one system call

	mu   sync.Mutex // guards home
	home mountPoint // where the root was last found; zero until then
}

// Options are those of backing.Options that concern a directory, with the defaults filled in.
type Options struct {
	Timeout     time.Duration
	Log         *slog.Logger
	Clock       clockwork.Clock
	Budget      budget.Budget
	Covered     bool
	CoveredRoot *os.File
}

// Open prepares the source at a path.
func Open(ctx context.Context, source string, o Options) (*Source, error) {
	if !filepath.IsAbs(source) {
		cwd, err := unix.Getwd() // os.Getwd would stat it, which can hang
		if err != nil {
			return nil, fmt.Errorf("cannot find the working directory (%w): give the source's absolute path", err)
		}
		source = filepath.Join(cwd, source)
	}
	d := &Source{path: filepath.Clean(source), openat2: hasOpenat2()}
	if o.Covered {
		var err error
		d.pinned, err = guard.Within(ctx, o.Clock, o.Timeout, func() (*os.File, error) {
			path := d.path
			if o.CoveredRoot != nil {
				path = procPath(int(o.CoveredRoot.Fd()))
			}
			fd, err := openAt(unix.AT_FDCWD, path, unix.O_PATH|unix.O_DIRECTORY)
			if err != nil {
				return nil, d.explain(err)
			}
			return os.NewFile(uintptr(fd), d.path), nil
		})
		if err != nil {
			return nil, err
		}
	}
	d.threads.Store(newThreadPool(d.mountsOnPath(), o.Budget.SourceRequests*3/2))
	d.readStep.Store(firstReadStep)
	d.handles.limit, d.handles.clock, d.handles.dispose = o.Budget.SourceRequests/4, o.Clock, d.closeLater
	d.volumes.clock = o.Clock
	d.guard = guard.New(guard.Options{Timeout: o.Timeout, Log: o.Log, Clock: o.Clock, Budget: o.Budget}, d.path, d.probe)
	return d, nil
}

func (d *Source) Traits() contract.Traits { return contract.Traits{ID: d.path, POSIX: true} }

func (d *Source) Health() contract.Health { return d.guard.Health() }

// Link implements congestion.Reporter.
func (d *Source) Link() congestion.Link { return d.guard.Link() }

// Close does not wait for system calls that are stuck.
func (d *Source) Close() error {
	d.guard.Close()
	d.handles.close()
	if d.pinned != nil {
		_ = d.pinned.Close() // nothing was written, and a second Close is harmless
	}
	return nil
}

// Check opens the root for reading. The anchor names the mount that holds it.
func (d *Source) Check(ctx context.Context, earlier string) (string, error) {
	was := parseAnchor(earlier)
	d.setHome(was) // for the calls and probes that do not wait for the result
	var found mountPoint
	err := d.guard.Check(ctx, func(c *guard.Call) (err error) {
		found, err = offThread(d, c, "", func() (mountPoint, error) { return d.checkRoot(was) })
		return err
	})
	if errors.Is(err, errDropped) {
		d.guard.Suspect(err)
		d.guard.Judge(0)
		err = guard.Unavailable(err)
	}
	if errors.Is(err, contract.ErrUnavailable) {
		return earlier, fmt.Errorf("%w; check the mount that holds %q", err, d.path)
	}
	if err != nil {
		return "", d.explain(err)
	}
	d.setHome(found)
	return found.anchor(), nil
}

// explain adds the cure to an error from opening the root.
func (d *Source) explain(err error) error {
	switch errno, _ := err.(unix.Errno); errno { //nolint:errorlint // anything wrapped is explained already
	case 0:
		return err
	case unix.ENOENT:
		return contract.Failf(errno, "the source %q does not exist: give a directory or s3://bucket[/prefix]", d.path)
	case unix.ENOTDIR:
		return contract.Failf(errno, "the source %q is not a directory: mount the directory that holds it", d.path)
	case unix.EACCES, unix.EPERM:
		return contract.Failf(errno, "no permission to read the source %q: run as a user who may list it", d.path)
	default:
		return contract.Failf(errno, "cannot open the source %q (%v): check the path and the mount that holds it", d.path, errno)
	}
}

func (d *Source) Stat(ctx context.Context, path string) (contract.Entry, error) {
	if err := contract.CheckPath(path); err != nil {
		return contract.Entry{}, err
	}
	parent, name := contract.SplitPath(path)
	return inSource(ctx, d, path, func(c *guard.Call, root *folder) (contract.Entry, error) {
		began := d.guard.Clock.Now()
		in, err := d.openFolder(root, parent)
		if err != nil {
			return contract.Entry{}, err
		}
		defer closeFD(in.fd)
		c.Moved()
		return d.describe(c, in, name, unix.AT_STATX_FORCE_SYNC, began)
	})
}

// inSource runs work on the open root, off the caller's goroutine, with retries.
func inSource[T any](ctx context.Context, d *Source, path string, work func(*guard.Call, *folder) (T, error)) (T, error) {
	value, err := guard.Retry(ctx, d.guard, 0, func(c *guard.Call) (T, error) {
		return offThread(d, c, path, func() (T, error) { return withRoot(d, c, work) })
	})
	return value, namePath(path, err)
}

func withRoot[T any](d *Source, c *guard.Call, work func(*guard.Call, *folder) (T, error)) (value T, err error) {
	root, err := d.openRoot()
	if err != nil {
		return value, err
	}
	defer closeFD(root.fd)
	value, err = work(c, root)
	if errors.Is(err, unix.ENOENT) {
		// A name is missing only if the root is not.
		if lost := root.alive(0); lost != nil {
			return value, lost
		}
	}
	return value, err
}

func namePath(path string, err error) error {
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // anything wrapped has its path already
		return contract.Failf(errno, "%q: %v", path, errno)
	}
	return err
}

// isOutage reports whether a system call's error is about the way to the file, and may pass.
func isOutage(err error) bool {
	switch errno, _ := errors.AsType[unix.Errno](err); errno {
	case unix.EIO, unix.ESTALE, unix.ENOTCONN, unix.EHOSTDOWN, unix.EHOSTUNREACH, unix.ENETDOWN, unix.ENETUNREACH,
		unix.ENETRESET, unix.ECONNABORTED, unix.ECONNRESET, unix.ECONNREFUSED, unix.ESHUTDOWN, unix.ETIMEDOUT,
		unix.EPIPE, unix.ENODEV, unix.ENOMEDIUM, unix.ENOLINK, unix.ECOMM, unix.EREMOTEIO,
		unix.EAGAIN, unix.EINTR, unix.EBUSY, unix.ENOMEM, unix.EMFILE, unix.ENFILE:
		_, permanent := errors.AsType[*contract.Failure](err)
		return !permanent
	default:
		return guard.IsTransient(err)
	}
}
