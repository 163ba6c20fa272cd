package fusefs

import (
	"cmp"
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/fusefs/internal/shm"
	"github.com/emberfs/emberfs/internal/meta"
)

// dots is the number of entries before a folder's own: "." and "..".
const dots = 2

// readDir answers from one page only. The kernel comes back for any entries
// that the program had no room for, and then that page is still at hand.
func (fs *fileSystem) readDir(w *worker, n *node, in *fuse.ReadIn, list *fuse.DirEntryList) fuse.Status {
	h, folder := fs.handles.get(in.Fh), n.path()
	if h == nil {
		return fuse.EBADF
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	ctx := new(w.caller())
	defer ctx.finish()
	if fs.nodes.strict { // before a lookup the kernel asks for the attributes itself, but not before this
		if _, _, err := fs.refresh(ctx, n); err != nil {
			return fs.status(folder, err)
		}
	}
	page := fs.pageOf(h)
	var err error
	switch {
	// Offset 0 takes a new listing, unless the program may have been given the start of this one.
	case in.Offset == 0 && (!w.inherited || page == nil || fs.Tree.Left(folder, page) <= 0), max(in.Offset, dots) < h.start:
		page = nil
	case page == nil && h.shared != nil:
		page, err = fs.relist(ctx, h, folder)
	}
	if err == nil {
		page, err = fs.seek(ctx, h, folder, page, in.Offset)
	}
	if err != nil {
		return fs.status(folder, err)
	}
	end := h.start + uint64(page.Len())
	if h.kept != nil {
		fs.sending(n, h.kept, page, in.Offset >= end)
	}

	add := func(d fuse.DirEntry) (*fuse.EntryOut, bool) {
		if in.Opcode == opReadDir {
			return nil, list.AddDirEntry(d)
		}
		out := list.AddDirLookupEntry(d)
		return out, out != nil
	}
	offset := in.Offset
	for ; offset < dots; offset++ {
		if _, ok := add(fs.dot(n, offset)); !ok {
			return fuse.OK
		}
	}
	for left := fs.Tree.Left(folder, page); offset < end && w.granted < shm.MaxGrants; offset++ {
		packed := page.Entry(int(offset - h.start))
		e := packed.Unpack()
		out, ok := add(fuse.DirEntry{Name: e.Name, Mode: e.Mode, Ino: meta.InodeNumber(folder, &e)})
		if !ok {
			break
		}
		if out != nil && left > 0 { // an expired entry could only displace a newer one
			dated, trusted := fs.Tree.Dated(folder, packed, left)
			fs.fillEntry(w, out, n, dated, trusted)
		}
	}
	return fuse.OK
}

func (fs *fileSystem) dot(n *node, offset uint64) fuse.DirEntry {
	if offset == 1 {
		parent, _ := fs.nodes.get(n.parent)
		n = cmp.Or(parent, n)
	}
	folder, _ := meta.Split(n.path())
	e := n.entry.Unpack()
	return fuse.DirEntry{Name: ".."[:offset+1], Mode: syscall.S_IFDIR, Ino: meta.InodeNumber(folder, &e)}
}

// seek moves a handle from its page, or with nil from the start, to the one that holds offset, or to the last.
func (fs *fileSystem) seek(ctx context.Context, h *handle, folder string, from *meta.Page, offset uint64) (*meta.Page, error) {
	page, start := from, h.start
	for page == nil || !page.IsLast() && max(offset, dots) >= start+uint64(page.Len()) {
		next, err := fs.Tree.List(ctx, folder, page)
		if err != nil {
			return nil, err
		}
		if page == nil {
			start = dots
			fs.Scheduler.Listed(folder, next)
		} else {
			start += uint64(page.Len())
		}
		page = next
	}
	if page != from {
		fs.move(h, page, start)
	}
	return page, nil
}

// relist looks in a new listing for the names of a handle's evicted page. An offset
// means nothing in a page with other names, where it would repeat or skip some.
func (fs *fileSystem) relist(ctx context.Context, h *handle, folder string) (page *meta.Page, err error) {
	for page == nil || !page.IsLast() {
		if page, err = fs.Tree.List(ctx, folder, page); err != nil {
			return nil, err
		}
		if sumOfNames(page) == h.shared.names {
			fs.move(h, page, h.start)
			return page, nil
		}
	}
	return nil, backing.ErrChanged
}
