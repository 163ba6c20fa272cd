package meta

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/policy"
)

const (
	folderOverhead = 320
	// maxIndexMemory covers about two million names. Those beyond are looked up one by one.
	maxIndexMemory = folderMemory * 9 / 10
)

// A folder is what is remembered of one apart from its pages. All of it can be rebuilt.
type folder struct {
	mu      sync.Mutex
	since   time.Time // of the next two
	lookups int       // that went to the source
	refused bool      // listing it failed for good

	indexing sync.Mutex // held while pages are read from flash, and guards index
	index    index
}

// An index finds a name's page in a listing of many pages, in four bytes a name.
type index struct {
	chain  int64
	pages  []indexedPage // after the first
	next   string        // the cursor of the first page not indexed yet; "" when all are
	memory int

	// Pages of an older listing still vouch for the names on them, which matters
	// in an outage, but cannot show that a name is missing.
	mixed    bool
	firstOld string // the cursor of the first such page
}

type indexedPage struct {
	cursor      string
	first, last string   // names
	hashes      []uint32 // sorted
}

func hashName(name string) uint32 { return uint32(xxhash.Sum64String(name)) }

// folder takes the key of the listing's first page.
func (t *Tree) folder(key policy.Key) *folder {
	if f := t.folders.Get(key); f != nil {
		return f
	}
	return t.folders.Add(key, &folder{}, folderOverhead)
}

func (f *folder) countLookup(period time.Duration) (lookups int, refused bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.since) > period {
		f.since, f.lookups, f.refused = time.Now(), 0, false
	}
	f.lookups++
	return f.lookups, f.refused
}

func (f *folder) refuseListing() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.refused = true
}

// search looks for a name on first and on the cached pages that follow it.
func (t *Tree) search(path string, first *Page, name string) answer {
	if i := first.search(name); i >= 0 || first.IsLast() {
		return answer{first, i}
	}
	x, hash := t.indexOf(path, first), hashName(name)
	complete := x.next == ""
	for i := range x.pages {
		page := &x.pages[i]
		if name < page.first || name > page.last {
			continue
		}
		if _, ok := slices.BinarySearch(page.hashes, hash); !ok {
			continue
		}
		p := t.cached(t.pageKey(path, page.cursor))
		if p != nil {
			if at := p.search(name); at >= 0 {
				return answer{p, at}
			}
		}
		complete = complete && p != nil && p.chain == x.chain
	}
	if complete && !x.mixed {
		return answer{first, -1}
	}
	return answer{}
}

// indexOf extends a folder's index as far as its pages are cached.
func (t *Tree) indexOf(path string, first *Page) index {
	f := t.folder(first.key)
	f.indexing.Lock()
	defer f.indexing.Unlock()
	x := &f.index
	before := x.memory
	if x.chain != first.chain || x.mixed && t.relisted(path, x) {
		*x = index{chain: first.chain, next: first.next}
	}
	for x.next != "" && x.memory < maxIndexMemory {
		p := t.cached(t.pageKey(path, x.next))
		if p == nil {
			break
		}
		x.add(p)
	}
	if x.memory != before {
		t.folders.Set(first.key, f, folderOverhead+x.memory)
	}
	return *x
}

// relisted reports whether the first page that the index took from an older listing has been fetched again.
func (t *Tree) relisted(path string, x *index) bool {
	p := t.cached(t.pageKey(path, x.firstOld))
	return p == nil || p.chain == x.chain
}

func (x *index) add(p *Page) {
	if p.chain != x.chain && !x.mixed {
		x.mixed, x.firstOld = true, x.next
	}
	page := indexedPage{cursor: x.next, hashes: make([]uint32, p.Len())}
	for i := range page.hashes {
		page.hashes[i] = hashName(p.Entry(i).Name())
	}
	slices.Sort(page.hashes)
	if p.Len() > 0 {
		page.first, page.last = strings.Clone(p.Entry(0).Name()), strings.Clone(p.Entry(p.Len()-1).Name())
	}
	x.pages, x.next = append(x.pages, page), p.next
	x.memory += 160 + len(page.cursor) + len(page.first) + len(page.last) + 4*len(page.hashes)
}
