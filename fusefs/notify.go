package fusefs

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/meta"
)

// notify is for a notification that waits for no request. After Suspend it returns only with Close.
func (fs *fileSystem) notify(code int32, data ...[]byte) {
	fs.notifying.RLock()
	defer fs.notifying.RUnlock()
	fs.send(message(nil, &fuse.OutHeader{Status: -code}, data))
}

// notifyAndWait is for one that may wait until other requests are answered; see watchdog.go.
func (fs *fileSystem) notifyAndWait(code int32, data ...[]byte) {
	fs.needWatchdog()
	fs.notify(code, data...)
}

// dropAttributes leaves the pages alone, and so needs none of their locks.
func (fs *fileSystem) dropAttributes(id uint64) {
	fs.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: id, Off: -1}))
}

// dropListing also drops the folder's attributes. No page of a folder is locked during a request.
func (fs *fileSystem) dropListing(id uint64) {
	fs.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: id}))
}

// dropPages also drops an inode's attributes.
func (fs *fileSystem) dropPages(id uint64) {
	fs.notifyAndWait(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: id}))
}

// canExpire reports whether the kernel can look a name up again without first
// unlinking it, which breaks working directories and detaches mounts.
func (fs *fileSystem) canExpire() bool {
	return atomic.LoadUint64(&fs.memory.Kernel)&fuse.CAP_HAS_EXPIRE_ONLY != 0
}

// expireName makes the kernel ask for a name at its next use.
func (fs *fileSystem) expireName(parent uint64, name string) {
	out := fuse.NotifyInvalEntryOut{Parent: parent, NameLen: uint32(len(name))}
	if fs.canExpire() {
		out.Flags = fuse.EXPIRE_ONLY
	}
	fs.notifyAndWait(fuse.NOTIFY_INVAL_ENTRY, bytesOf(&out), []byte(name+"\x00"))
}

// Invalidate makes the kernel drop the pages and attributes of a path and all
// under it, and ask for their names again. Folders that are still there stay in use.
func (m *Mount) Invalidate(path string) { m.fs.expire(path, true) }

// Refresh is Invalidate, but leaves the kernel the pages of files. A new version gets a new inode anyway.
func (m *Mount) Refresh(path string) { m.fs.expire(path, false) }

func (fs *fileSystem) expire(path string, withPages bool) {
	top := fs.nodes.find(path)
	if top == nil {
		folder, name := meta.Split(path)
		if parent := fs.nodes.find(folder); parent != nil {
			fs.expireName(parent.id, name) // it may be known as missing
			fs.dropListing(parent.id)
		}
		return
	}
	fs.dropListing(top.parent) // in case the path is gone
	var missingUntil int64
	fs.nodes.under(top, func(n *node) {
		missingUntil = max(missingUntil, n.missingUntil.Load())
		if withPages || n.entry.IsFolder() {
			fs.dropPages(n.id)
		}
		fs.expireNode(n)
	})
	fs.Clock.Sleep(min(fs.Clock.Until(time.Unix(0, missingUntil)), 2*maxMissing))
}

// expireNode is expireName, unless that would unlink a folder that is still there.
func (fs *fileSystem) expireNode(n *node) {
	if n.id != rootID && (fs.canExpire() || !n.entry.IsFolder() || fs.isGone(n)) {
		fs.expireName(n.parent, n.entry.Name())
	}
}

// keepToTTL takes back, in the background, what an earlier server let the kernel
// trust for longer than this one may. If it is cut short, the next server starts again.
func (fs *fileSystem) keepToTTL() {
	ttl := max(int64(fs.Tree.TTL()), 1)
	if earlier := fs.memory.TTL.Load(); fs.Memory == nil || earlier != 0 && earlier <= ttl {
		fs.memory.TTL.Store(ttl)
		return
	}
	go func() {
		fs.nodes.under(fs.nodes.find(""), func(n *node) {
			if n.entry.IsFolder() { // only a folder's attributes change
				fs.dropAttributes(n.id)
			}
			fs.expireNode(n)
		})
		fs.memory.TTL.Store(ttl)
	}()
}

// isGone asks whether a folder's name has stopped leading to it.
func (fs *fileSystem) isGone(n *node) bool {
	e, _, err := fs.Tree.Lookup(context.Background(), n.path())
	return errors.Is(err, syscall.ENOENT) || err == nil && !fs.nodes.refresh(n, e)
}

// forgetName lets the next open find the new version of a file without waiting out the TTL.
func (fs *fileSystem) forgetName(n *node) {
	if latest := fs.nodes.find(n.path()); latest == nil || latest.id != n.id {
		return // it has been found already
	}
	fs.Tree.Forget(n.path())
	fs.needWatchdog() // so that its start does not use up the wait below
	notified := make(chan struct{})
	go func() {
		fs.expireName(n.parent, n.entry.Name())
		close(notified)
	}()
	select { // the kernel needs the folder's lock, whose holder may be waiting for the source
	case <-notified:
	case <-fs.Clock.After(100 * time.Millisecond):
	}
}
