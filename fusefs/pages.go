package fusefs

import (
	"container/list"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/fusefs/internal/shm"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/meta"
)

// A sharedPage is the entries of a page that open folders are reading. There is one
// for each content, however many handles are on it. Its record in shared memory has the blob
// | 1 | packed entries |, so that the next server goes on in the same listing.
type sharedPage struct {
	id    uint64 // of the record; 0 if the entries are too long for one
	names uint64 // their checksum

	// The pageTable's lock guards the rest.
	entries *meta.Page // nil once it is evicted
	handles int
	place   *list.Element
}

// A pageTable is an LRU cache of sharedPages. One that no handle is on stays
// for a while, so listing a folder again copies nothing.
type pageTable struct {
	nodes  *nodeTable // for its records
	budget budget.Budget

	mu           sync.Mutex // guards the rest; taken before nodeTable.mu
	byContent    map[string]*sharedPage
	unused, used pageList // by whether a handle is on the page
}

const (
	pageFormat = "\x01"
	// pageOverhead is about what a sharedPage takes beside its entries.
	pageOverhead = 512
	// maxUnused is room for about 30,000 names. More would take from the RAM tier to save a memcpy.
	maxUnused = 4 << 20
)

func sumOfNames(p *meta.Page) uint64 {
	hash := xxhash.New()
	for i := range p.Len() {
		_, _ = hash.WriteString(p.Entry(i).Name()) // it never fails
		_, _ = hash.WriteString("/")
	}
	return hash.Sum64()
}

// acquire counts a handle on a page's entries.
func (t *pageTable) acquire(p *meta.Page) *sharedPage {
	t.mu.Lock()
	defer t.mu.Unlock()
	packed := p.PackedEntries()
	s := t.byContent[packed]
	if s == nil {
		t.makeRoom(sizeOf(p))
		var id uint64
		if len(packed) < shm.MaxBlob {
			id = t.nodes.addRecord(0, isHandle|isPage, pageFormat+packed)
		}
		s = t.enter(id, p)
	}
	t.count(s, 1)
	return s
}

// release takes a handle off a page, which may be nil.
func (t *pageTable) release(s *sharedPage) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s != nil && s.entries != nil {
		t.count(s, -1)
		t.trim(&t.unused, maxUnused)
	}
}

// entriesOf returns nil for a page that has been evicted.
func (t *pageTable) entriesOf(s *sharedPage) *meta.Page {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.entries != nil {
		t.used.order.MoveToBack(s.place)
	}
	return s.entries
}

// The caller of each method from here on holds mu, or serves no request yet.

func (t *pageTable) enter(id uint64, p *meta.Page) *sharedPage {
	s := &sharedPage{id: id, names: sumOfNames(p), entries: p}
	t.byContent[p.PackedEntries()] = s
	t.unused.add(s)
	return s
}

func (t *pageTable) listOf(s *sharedPage) *pageList {
	if s.handles == 0 {
		return &t.unused
	}
	return &t.used
}

func (t *pageTable) count(s *sharedPage, handles int) {
	t.listOf(s).remove(s)
	s.handles += handles
	t.listOf(s).add(s)
}

// makeRoom takes a page from its handles only if there is no other.
func (t *pageTable) makeRoom(size int64) {
	limit := t.budget.PerMount(t.budget.OpenFolders)
	t.trim(&t.unused, min(maxUnused, limit-size-t.used.bytes))
	t.trim(&t.used, limit-size)
}

func (t *pageTable) trim(l *pageList, limit int64) {
	for l.bytes > max(limit, 0) {
		s := l.order.Front().Value.(*sharedPage)
		l.remove(s)
		delete(t.byContent, s.entries.PackedEntries())
		t.nodes.removeRecord(s.id)
		s.entries = nil
	}
}

type pageList struct {
	order list.List // of *sharedPage, the least recently used first
	bytes int64
}

func sizeOf(p *meta.Page) int64 { return int64(len(p.PackedEntries())) + pageOverhead }

func (l *pageList) add(s *sharedPage) {
	s.place = l.order.PushBack(s)
	l.bytes += sizeOf(s.entries)
}

func (l *pageList) remove(s *sharedPage) {
	l.order.Remove(s.place)
	l.bytes -= sizeOf(s.entries)
}
