package dir

import (
	"errors"
	"fmt"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/guard"
)

var errDropped = errors.New("is no longer mounted")

// A mountPoint names a mount by what stays the same when it is mounted again.
type mountPoint struct{ fsType, path string }

func (m mountPoint) anchor() string { return m.fsType + " " + m.path }

func parseAnchor(anchor string) mountPoint {
	fsType, path, _ := strings.Cut(anchor, " ")
	if !strings.HasPrefix(path, "/") {
		return mountPoint{}
	}
	return mountPoint{fsType, path}
}

// gone reports whether a known mount is missing from the mount table.
func (m mountPoint) gone() bool {
	if m.path == "" {
		return false
	}
	mounts, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) {
		return i.Mountpoint != m.path || i.FSType != m.fsType, false
	})
	return err != nil || len(mounts) == 0
}

func (m mountPoint) dropped() error {
	return fmt.Errorf("the %s file system at %q %w", m.fsType, m.path, errDropped)
}

func (d *Source) getHome() mountPoint {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.home
}

func (d *Source) setHome(m mountPoint) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.home = m
}

// findRoot opens whatever is at the source's path now.
func (d *Source) findRoot() (*folder, error) {
	var fd int
	var err error
	if d.pinned == nil {
		fd, err = openAt(unix.AT_FDCWD, d.path, unix.O_PATH|unix.O_DIRECTORY)
	} else {
		fd, err = duplicate(d.pinned)
	}
	if err != nil {
		return nil, err
	}
	v, err := d.volumes.of(fd)
	if err != nil {
		closeFD(fd)
		return nil, err
	}
	return &folder{fd: fd, volume: v}, nil
}

// openRoot opens the root, unless what is there is the hole that a mount has
// left. A root that is missing is an outage too: no name in it was deleted.
func (d *Source) openRoot() (*folder, error) {
	home := d.getHome()
	root, err := d.findRoot()
	switch {
	case err != nil && home.gone():
		return nil, guard.Transient{Err: home.dropped()}
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTDIR):
		return nil, guard.Transientf("the directory %q is gone", d.path)
	case err != nil:
		return nil, err
	}
	now := root.volume.mount
	if now == home || now.path == "" && d.pinned != nil {
		return root, nil
	}
	// Another kind of file system at the same place will do, if it has content.
	if home.gone() && (now.path != home.path || root.isEmpty()) || d.pinned != nil && home.path != "" {
		err = guard.Transient{Err: home.dropped()}
	} else {
		err = d.stillAt(root)
	}
	if err != nil {
		closeFD(root.fd)
		return nil, err
	}
	d.setHome(now)
	return root, nil
}

// stillAt checks that the path still leads to an open root. Otherwise a mount
// that returned just after its hole was opened would vouch for the hole.
func (d *Source) stillAt(root *folder) error {
	again, err := d.findRoot()
	if err == nil {
		closeFD(again.fd)
	}
	if err != nil || again.volume.id != root.volume.id {
		return guard.Transientf("the mount at %q is changing", d.path)
	}
	return nil
}

// checkRoot is openRoot for a new run. It accepts any folder that has content,
// because the data may have been moved for good since the last.
func (d *Source) checkRoot(was mountPoint) (mountPoint, error) {
	gone := was.gone()
	root, err := d.findRoot()
	if err != nil && gone {
		return was, was.dropped()
	}
	if err != nil {
		return was, err
	}
	defer closeFD(root.fd)
	now := root.volume.mount
	if now != was && gone {
		if root.isEmpty() {
			return was, was.dropped()
		}
		d.guard.Log.Warn("the source is on another file system than last time", "was", was.anchor(), "now", now.anchor())
	}
	fd, err := openForReading(root.fd, ".", unix.O_DIRECTORY)
	if err != nil {
		return was, err
	}
	closeFD(fd)
	return now, root.alive(unix.AT_STATX_FORCE_SYNC)
}

// alive returns a transient error if the folder has been removed or cannot be reached.
func (f *folder) alive(sync int) error {
	st, err := statAt(f.fd, "", sync)
	if err == nil && st.Nlink == 0 && f.volume.stableInodes {
		// Some network file systems count no links, so only reading it settles the matter.
		_, err = f.firstNames()
	}
	if err != nil {
		return guard.Transientf("the source's directory: %s", err.Error())
	}
	return nil
}

// isEmpty is also true of a folder that cannot be read, as a bare mount point often is.
func (f *folder) isEmpty() bool {
	names, err := f.firstNames()
	return err != nil || len(names) == 0
}

func (f *folder) firstNames() ([]dirent, error) {
	names, err := openNames(f)
	if err != nil {
		return nil, err
	}
	defer closeFD(names.folder.fd)
	err = names.fill(1)
	return names.pending, err
}

// mountsOnPath identifies the mounts that the source's path may lead through,
// without touching any of them.
func (d *Source) mountsOnPath() string {
	if d.pinned != nil {
		return ""
	}
	home := d.getHome().path
	var ids strings.Builder
	mounts, _ := mountinfo.GetMounts(nil) // Check reports a missing /proc
	for _, m := range mounts {
		if m.Mountpoint == home || strings.HasPrefix(d.path+"/", strings.TrimSuffix(m.Mountpoint, "/")+"/") {
			fmt.Fprint(&ids, m.ID, " ")
		}
	}
	return ids.String()
}

// probe asks the file system's server about the root.
func (d *Source) probe(*guard.Call) error {
	pool := d.threads.Load()
	if mounts := d.mountsOnPath(); mounts != pool.mounts {
		// Threads that are stuck on the old mount must not starve the new one.
		d.threads.CompareAndSwap(pool, newThreadPool(mounts, cap(pool.slots)))
		d.handles.clear()
		pool = d.threads.Load()
	}
	if !pool.startProbe(d.guard.Beat, d.guard.Clock.Now()) {
		return guard.Transientf("earlier probes are stuck")
	}
	defer pool.endProbe()
	d.guard.Requests.Add(1)
	root, err := d.openRoot()
	if isOutage(err) {
		return guard.Transient{Err: err}
	}
	if err != nil {
		return err
	}
	defer closeFD(root.fd)
	return root.alive(unix.AT_STATX_FORCE_SYNC)
}
