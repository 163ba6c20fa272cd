package meta

import (
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// maxInline is the size of a page that costs no more to write than a new date does.
const maxInline = 2 << 10

// A folder is what is remembered of one apart from its pages' entries. A path
// never has two at a time; see store.go.
type folder struct {
	path     string
	key      policy.Key   // of its record
	load     sync.Once    // reads the record
	lastStat atomic.Int64 // the date of the latest single lookup of a name in it
	parts    atomic.Int32 // of its record, as last saved or read
	weight   atomic.Int64 // its memory, as last measured
	inUse    atomic.Bool  // a program has used it since it was loaded

	mu        sync.Mutex // guards the rest
	listing   *listing   // nil if there is none
	older     *listing   // the one before, until listing is complete
	used      bool       // by a program, at some time
	changed   int64      // when its names were last seen to differ, or 0
	forgotten int64      // when Forget last touched it

	activity  activity
	lastRead  int64 // when a program last got a page of its listing
	window    window
	extendsTo int // the length in pages up to which a cursor-paged listing is being fetched, or 0
	neededTo  int // of those, the pages that are a refresh or read-ahead, and no prefetch
}

func (f *folder) listings() [2]*listing { return [2]*listing{f.listing, f.older} }

func (f *folder) pageKeys() []policy.Key { return append(f.listing.keys(), f.older.keys()...) }

// weigh measures a folder's memory. The caller holds its lock.
func (f *folder) weigh() {
	f.weight.Store(int64(620 + len(f.path) + 8*len(f.activity.hit) + f.listing.memory() + f.older.memory()))
}

// An activity is what has happened in a folder within about one TTL.
type activity struct {
	since       int64
	lookups     int      // by programs, that went to the source
	hits        int      // different names that a cursor-paged listing answered, roughly
	hit         []uint64 // a bit for the hash of each
	refused     bool     // listing it failed, and would again
	spotChecked bool
}

// countHit has room to count up to a limit.
func (a *activity) countHit(name string, limit int) {
	if words := 1 + limit/16; len(a.hit) < words {
		a.hit = make([]uint64, 2*words)
	}
	bit := xxhash.Sum64String(name) % uint64(64*len(a.hit))
	if word := &a.hit[bit/64]; *word&(1<<(bit%64)) == 0 {
		*word |= 1 << (bit % 64)
		a.hits++
	}
}

// recent returns a folder's activity. The caller holds its lock.
func (t *Tree) recent(f *folder) *activity {
	if now := t.now(); time.Duration(now-f.activity.since).Abs() > max(t.opts.TTL, 10*time.Second) {
		f.activity = activity{since: now}
	}
	return &f.activity
}

// begin starts a new listing. It may never be finished, so the last complete
// one stays within reach. It returns the keys of one that does not.
func (f *folder) begin(l *listing) (dropped []policy.Key) {
	if f.older == nil || f.listing.isComplete() {
		f.listing, f.older = f.older, f.listing
	}
	dropped, f.listing = f.listing.keys(), l
	return dropped
}

// An update is a change to a folder's listing, for commit.
type update struct {
	page     *Page        // the new one
	prefetch bool         // no program has asked for it
	changed  bool         // more than dates
	dropped  []policy.Key // of pages that may have lost their descriptor
}

// fill makes a descriptor, whose bounds and date are set, stand for a new page.
func (t *Tree) fill(f *folder, d *descriptor, p *Page, prefetch bool) update {
	p.key = digest.Of("entries", t.traits.ID, f.path, d.from, strconv.FormatUint(xxhash.Sum64String(p.entries), 16))
	// The root's record is pinned, and all paths begin on its first page.
	p.inline = p.Len() == 0 || d.from == "" && (len(p.entries) <= maxInline || f.path == "")
	u := update{page: p, prefetch: prefetch, changed: p.key != d.key}
	d.key, d.count, d.hot = p.key, p.Len(), t.isHot(d.usedAt, d.fetched)
	if p.inline {
		d.inline = p
	}
	return u
}

// commit ends a change to a folder's listing, and queues it for flash. The
// caller holds the folder's lock, which this frees.
func (t *Tree) commit(f *folder, u update) {
	if older := f.older; older != nil && f.listing.isComplete() {
		if older.isComplete() && older.table.names() != f.listing.table.names() {
			t.noteChange(f)
		}
		u.changed = u.changed || len(older.table) != len(f.listing.table)
		u.dropped, f.older = append(u.dropped, older.keys()...), nil
		t.indexes.Delete(older)
	}
	if len(u.dropped) > 0 {
		kept := map[policy.Key]bool{}
		for _, key := range f.pageKeys() {
			kept[key] = true
		}
		t.discard(slices.DeleteFunc(u.dropped, func(key policy.Key) bool { return kept[key] })...)
	}
	if !u.page.inline {
		// It has just taken the place of a pinned one, and the pin's upkeep may be busy for long.
		u.page.pinned = t.opts.Flash.IsPinned(f.key)
		t.putPage(u.page, false, u.prefetch && !u.page.pinned)
	}
	t.putFolder(f, u.changed || t.opts.TTL >= shortTTL)
	f.mu.Unlock()
	if u.changed {
		t.opts.Changed(f.path)
	}
}
