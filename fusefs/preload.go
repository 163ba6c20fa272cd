package fusefs

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/prefetch"
)

// A small file costs mostly its round trips between the kernel and emberfs. So the
// first open of one that is cached also puts its bytes in the page cache, with
// FUSE_NOTIFY_STORE, and the program's read needs no request.
//
// That notification waits, unkillably, for any page that a read has locked. If
// emberfs crashed meanwhile, neither could ever end. So it is sent only for an
// inode that has never been open, and other opens wait until it is over.

// maxPreload is as much as one of the kernel's own requests would bring.
const maxPreload = narrowReadAhead

// firstOpens has the locks that opens wait for. Inodes share them, by their IDs.
type firstOpens [64]sync.Mutex

// A watchedContext has the prefetcher told of a read.
type watchedContext struct {
	context.Context
	*prefetch.File
}

// canPreload looks for a feature of Linux 6.12. Before 6.11, the notification
// left stray bytes in the page past the file's end (CVE-2024-44947).
func (fs *fileSystem) canPreload() bool {
	return atomic.LoadUint64(&fs.memory.Kernel)&fuse.CAP_ALLOW_IDMAP != 0
}

// noteOpen must come before the reply to any open. If the file is wanted in the page cache, it may preload it.
func (fs *fileSystem) noteOpen(ctx context.Context, n *node, wanted bool) {
	if n.opened.Load() {
		return
	}
	var data [][]byte
	size, _ := n.entry.FileSize()
	if wanted && 0 < size && size <= maxPreload && fs.canPreload() && fs.nodes.flags(n)&isOpened == 0 && fs.fileOf(n).watched.IsWhole() {
		buffer := takeBuffer(uint32(size))
		defer buffer.release()
		// After a failure there is no data, and the program's own read reports it.
		reply, _ := fs.readNode(watchedContext{ctx, fs.fileOf(n).watched}, n, buffer.bytes[:size], 0)
		defer reply.Release()
		data = reply.Slices
	}

	defer fs.holdOpens(n).Unlock()
	before := fs.nodes.markOpened(n)
	if before&isOpened == 0 && data != nil {
		header := bytesOf(&fuse.NotifyStoreOut{Nodeid: n.id, Size: uint32(size)})
		fs.notify(fuse.NOTIFY_STORE_CACHE, append([][]byte{header}, data...)...)
	}
	n.opened.Store(before&isServed != 0)
}

// holdOpens keeps the opens of a file that has not been served from returning, until the lock is released.
func (fs *fileSystem) holdOpens(n *node) *sync.Mutex {
	lock := &fs.firstOpens[n.id%uint64(len(fs.firstOpens))]
	lock.Lock()
	return lock
}

// markOpened counts an open, and returns the inode's flags from before.
func (t *nodeTable) markOpened(n *node) (before uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.records.Holds(n.id) {
		return isOpened
	}
	r := t.records.At(uint32(n.id))
	before = r.Flags
	r.Flags |= isOpened
	if before&isServed == 0 {
		r.Flags += oneOpen
	}
	return before
}

func (t *nodeTable) markClosed(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := uint32(n.id); t.records.Holds(n.id) && t.records.At(i).Flags >= oneOpen {
		t.records.At(i).Flags -= oneOpen
	}
}
