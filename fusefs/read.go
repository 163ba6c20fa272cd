package fusefs

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
)

// Open tells the kernel not to ask again.
func (fs *fileSystem) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

// Flush tells the kernel not to ask again.
func (fs *fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (fs *fileSystem) Read(interrupt <-chan struct{}, in *fuse.ReadIn, dest []byte) (fuse.ReadResult, fuse.Status) {
	n, e := fs.nodes.get(in.NodeId)
	if n.file.Load() == nil {
		n.file.CompareAndSwap(nil, fs.Cache.Open(n.path(), new(e.Unpack())))
	}
	if in.Offset == 0 {
		fs.scout.Read(n.path(), e)
	}
	ctx := newCaller(interrupt, &in.InHeader)
	defer ctx.finish()
	if in.Flags&syscall.O_DIRECT == 0 {
		fs.background.Add(1)
		defer fs.background.Add(-1)
		ctx.yield = func(waited time.Duration) bool {
			// A request for one page is read-ahead only if its thread is not waiting for this very answer.
			return fs.blocksOthers(waited) && (len(dest) > os.Getpagesize() || waitsForPage(ctx.thread))
		}
	}
	reply, err := n.file.Load().Read(ctx, dest, int64(in.Offset))
	if errors.Is(err, backing.ErrChanged) {
		fs.forgetName(n)
	}
	if err != nil {
		return nil, fs.status(n.path(), err)
	}
	if reply.Size == 0 {
		return fuse.ReadResultData(nil), fuse.OK
	}
	return &readResult{reply}, fuse.OK
}

// blocksOthers reports whether the kernel's read-ahead, stuck on the source,
// has taken the places that reads of cached data need. Failing such a request
// is harmless: the kernel asks again for the pages that a program wants, one at
// a time and without taking a place.
func (fs *fileSystem) blocksOthers(waited time.Duration) bool {
	return fs.background.Load() > fs.maxBackground/2 && (waited > 10*time.Second || fs.Source.Health().Silence > time.Second)
}

// forgetName lets the next open find the new version of a file without waiting out the TTL.
func (fs *fileSystem) forgetName(n *node) {
	path := n.path()
	if fs.nodes.find(path) != n {
		return // it has been found already
	}
	fs.Tree.Forget(path)
	notified := make(chan struct{})
	go func() {
		fs.server.EntryNotify(n.parent.id, n.name)
		close(notified)
	}()
	select { // the kernel needs the folder's lock, whose holder may be waiting for the source
	case <-notified:
	case <-time.After(100 * time.Millisecond):
	}
}

// A readResult has a Slices method, so go-fuse writes the cached bytes to the
// kernel without a copy, and calls Done only after that.
type readResult struct{ reply blockcache.Reply }

var _ fuse.ReadResult = (*readResult)(nil)

func (r *readResult) Slices() ([][]byte, fuse.Status) { return r.reply.Slices, fuse.OK }

func (r *readResult) Bytes([]byte) ([]byte, fuse.Status) {
	return bytes.Join(r.reply.Slices, nil), fuse.OK
}

func (r *readResult) Size() int { return r.reply.Size }

func (r *readResult) Done() { r.reply.Release() }
