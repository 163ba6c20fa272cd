// Package fusefs is the kernel's side of a mount: inodes, attributes and errno.
// It has no caching logic of its own, and reports accesses to the prefetcher.
//
// Each version of a file is an inode of its own, whose attributes and pages
// never change. A change at the source makes the name point at a new inode,
// and programs that have the old one open keep it. So files need no handles. An
// open only checks the version (open.go), and reads are right without one, since
// a kernel that has been refused one never asks again.
//
// The inodes, the open folders and the requests under way are kept in memory
// that outlives the process (internal/shm). Whoever has that and the device
// can serve the mount, and programs notice only a pause.
package fusefs

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/fusefs/internal/shm"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/ioctl"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/prefetch"
)

const maxRead = 1 << 20

// Options configure a mount.
type Options struct {
	MountPoint, Name            string
	Source                      backing.Source
	Tree                        *meta.Tree
	Cache                       *blockcache.Cache
	AllowOther                  bool
	UID, GID, FileMode, DirMode *uint32  // nil leaves the source's
	MountOptions                []string // such as noexec, context="LABEL", umask=027 and allow_root
	Log                         *slog.Logger
	Budget                      budget.Budget
	Clock                       clockwork.Clock      // nil for the real one
	Flash                       *flash.Store         // Deprecated: It is not used.
	Scheduler                   *prefetch.Prefetcher // started, on the Tree and the Cache

	// Device is the open /dev/fuse of a mount that exists already, or nil to
	// mount. Memory is nil unless an earlier server's Files returned both.
	Device, Memory *os.File
	// OwnDevice says that Start or MountDevice made that mount, with these same options.
	OwnDevice bool
	// ReadAhead is the mount's read_ahead_kb in sysfs, for a server that cannot open
	// that itself. It may be nil, and stays the caller's.
	ReadAhead *os.File
	// Commands answers the requests of emberfs stats, cached and warm that come through the mount. It may be nil.
	Commands ioctl.Handler
	// Supervisor is the ID of a process that starts another server if this one dies, or 0.
	// It is negative for one that cannot be seen, as from another PID namespace.
	Supervisor int
}

// A Mount is a mounted file system.
type Mount struct{ fs *fileSystem }

type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS
	Options
	accessOptions
	posix    bool
	protocol *fuse.ProtocolServer
	memory   *shm.Memory
	nodes    *nodeTable
	handles  handleTable
	pages    *pageTable
	workers  workerPool

	readAhead  kernelReadAhead
	firstOpens firstOpens
	staleOpen  atomic.Pointer[staleOpen]
	watchdog   watchdog

	connection *os.File
	device     int          // the connection's descriptor
	notifying  sync.RWMutex // read-locked during a notification

	caughtUp, unmounted chan struct{}
	failures            atomic.Int64

	// maxBackground is how many reads the kernel's page cache may have under
	// way. Each has a reply buffer, so this bounds their memory.
	maxBackground int32
	background    atomic.Int32 // reads under way that may hold one of the kernel's maxBackground places
}

// Start mounts a file system, or takes one over, and serves it until it is unmounted.
func Start(ctx context.Context, o Options) (_ *Mount, err error) {
	o.Budget = o.Budget.OrDefault(0, 0)
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), Options: o, posix: o.Source.Traits().POSIX,
		connection: o.Device,
		handles:    handleTable{open: map[uint64]*handle{}, kept: map[uint64]*keptListing{}},
		caughtUp:   make(chan struct{}), unmounted: make(chan struct{}),
	}
	if err := fs.takeAccessOptions(); err != nil {
		return nil, err
	}
	if err := fs.loadNodes(ctx); err != nil {
		return nil, err
	}
	if fs.connection == nil {
		if fs.connection, err = fs.mountDevice(); err != nil {
			return nil, err
		}
	}
	if o.Scheduler.Mode() != prefetch.Off { // before the first request, so that no file is opened without it
		if err := fs.readAhead.attach(o.MountPoint, o.ReadAhead); err != nil {
			o.Log.Debug("the kernel's read-ahead stays as it is", "error", err)
		}
	}
	fs.device, fs.maxBackground = int(fs.connection.Fd()), int32(fs.memory.Background)
	fs.protocol = fuse.NewProtocolServer(fs, &fuse.MountOptions{
		MaxWrite:      maxRead,
		MaxBackground: int(fs.maxBackground),
		DisableXAttrs: !fs.posix,
		EnableAcl:     fs.kernelChecks(),
		IDMappedMount: fs.kernelChecks(), // the kernel refuses it otherwise

		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		DisabledCapabilities:     fuse.CAP_PASSTHROUGH,
		Logger:                   slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		PanicHandler:             func(cause any) fuse.Status { panic(cause) }, // on to worker.answer, which knows the path
	})
	fs.pages = &pageTable{nodes: fs.nodes, budget: o.Budget, byContent: map[string]*sharedPage{}}
	fs.restoreHandles()
	fs.keepToTTL()
	fs.startWorkers()
	return &Mount{fs}, nil
}

func (fs *fileSystem) loadNodes(ctx context.Context) (err error) {
	if fs.Memory != nil {
		fs.memory, err = shm.Open(fs.Memory)
	} else {
		fs.memory, err = shm.Create()
	}
	if err != nil {
		return err
	}
	fs.nodes = newNodeTable(fs.memory.Table(), (fs.AllowOther || fs.isBorrowed()) && fs.posix, fs.posix, fs.Budget)
	if fs.Memory != nil {
		return nil
	}
	root, _, err := fs.Tree.Lookup(ctx, "")
	if err != nil {
		return fmt.Errorf("cannot read %q: %w", fs.Name, err)
	}
	fs.nodes.addRoot(root)
	fs.memory.Background = uint64(fs.Budget.KernelRequests)
	return nil
}

// Unmounted is closed once the kernel has let go of the mount.
func (m *Mount) Unmounted() <-chan struct{} { return m.fs.unmounted }

// Inodes is how many the kernel holds.
func (m *Mount) Inodes() int64 { return m.fs.nodes.count() }

// Files returns what the next server needs for its Options. They stay the mount's.
func (m *Mount) Files() (device, memory *os.File) { return m.fs.connection, m.fs.memory.File }

// CheckMemory says why this version could not take over a mount's memory, which may be in use.
func CheckMemory(memory *os.File) error { return shm.Check(memory) }

// CaughtUp is closed once the requests that an earlier server left have been answered.
func (m *Mount) CaughtUp() <-chan struct{} { return m.fs.caughtUp }

func (fs *fileSystem) String() string { return "emberfs" }
