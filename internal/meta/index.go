package meta

import (
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// An index finds a name's page in a cursor-paged listing, whose pages are in no
// order. It takes four bytes a name: ten bits of the name's hash choose a bucket,
// and each element is sixteen more bits above the number of a page.
type index struct {
	mu      sync.Mutex // held while pages are read from flash
	buckets [1024][]uint32
	pages   int // that it covers, from the first on
	names   int
	holes   bool // some of those were not cached
}

const maxIndexedPages = 1 << 16

func (x *index) memory() int { return 24*len(x.buckets) + 4*x.names*9/8 }

func (x *index) bucket(name string) (bucket *[]uint32, mark uint32) {
	hash := xxhash.Sum64String(fold(name))
	return &x.buckets[hash%uint64(len(x.buckets))], uint32(hash>>48) << 16
}

func (x *index) add(p *Page) {
	for i := range p.Len() {
		bucket, mark := x.bucket(p.Entry(i).Name())
		if n := len(*bucket); n == cap(*bucket) { // append would double it
			*bucket = append(make([]uint32, 0, n+n/8+2), *bucket...)
		}
		*bucket = append(*bucket, mark|uint32(x.pages))
	}
	x.names += p.Len()
}

// candidates appends the numbers of the pages that may have a name in any
// spelling, and reports whether no other of the first count pages can.
func (t byCursor) candidates(pages []int, f *folder, l *listing, count int, name string) (_ []int, all bool) {
	if count == 1 {
		return append(pages, 0), true
	}
	x := t.indexOf(f, l)
	if x == nil {
		return append(pages, 0), false
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	before := x.pages
	for ; x.pages < min(count, maxIndexedPages); x.pages++ {
		f.mu.Lock()
		d := *l.table[x.pages]
		f.mu.Unlock()
		if x.memory()+5*d.count > t.perMount(t.limits.indexes) {
			break
		}
		if p := t.pageOf(&d); p != nil {
			x.add(p)
		} else {
			x.holes = true
		}
	}
	if x.pages != before {
		t.indexes.Set(l, x, x.memory())
	}
	bucket, mark := x.bucket(name)
	for _, element := range *bucket {
		if element>>16<<16 == mark {
			pages = append(pages, int(element^mark))
		}
	}
	return slices.Compact(pages), x.pages >= count && !x.holes
}

// indexOf returns nil for a listing whose index has been evicted, until
// lookups have paid for reading all its pages again. Otherwise folders that do
// not fit together would rebuild their indexes in turn, at each lookup.
func (t byCursor) indexOf(f *folder, l *listing) *index {
	if x := t.indexes.Get(l); x != nil {
		return x
	}
	silent := t.isSilent()
	f.mu.Lock()
	defer f.mu.Unlock()
	l.unindexed++
	if l.indexed && l.unindexed < len(l.table) && !silent {
		return nil
	}
	l.indexed, l.unindexed = true, 0
	x := &index{}
	return t.indexes.Add(l, x, x.memory())
}
