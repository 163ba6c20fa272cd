package fusefs

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ioctl"
	"github.com/emberfs/emberfs/internal/meta"
)

// Within the TTL a name can lead to a version that is gone from the source. Unless
// the cache has all of that version, its reader should get the new one instead.
//
// At the first read that is too late for a file of another size: the program may
// have sized a buffer, a mapping or a reply by fstat, and would take a part of the
// new version for the whole. So the version is checked during the open, by fetching
// what the program will read first. If it is gone, the open fails with ESTALE, on
// which the kernel looks the path up again and opens what it finds.
//
// A file that is bind-mounted alone, or lies under an overlay, has no path that the
// kernel would look up: the second try comes to the same inode. So an inode that no
// program has open or has read from is itself given the new version.

const (
	// maxRebinds ends the chase after a file that keeps changing.
	maxRebinds = 3
	// A source that has been silent for this long is not asked during an open.
	silentAfter = time.Second
	// The kernel's retry of an open comes within this time, which allows for a slow lookup.
	retryWithin = 10 * time.Second
)

// open hands out no handle, so an open file has no state to pass to the next server.
func (fs *fileSystem) open(w *worker, n *node) fuse.Status {
	if fs.Tree.IsFrozen() {
		return fuse.ENOSYS // the kernel then opens files alone, for as long as the mount lasts
	}
	w.open = fuse.OpenOut{OpenFlags: fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH}
	if w.inherited { // the last server may have died between rebinding the inode and saying so
		fs.dropAttributes(n.id)
	}
	ctx := new(w.caller())
	defer ctx.finish()
	file, readAhead := fs.fileOf(n).watched, wideReadAhead
	flags := as[fuse.OpenIn](w).Flags
	forReading := flags&ioctl.OpenFlags != ioctl.OpenFlags
	if whole := file.Opened(); !whole && forReading && fs.mayCheck(n) {
		sparse, err := file.Prepare(ctx)
		// Any other error is left to the read, which the cache may be able to answer.
		switch {
		case errors.Is(err, backing.ErrChanged):
			file.Closed()
			fs.rebindUnused(ctx, n)
			if isRetry := fs.recordStaleOpen(n, ctx.thread); isRetry {
				return fs.status(n.path(), err)
			}
			return fuse.Status(syscall.ESTALE)
		case errors.Is(err, syscall.EACCES) && fs.sourceChecks():
			file.Closed()
			return fs.status(n.path(), err)
		case sparse:
			readAhead = narrowReadAhead
		}
	}
	fs.clearStaleOpen(n)
	fs.noteOpen(ctx, n, forReading && flags&syscall.O_DIRECT == 0)
	if size, _ := n.entry.FileSize(); size > narrowReadAhead {
		fs.readAhead.set(readAhead)
	}
	return fuse.OK
}

// A staleOpen is an open that has failed with ESTALE.
type staleOpen struct {
	path   string
	entry  meta.Entry
	thread uint32 // 0 if it cannot be seen, as in another PID namespace
	at     time.Time
}

// recordStaleOpen notes an open that has found its version gone, and reports whether it was the
// kernel's retry. There is only one, so the program then gets the error. This is a best effort
// for the count and the log: only the latest such open is remembered.
func (fs *fileSystem) recordStaleOpen(n *node, thread uint32) (isRetry bool) {
	now := fs.Clock.Now()
	last := fs.staleOpen.Swap(&staleOpen{n.path(), n.entry, thread, now})
	if last == nil || last.path != n.path() || last.thread != thread || now.Sub(last.at) > retryWithin {
		return false
	}
	if thread == 0 && last.entry == n.entry { // a retry would have looked up a newer version, so this is another program
		return false
	}
	fs.staleOpen.Store(nil)
	return true
}

func (fs *fileSystem) clearStaleOpen(n *node) {
	if last := fs.staleOpen.Load(); last != nil && last.path == n.path() {
		fs.staleOpen.CompareAndSwap(last, nil)
	}
}

func (fs *fileSystem) release(w *worker, n *node) {
	if file := n.file.Load(); file != nil {
		file.watched.Closed()
	}
	if !n.opened.Load() && !w.inherited { // the last server may have counted it
		fs.nodes.markClosed(n)
	}
}

// mayCheck is false in an outage, and for an inode in use that its name no longer leads
// to: whoever opens that, through /proc or a file handle, means this very version.
func (fs *fileSystem) mayCheck(n *node) bool {
	health, flags := fs.Source.Health(), fs.nodes.flags(n)
	return !health.Down && health.Silence < silentAfter && (flags&isSuperseded == 0 || isUnused(flags))
}

// Flush tells a kernel that does not know FOPEN_NOFLUSH not to ask again.
func (fs *fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

// newVersion asks the source about a file whose version is gone, and reports whether the inode may stand for what is there now.
func (fs *fileSystem) newVersion(ctx context.Context, n *node) (e meta.Entry, ok bool) {
	fs.Tree.Forget(n.path())
	e, _, err := fs.Tree.Lookup(ctx, n.path())
	now, then := e.Unpack(), n.entry.Unpack()
	// The kernel has checked access against the old version. With other users
	// about, another inode may also lie in a folder that they could not enter.
	sameAccess := now.Mode == then.Mode && now.UID == then.UID && now.GID == then.GID &&
		slices.Equal(now.Xattrs, then.Xattrs) && (!fs.nodes.strict || now.Ino == then.Ino)
	return e, err == nil && e != n.entry && sameAccess
}

// rebindUnused is called when an open finds a file's version gone. The new one may have any size.
func (fs *fileSystem) rebindUnused(ctx context.Context, n *node) {
	e, ok := fs.newVersion(ctx, n)
	defer fs.holdOpens(n).Unlock() // or one could return while the kernel has the old size
	if ok && isUnused(fs.nodes.flags(n)) && fs.nodes.rebind(n, e) {
		fs.dropAttributes(n.id)
	}
}

// rebindToNewVersion is called when a read finds a file's version gone. It gives the inode
// the new one if no program can tell, and reports whether to read again.
func (fs *fileSystem) rebindToNewVersion(ctx context.Context, n *node) bool {
	moved := func() bool { // by this read or another
		latest, _ := fs.nodes.get(n.id)
		return latest != nil && latest.entry != n.entry
	}
	if !moved() && !n.served.Load() {
		if e, ok := fs.newVersion(ctx, n); ok && e.Unpack().Size == n.entry.Unpack().Size && fs.nodes.rebind(n, e) {
			fs.dropAttributes(n.id)
		}
	}
	return moved()
}
