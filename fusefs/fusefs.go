// Package fusefs is the kernel's side of a mount: inodes, attributes and errno.
// It has no caching logic of its own.
//
// Each version of a file is an inode of its own, whose attributes and pages
// never change. A change at the source makes the name point at a new inode,
// and programs that have the old one open keep it. So files need no handles:
// Open is refused as not implemented, after which the kernel stops asking and
// serves cached files alone. The kernel also does all checks of access.
package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/jonboulle/clockwork"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/fusefs/internal/scout"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/guess"
	"github.com/emberfs/emberfs/internal/meta"
)

const (
	maxRead = 1 << 20
	// kernelReadAhead is also the most that one page fault in a mapped file fetches.
	kernelReadAhead = 1 << 20
)

// Options configure a mount.
type Options struct {
	MountPoint, Name            string
	Source                      backing.Source
	Tree                        *meta.Tree
	Cache                       *blockcache.Cache
	AllowOther                  bool
	UID, GID, FileMode, DirMode *uint32  // nil leaves the source's
	MountOptions                []string // for the kernel, such as noexec
	Log                         *slog.Logger
	Budget                      budget.Budget
	Clock                       clockwork.Clock  // nil for the real one
	Flash                       *flash.Store     // the Cache's; nil for none
	Scheduler                   *guess.Scheduler // the Cache's; nil for one that allows all guesses
}

// A Mount is a mounted file system.
type Mount struct {
	fs        *fileSystem
	unmounted chan struct{}
}

type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS
	Options
	posix   bool
	server  *fuse.Server
	scout   *scout.Scout
	nodes   *nodeTable
	handles handleTable
	device  int
	// maxBackground is how many reads the kernel's page cache may have under
	// way. Each has a reply buffer, so this bounds their memory.
	maxBackground int32
	background    atomic.Int32 // reads under way that may hold one of the kernel's maxBackground places
}

// Start mounts a file system and serves it until it is unmounted.
func Start(ctx context.Context, o Options) (*Mount, error) {
	root, _, err := o.Tree.Lookup(ctx, "")
	if err != nil {
		return nil, fmt.Errorf("cannot read %q: %w", o.Name, err)
	}
	o.Budget = o.Budget.OrDefault(0, 0)
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	if o.Scheduler == nil {
		o.Scheduler = guess.New(guess.Options{Budget: o.Budget, Clock: o.Clock})
	}
	posix := o.Source.Traits().POSIX
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), Options: o, posix: posix,
		nodes:         newNodeTable(root, o.AllowOther && posix),
		maxBackground: int32(o.Budget.KernelRequests),
	}
	if fs.device, err = mountDevice(o); err != nil {
		return nil, err
	}
	served, err := unix.FcntlInt(uintptr(fs.device), unix.F_DUPFD_CLOEXEC, 3) // go-fuse closes it
	if err != nil {
		return nil, err
	}
	fs.server, err = fuse.NewServer(fs, "/dev/fd/"+strconv.Itoa(served), &fuse.MountOptions{
		MaxWrite:      maxRead,
		MaxBackground: o.Budget.KernelRequests,
		DisableSplice: true, // it fails on replies this large
		DisableXAttrs: !fs.posix,
		EnableAcl:     fs.posix,

		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		DisabledCapabilities:     fuse.CAP_PASSTHROUGH,
		Logger:                   slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		PanicHandler:             fs.recovered,
	})
	if err != nil {
		return nil, fmt.Errorf("cannot serve %q: %w", o.MountPoint, err)
	}
	if o.Scheduler.Allows(guess.Kind{}) {
		if err := raiseReadAhead(o.MountPoint); err != nil {
			o.Log.Debug("the kernel's read-ahead stays at its default", "error", err)
		}
	}
	fs.scout = scout.New(scout.Options{
		Tree: o.Tree, Cache: o.Cache, Flash: o.Flash, Scheduler: o.Scheduler, Budget: o.Budget, Clock: o.Clock, Log: o.Log,
	})
	m := &Mount{fs, make(chan struct{})}
	go func() {
		fs.server.Serve()
		fs.scout.Close()
		close(m.unmounted)
	}()
	return m, nil
}

// raiseReadAhead works for root only. It comes before the first request is
// served, because a file keeps the value that it was opened with.
func raiseReadAhead(mountPoint string) error {
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, mountPoint, unix.AT_STATX_DONT_SYNC, 0, &st); err != nil {
		return err
	}
	setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", st.Dev_major, st.Dev_minor)
	return os.WriteFile(setting, []byte(strconv.Itoa(kernelReadAhead>>10)), 0)
}

// Unmounted is closed once the kernel has let go of the mount.
func (m *Mount) Unmounted() <-chan struct{} { return m.unmounted }

// Inodes is how many the kernel holds.
func (m *Mount) Inodes() int64 { return m.fs.nodes.count() }

// Invalidate makes the kernel drop a path and all under it: pages, attributes and names.
func (m *Mount) Invalidate(path string) {
	// A notification fails only if the kernel has dropped its subject already.
	folder, name := meta.Split(path)
	for _, n := range m.fs.nodes.under(path) {
		m.fs.server.InodeNotify(n.id, 0, 0)
		if n.parent != nil {
			m.fs.server.EntryNotify(n.parent.id, n.name)
		}
	}
	if parent := m.fs.nodes.find(folder); parent != nil && name != "" {
		m.fs.server.EntryNotify(parent.id, name) // it may be known as missing
	}
}

// replyAside answers a request whose handler is stuck. The kernel refuses the handler's own late reply.
func (fs *fileSystem) replyAside(unique uint64, status fuse.Status, data [][]byte) {
	header := fuse.OutHeader{Status: -int32(status), Unique: unique}
	parts := [][]byte{unsafe.Slice((*byte)(unsafe.Pointer(&header)), unsafe.Sizeof(header))}
	if status.Ok() {
		parts = append(parts, data...)
	}
	for _, part := range parts {
		header.Length += uint32(len(part))
	}
	_, _ = unix.Writev(fs.device, parts) // fails only if the request is no longer waited for
}

func (fs *fileSystem) String() string { return "emberfs" }

func (fs *fileSystem) recovered(cause any) fuse.Status {
	fs.Log.Error("a request failed on a bug in emberfs", "panic", cause, "stack", string(debug.Stack()))
	return fuse.EIO
}

// status turns an error about a node into the errno for the program.
func (fs *fileSystem) status(path string, err error) fuse.Status {
	var errno syscall.Errno
	switch {
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	case errors.Is(err, backing.ErrChanged):
		return fuse.Status(syscall.ESTALE)
	case errors.Is(err, backing.ErrUnavailable):
		fs.Log.Warn("the source did not answer", "path", path, "error", err)
		return fuse.EIO
	case errors.Is(err, syscall.ENOENT):
		return fuse.ENOENT
	}
	fs.Log.Warn("the source refused", "path", path, "error", err)
	// The kernel and programs take these three for instructions.
	if errors.As(err, &errno) && errno != syscall.ENOSYS && errno != syscall.EINTR && errno != syscall.EAGAIN {
		return fuse.Status(errno)
	}
	return fuse.EIO
}
