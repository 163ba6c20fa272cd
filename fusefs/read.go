package fusefs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
)

// Open tells the kernel not to ask again.
func (fs *fileSystem) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

// Flush tells the kernel not to ask again.
func (fs *fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

// A read is one request for bytes of a file. It is the context in which the cache is asked.
type read struct {
	*caller
	fs     *fileSystem
	node   *node
	file   *blockcache.File
	unique uint64
	offset int64
	length int
}

func (fs *fileSystem) Read(interrupt <-chan struct{}, in *fuse.ReadIn, dest []byte) (fuse.ReadResult, fuse.Status) {
	n, e := fs.nodes.get(in.NodeId)
	r := &read{
		caller: newCaller(interrupt, &in.InHeader), fs: fs, node: n, file: n.file.Load(),
		unique: in.Unique, offset: int64(in.Offset), length: len(dest),
	}
	defer r.finish()
	if r.file == nil {
		r.file = fs.Cache.Open(n.path(), new(e.Unpack()))
		if !n.file.CompareAndSwap(nil, r.file) {
			r.file = cmp.Or(n.file.Load(), r.file)
		}
	}
	if in.Offset == 0 {
		fs.scout.Opened(n.path(), e)
	}
	if in.Flags&syscall.O_DIRECT == 0 {
		fs.background.Add(1)
		defer fs.background.Add(-1)
		r.yield = r.blocksOthers
	}
	reply, status := r.from(r, dest)
	if !status.Ok() {
		return nil, status
	}
	if reply.Halfway {
		fs.scout.Consumed(n.path(), e)
	}
	if reply.Size == 0 {
		return fuse.ReadResultData(nil), fuse.OK
	}
	return &readResult{reply}, fuse.OK
}

func (r *read) from(ctx context.Context, dest []byte) (blockcache.Reply, fuse.Status) {
	reply, err := r.file.Read(ctx, dest, r.offset)
	if errors.Is(err, backing.ErrChanged) {
		r.fs.forgetName(r.node)
	}
	if err != nil {
		return reply, r.fs.status(r.node.path(), err)
	}
	return reply, fuse.OK
}

var _ flash.Rescuer = (*read)(nil)

// Rescue answers a request whose own goroutine is stuck in the cache's disk.
// That one goes on when it can, and the kernel takes whichever answer comes first.
func (r *read) Rescue() {
	reply, status := r.from(context.Background(), make([]byte, r.length))
	defer reply.Release()
	r.fs.replyAside(r.unique, status, reply.Slices)
}

// blocksOthers reports whether the kernel's read-ahead, stuck on the source,
// has taken the places that reads of cached data need. Failing such a request
// is harmless: the kernel asks again for the pages that a program wants, one at
// a time and without taking a place.
func (r *read) blocksOthers(waited time.Duration) bool {
	fs := r.fs
	// A request for one page is read-ahead only if its thread is not waiting for this very answer.
	return fs.background.Load() > fs.maxBackground/2 && (waited > 10*time.Second || fs.Source.Health().Silence > time.Second) &&
		(r.length > os.Getpagesize() || waitsForPage(r.thread))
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
