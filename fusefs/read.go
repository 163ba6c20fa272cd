package fusefs

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/prefetch"
)

// A read is one request for bytes of a file. It is the context in which the
// cache is asked, and is never reused, since its Rescue may come late.
type read struct {
	caller
	*prefetch.File // which makes it a blocks.Observer
	fs             *fileSystem
	node           *node
	unique         uint64
	offset         uint64
	length         int
}

func (fs *fileSystem) read(w *worker, n *node) (accepted bool) {
	in := as[fuse.ReadIn](w)
	r := &read{caller: w.caller(), File: fs.fileOf(n).watched, fs: fs, node: n, unique: in.Unique, offset: in.Offset, length: int(in.Size)}
	defer r.finish()
	if in.Flags&syscall.O_DIRECT == 0 {
		fs.background.Add(1)
		defer fs.background.Add(-1)
		r.background = r
	}
	buffer := takeBuffer(in.Size)
	defer buffer.release()
	reply, status := fs.readNode(r, n, buffer.bytes[:in.Size], in.Offset)
	defer reply.Release()
	return w.reply(status, reply.Slices...)
}

// readNode reads again if the inode was given another version meanwhile. The reply's slices are dest's or the cache's.
func (fs *fileSystem) readNode(ctx context.Context, n *node, dest []byte, offset uint64) (blockcache.Reply, fuse.Status) {
	for rebinds := 0; n != nil; n, _ = fs.nodes.get(n.id) {
		reply, err := fs.fileOf(n).cached.Read(ctx, dest, int64(offset))
		if errors.Is(err, backing.ErrChanged) {
			rebinds++
			if rebinds <= maxRebinds && fs.rebindToNewVersion(ctx, n) {
				continue
			}
			fs.forgetName(n)
		}
		if err != nil {
			return blockcache.Reply{}, fs.status(n.path(), err)
		}
		if n.racy && fs.nodes.serveRacy(n, offset, reply.Slices) || !n.racy && fs.nodes.serve(n) {
			return reply, fuse.OK
		}
		reply.Release()
	}
	return blockcache.Reply{}, fuse.Status(syscall.ESTALE) // the kernel has forgotten it, so nobody waits
}

// A file is an inode's version of a regular file, as the layers below know it.
type file struct {
	cached  *blockcache.File
	watched *prefetch.File
}

func (fs *fileSystem) fileOf(n *node) *file {
	if n.file.Load() == nil {
		n.file.CompareAndSwap(nil, &file{fs.Cache.Open(n.path(), new(n.entry.Unpack())), fs.Scheduler.File(n.path(), n.entry)})
	}
	return n.file.Load()
}

var (
	_ flash.Rescuer   = (*read)(nil)
	_ blocks.Observer = (*read)(nil)
)

// Rescue answers a request whose own goroutine is stuck in the cache's disk.
// That one goes on when it can, and the kernel takes whichever answer comes first.
func (r *read) Rescue() {
	reply, status := r.fs.readNode(context.Background(), r.node, make([]byte, r.length), r.offset)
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
