package fusefs

import (
	"context"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/meta"
)

// dots is the number of entries before a folder's own: "." and "..".
const dots = 2

// A handle is an open folder. It holds one page of the listing at a time.
type handle struct {
	mu    sync.Mutex
	page  *meta.Page
	start uint64       // the offset of the page's first entry
	kept  *keptListing // nil unless the handle is its holder
}

type handleTable struct {
	mu     sync.Mutex
	open   map[uint64]*handle
	lastID uint64
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n, _ := fs.nodes.get(in.NodeId)
	h := &handle{}
	out.OpenFlags = fs.hold(n, h)
	t := &fs.handles
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*handle{}
	}
	t.lastID++
	out.Fh, t.open[t.lastID] = t.lastID, h
	return fuse.OK
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	fs.handles.mu.Lock()
	h := fs.handles.open[in.Fh]
	delete(fs.handles.open, in.Fh)
	fs.handles.mu.Unlock()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.kept != nil {
		h.kept.release()
	}
}

func (fs *fileSystem) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(interrupt, in, func(d fuse.DirEntry) (*fuse.EntryOut, bool) { return nil, out.AddDirEntry(d) })
}

func (fs *fileSystem) ReadDirPlus(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(interrupt, in, func(d fuse.DirEntry) (*fuse.EntryOut, bool) {
		entry := out.AddDirLookupEntry(d)
		return entry, entry != nil
	})
}

// readDir answers from one page only. The kernel comes back for any entries
// that the program had no room for, and then that page is still at hand.
func (fs *fileSystem) readDir(interrupt <-chan struct{}, in *fuse.ReadIn, add func(fuse.DirEntry) (*fuse.EntryOut, bool)) fuse.Status {
	fs.handles.mu.Lock()
	h := fs.handles.open[in.Fh]
	fs.handles.mu.Unlock()
	h.mu.Lock()
	defer h.mu.Unlock()
	n, _ := fs.nodes.get(in.NodeId)
	folder := n.path()
	ctx := newCaller(interrupt, &in.InHeader)
	defer ctx.finish()
	if fs.nodes.strict { // before a lookup the kernel asks for the attributes itself, but not before this
		if _, err := fs.refresh(ctx, n, folder); err != nil {
			return fs.status(folder, err)
		}
	}
	if err := fs.seek(ctx, h, folder, in.Offset); err != nil {
		return fs.status(folder, err)
	}
	if h.kept != nil {
		fs.sending(n, h.kept, h.page, in.Offset >= h.start+uint64(h.page.Len()))
	}

	offset := in.Offset
	for ; offset < dots; offset++ {
		if _, ok := add(fs.dot(n, offset)); !ok {
			return fuse.OK
		}
	}
	for left := fs.Tree.Left(folder, h.page); offset < h.start+uint64(h.page.Len()); offset++ {
		packed := h.page.Entry(int(offset - h.start))
		e := packed.Unpack()
		out, ok := add(fuse.DirEntry{Name: e.Name, Mode: e.Mode, Ino: inodeNumber(folder, &e)})
		if !ok {
			break
		}
		if out != nil && left > 0 { // an expired entry could only displace a newer one
			fs.fillEntry(out, n, folder, packed, left)
		}
	}
	return fuse.OK
}

func (fs *fileSystem) dot(n *node, offset uint64) fuse.DirEntry {
	if offset == 1 && n.parent != nil {
		n = n.parent
	}
	folder, _ := meta.Split(n.path())
	e := fs.nodes.entryOf(n).Unpack()
	return fuse.DirEntry{Name: ".."[:offset+1], Mode: syscall.S_IFDIR, Ino: inodeNumber(folder, &e)}
}

// seek moves a handle to the page that holds offset, or to the last. Offset 0 is a rewind, and takes a new listing.
func (fs *fileSystem) seek(ctx context.Context, h *handle, folder string, offset uint64) error {
	previous := h.page
	if offset == 0 || max(offset, dots) < h.start {
		h.page = nil
	}
	for h.page == nil || !h.page.IsLast() && max(offset, dots) >= h.start+uint64(h.page.Len()) {
		next, err := fs.Tree.List(ctx, folder, h.page)
		if err != nil {
			return err
		}
		if h.page == nil {
			h.start = dots
			fs.scout.Listed(folder, next)
		} else {
			h.start += uint64(h.page.Len())
		}
		h.page = next
	}
	if h.page != previous && !h.page.IsLast() {
		go fs.Tree.Prefetch(folder, h.page)
	}
	return nil
}
