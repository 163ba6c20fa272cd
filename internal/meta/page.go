package meta

import (
	"slices"
	"sort"
	"strings"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/keyrange"
	"github.com/emberfs/emberfs/policy"
)

// fullPage is about how many entries a source puts on a page.
const fullPage = 1000

// A Page is one answer from the source, and never changes: a part of a folder's
// listing sorted by name, or the result of a Stat, with one entry or none.
//
// On flash it is a block (block.go) that holds
//
//	| fetched | generation | next | entry ... |
//
// encoded as an Entry's fields are. The pages of a listing take the first three
// from their descriptor, except in a cache of format 1, which has no descriptors.
type Page struct {
	key        policy.Key
	fetched    int64  // when the request was sent
	generation int64  // the same for the pages of one listing
	next       string // where the next page begins, or ""
	entries    string
	starts     []uint32 // of each entry in entries, and then their end

	inline bool // it is kept in its descriptor, and not on its own
	hot    bool // as in descriptor
	pinned bool // it is to be pinned as it is written

	// The rest is set in the copy that a caller gets.
	ranged bool
	from   string // as in descriptor
	number int    // of the pages before it in its listing, or of key ranges that its reader has had

	held      []Entry // kept back from the reader of a ranged listing
	heldSince int64
}

func newPage(from []backing.Entry) *Page {
	order := make([]*backing.Entry, len(from))
	for i := range order {
		order[i] = &from[i]
	}
	slices.SortFunc(order, func(a, b *backing.Entry) int { return strings.Compare(a.Name, b.Name) })
	b, ends := make([]byte, 0, 112*len(order)), make([]int, len(order))
	for i, e := range order {
		b = appendEntry(b, e)
		ends[i] = len(b)
	}
	all, start, entries := string(b), 0, make([]Entry, len(order))
	for i, end := range ends {
		entries[i], start = Entry{all[start:end]}, end
	}
	return packPage(entries)
}

// packPage copies sorted entries. Of several with one name it takes a folder, or else the last.
func packPage(entries []Entry) *Page {
	size := 0
	for _, e := range entries {
		size += len(e.packed)
	}
	var b strings.Builder
	b.Grow(size)
	starts := make([]uint32, 1, len(entries)+1)
	for i := 0; i < len(entries); {
		e := entries[i]
		for i++; i < len(entries) && entries[i].Name() == e.Name(); i++ {
			if !e.IsFolder() {
				e = entries[i]
			}
		}
		b.WriteString(e.packed)
		starts = append(starts, uint32(b.Len()))
	}
	return &Page{entries: b.String(), starts: starts}
}

// Len is the number of entries.
func (p *Page) Len() int { return len(p.starts) - 1 }

// Entry returns the i-th entry by name.
func (p *Page) Entry(i int) Entry { return Entry{p.entries[p.starts[i]:p.starts[i+1]]} }

// Stamp is the same for the pages of one listing of a folder, and never 0. A
// listing of one page keeps it for as long as its entries stay the same.
func (p *Page) Stamp() int64 {
	if p.IsFirst() && p.IsLast() && p.key.Lo != 0 {
		return int64(p.key.Lo)
	}
	return p.generation
}

// IsLast reports whether the listing ends with this page.
func (p *Page) IsLast() bool { return p.next == "" }

// IsFirst reports whether the listing begins with this page.
func (p *Page) IsFirst() bool { return p.from == "" }

// search returns the index of a name, or -1.
func (p *Page) search(name string) int {
	if i, ok := sort.Find(p.Len(), func(i int) int { return strings.Compare(name, p.Entry(i).Name()) }); ok {
		return i
	}
	return -1
}

func (p *Page) names() []string {
	names := make([]string, p.Len())
	for i := range names {
		names[i] = p.Entry(i).Name()
	}
	return names
}

// within returns the entries that the range (from, next] holds by either of their keys.
func (p *Page) within(from, next string) []Entry {
	entries := make([]Entry, 0, p.Len()+4)
	for i := range p.Len() {
		if e := p.Entry(i); keyrange.Contains(from, next, e.Name()) || e.IsFolder() && keyrange.Contains(from, next, e.Name()+"/") {
			entries = append(entries, e)
		}
	}
	return entries
}

func (p *Page) memory() int { return 400 + len(p.next) + len(p.entries)*9/8 + 4*cap(p.starts) }

func (p *Page) appendStored(b []byte) []byte {
	b = slices.Grow(b, 32+len(p.next)+len(p.entries))
	return append(appendString(appendNumbers(b, uint64(p.fetched), uint64(p.generation)), p.next), p.entries...)
}

// parsePage returns nil for damaged bytes.
func parsePage(key policy.Key, plain string) *Page {
	d := decoder{rest: plain}
	p := &Page{key: key, fetched: int64(d.number()), generation: int64(d.number()), starts: []uint32{0}}
	p.next = strings.Clone(d.string()) // a descriptor keeps it longer than the page
	for p.entries = d.rest; d.rest != ""; {
		d.skipEntry()
		p.starts = append(p.starts, uint32(len(p.entries)-len(d.rest)))
	}
	if d.broken {
		return nil
	}
	return p
}
