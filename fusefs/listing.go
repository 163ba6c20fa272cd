package fusefs

import (
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/meta"
)

// A keptListing tracks the kernel's copy of a folder's listing, with which a
// program can list the folder again without asking us.
//
// The kernel puts no time limit on that copy, and appends to it from any handle
// with any listing. So only one handle at a time, the holder, gets to use it,
// and it is dropped before another listing is sent and when its TTL ends.
// Dropping it waits for no request, so a handler may do that.
type keptListing struct {
	held atomic.Bool // the holder owns the rest

	stamp   int64 // of the listing that the copy is from; 0 if there is no copy
	expires time.Time
	timer   clockwork.Timer
}

// unknownStamp stands for whatever copy an earlier server may have left.
const unknownStamp = -1

func (fs *fileSystem) keptOf(n *node) *keptListing {
	t := &fs.handles
	t.mu.Lock()
	defer t.mu.Unlock()
	k := t.kept[n.id]
	if k == nil {
		k = &keptListing{}
		if t.kept[n.id] = k; fs.Device != nil {
			k.stamp = unknownStamp
		}
	}
	return k
}

// hold makes a new handle the holder if there is none, and returns its flags for the kernel.
func (fs *fileSystem) hold(n *node, h *handle) (flags uint32) {
	k := fs.keptOf(n)
	if !k.held.CompareAndSwap(false, true) {
		return fuse.FOPEN_KEEP_CACHE
	}
	h.kept = k
	folder := n.path()
	if page := fs.Tree.Whole(folder); page != nil && page.Stamp() == k.stamp {
		fs.move(h, page, dots) // in case the kernel loses its copy half way
		fs.Scheduler.Listed(folder, page)
		k.expires = fs.Clock.Now().Add(fs.Tree.Left(folder, page))
		fs.expireKept(n, k)
	} else {
		fs.dropKept(n, k) // not all kernels do so for want of FOPEN_KEEP_CACHE
	}
	return fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
}

// sending is called before the holder gets entries from a page, or with atEnd
// hears that there are no more, which is when the kernel starts using its copy.
func (fs *fileSystem) sending(n *node, k *keptListing, page *meta.Page, atEnd bool) {
	expires := fs.Clock.Now().Add(fs.Tree.Left(n.path(), page))
	if page.Stamp() != k.stamp {
		fs.dropKept(n, k)
		k.stamp, k.expires = page.Stamp(), expires
	} else if expires.Before(k.expires) { // a later page may be the older
		k.expires = expires
	}
	if atEnd {
		fs.expireKept(n, k)
	}
}

func (fs *fileSystem) dropKept(n *node, k *keptListing) {
	if k.stamp != 0 {
		fs.dropListing(n.id)
		k.stamp = 0
	}
}

// expireKept ends the copy on time for a holder that stays open and rewinds.
func (fs *fileSystem) expireKept(n *node, k *keptListing) {
	k.stopTimer()
	if left := fs.Clock.Until(k.expires); left > 0 {
		k.timer = fs.Clock.AfterFunc(left, func() { fs.dropListing(n.id) })
	} else {
		fs.dropKept(n, k)
	}
}

func (k *keptListing) stopTimer() {
	if k.timer != nil {
		k.timer.Stop()
		k.timer = nil
	}
}

func (k *keptListing) release() {
	k.stopTimer()
	k.held.Store(false)
}
