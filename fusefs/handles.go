package fusefs

import (
	"encoding/binary"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/meta"
)

// A handle is an open folder. It is on one page of the listing at a time, whose
// entries are in the pageTable.
//
// Its record in shared memory has the folder for its Parent, and one of these for its blob:
//
//	| start u64 |                                                     on no page
//	| start u64 | 0 | ID of the sharedPage u64 | names u64 | bookmark |
//	| start u64 | whole page, whose first byte is not 0 |             from the first release
type handle struct {
	id       uint64
	mu       sync.Mutex
	start    uint64       // the offset of the page's first entry
	bookmark *meta.Page   // the page without its entries
	shared   *sharedPage  // nil if it is on no page
	kept     *keptListing // nil unless the handle is its holder
}

type handleTable struct {
	mu   sync.Mutex
	open map[uint64]*handle
	kept map[uint64]*keptListing // by the folder's ID
}

func (h *handle) blob() string {
	b := binary.LittleEndian.AppendUint64(nil, h.start)
	if h.shared != nil {
		b = binary.LittleEndian.AppendUint64(append(b, 0), h.shared.id)
		b = h.bookmark.AppendTo(binary.LittleEndian.AppendUint64(b, h.shared.names))
	}
	return string(b)
}

func (fs *fileSystem) openDir(w *worker, n *node, out *fuse.OpenOut) {
	h, flags := &handle{}, uint32(isHandle)
	if out.OpenFlags = fs.hold(n, h); h.kept != nil {
		flags |= isHolder
	}
	h.id = fs.nodes.addRecord(uint32(n.id), flags, h.blob())
	w.grant(h.id)
	fs.handles.mu.Lock()
	defer fs.handles.mu.Unlock()
	out.Fh, fs.handles.open[h.id] = h.id, h
}

// move puts a handle on a page, and saves that if the handle has a record yet.
func (fs *fileSystem) move(h *handle, page *meta.Page, start uint64) {
	fs.pages.release(h.shared)
	h.start, h.bookmark, h.shared = start, page.Bookmark(), fs.pages.acquire(page)
	if h.id != 0 {
		fs.nodes.setRecord(h.id, h.blob())
	}
}

// pageOf returns nil if the handle is on no page, or that has been evicted.
func (fs *fileSystem) pageOf(h *handle) *meta.Page {
	if h.shared != nil {
		if entries := fs.pages.entriesOf(h.shared); entries != nil {
			return h.bookmark.WithEntriesOf(entries)
		}
	}
	return nil
}

func (t *handleTable) get(id uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[id]
}

// releaseDir reports whether the ID was that of a handle.
func (fs *fileSystem) releaseDir(id uint64) bool {
	fs.handles.mu.Lock()
	h := fs.handles.open[id]
	delete(fs.handles.open, id)
	fs.handles.mu.Unlock()
	if h == nil {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	fs.nodes.removeRecord(id)
	fs.pages.release(h.shared)
	h.shared = nil
	if h.kept != nil {
		h.kept.release()
		h.kept = nil
	}
	return true
}

// restoreHandles takes over an earlier server's, and their pages, before any request is served.
func (fs *fileSystem) restoreHandles() {
	records, pages := fs.nodes.records, map[uint64]*sharedPage{}
	for i := range records.End() {
		switch {
		case !records.InUse(i) || fs.nodes.isInode(i):
		case records.At(i).Flags&isPage == 0:
			fs.handles.open[records.ID(i)] = &handle{id: records.ID(i)}
		default:
			packed, known := strings.CutPrefix(records.Blob(i), pageFormat)
			if p := meta.PageOf(packed); known && p != nil {
				pages[records.ID(i)] = fs.pages.enter(records.ID(i), p)
			}
		}
	}
	for id, h := range fs.handles.open {
		r := records.At(uint32(id))
		if !fs.nodes.isInode(r.Parent) {
			continue
		}
		fs.restorePlace(h, strings.Clone(records.Blob(uint32(id))), pages)
		if n := fs.nodes.describe(r.Parent); r.Flags&isHolder != 0 {
			if k := fs.keptOf(n); k.held.CompareAndSwap(false, true) {
				h.kept = k
				fs.dropKept(n, k) // the timer that would end it is gone
			}
		}
	}
	fs.pages.makeRoom(0) // the limit may be lower than it was
}

// restorePlace is the inverse of blob.
func (fs *fileSystem) restorePlace(h *handle, blob string, pages map[uint64]*sharedPage) {
	number := func(at int) uint64 { return binary.LittleEndian.Uint64([]byte(blob[at : at+8])) }
	switch {
	case len(blob) == 8:
	case blob[8] != 0:
		if page := meta.Restore(blob[8:]); page != nil {
			fs.move(h, page, number(0))
		}
	default:
		h.start, h.bookmark, h.shared = number(0), meta.Restore(blob[25:]), pages[number(9)]
		switch {
		case h.bookmark == nil:
			h.shared = nil
		case h.shared == nil || h.shared.entries == nil:
			h.shared = &sharedPage{names: number(17)} // as if it were evicted
		default:
			fs.pages.count(h.shared, 1)
		}
	}
}

// The records of handles and pages share the table with the inodes.

func (t *nodeTable) addRecord(parent, flags uint32, blob string) (id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.addLinks()
	return t.records.ID(t.records.Add(parent, 0, flags, blob))
}

func (t *nodeTable) setRecord(id uint64, blob string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.records.Holds(id) {
		t.records.SetBlob(uint32(id), blob)
	}
}

func (t *nodeTable) removeRecord(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.records.Holds(id) {
		t.records.Remove(uint32(id))
	}
}
