// Package meta caches what a source says about names: listings, page by page,
// and single lookups. They are bounded in memory and kept on flash. They are
// trusted for the TTL, across restarts, and for longer only while the source is
// unavailable. The package refreshes what is in use, reads ahead in a listing
// that a program is reading, and lists a tree that is being walked in bulk
// (walk.go). Callers prefetch the rest.
//
// A folder (folder.go) has a listing (listing.go): a table of page descriptors,
// which hold each page's bounds and date but not its entries. A pager (pager.go)
// fetches the pages, by key range where the source sorts its names and otherwise
// by the source's cursors. lookup.go and list.go answer programs. store.go keeps
// folders and pages in memory, and writes them behind to flash. view.go answers
// the commands, and pinned.go records the versions that pins hold.
//
// A use is a Lookup, List or Whole. Only a use leads to a refresh, protects an
// answer from eviction, or counts as a hit on flash.
//
// Locks are taken in this order: writeQueue.writing, an index's, Tree.batching, a
// folder's or walks.mu, and then either Tree.mu, or schedule.mu, or store.storeMu and
// writeQueue.mu. Only the first two are held during I/O, and none while an option
// is called.
package meta

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/lru"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/policy"
)

// Forever is the TTL of a source that never changes. Nothing is refreshed under it.
const Forever = 100 * 365 * 24 * time.Hour

// Options configure a Tree, which closes none of the parts that it is given.
type Options struct {
	Source backing.Source
	Flash  *flash.Store // nil for none
	TTL    time.Duration
	Budget budget.Budget
	Clock  clockwork.Clock // nil for the real one
	Log    *slog.Logger
	Anchor string // of an earlier Tree, in case flash has none
	// ID stands for the source in the keys on flash, which no two open Trees may share. "" is for the source's own.
	ID string

	// NegativeTTL is how long a name is taken to be missing, if that is shorter than TTL. It may be nil.
	NegativeTTL *time.Duration

	// MayPrefetch is asked once before each request that is sent for one of the
	// Prefetch methods, or for a walk. nil means yes.
	MayPrefetch func() bool
	// Missed is told when a program is about to wait for the source, at most once
	// for each thing: in a Lookup of a name in a folder, or, with the name "", for a
	// folder's first page or in a Lookup of the root. It may be nil, and must not
	// block.
	Missed func(folder, name string)
	// Changed is told of each folder whose listing, and each path whose single
	// lookup, has been cached with new contents or under other Keys. It may be
	// nil, and must not block.
	Changed func(path string)
}

// limits divide the budget's share for names.
type limits struct {
	pages, folders, indexes, writes int // bytes
	refreshes                       int // that are scheduled
	requests                        int // in flight that no program waits for
	window                          int // pages read ahead of a program that lists
}

func limitsOf(b budget.Budget) limits {
	// What a scheduled refresh, a page, and a reply on its way take, roughly.
	const refresh, page, reply = 384, 128 << 10, 1 << 20
	names := int(b.Names)
	l := limits{
		pages: names * 3 / 8, folders: names / 4, indexes: names / 4, writes: names / 16,
		refreshes: names / 16 / refresh, requests: max(min(b.SourceRequests, names/reply), 1),
	}
	l.window = max(l.pages/2/page, 1)
	return l
}

// A Tree is safe for concurrent use. Its paths are as in package backing.
// Cancelling a call's context ends the wait, but not the request to the source.
type Tree struct {
	opts   Options
	traits backing.Traits
	limits limits
	lister ranges.Lister[backing.Entry] // nil if the source is none

	store
	indexes *lru.Map[*listing, *index]

	ctx        context.Context // of all requests
	cancel     context.CancelFunc
	background chan struct{} // a semaphore for the requests that no program waits for
	waited     atomic.Int64  // see Waited

	walks    walks
	schedule schedule
	batching sync.Mutex // held while refreshes are sorted into batches

	stale      atomic.Bool                      // expired pages are being served
	noRanges   atomic.Bool                      // the source cannot list a key range
	noSubtrees atomic.Bool                      // nor a subtree
	lastForget atomic.Int64                     // when Forget was last called
	expired    atomic.Pointer[map[string]int64] // when Expire was called, by folder; replaced under mu

	mu       sync.Mutex              // guards the rest
	requests map[policy.Key]*request // in flight, except those for key ranges
	subtrees map[string]*subtree     // being listed
}

// New returns a Tree.
func New(o Options) *Tree {
	o.Budget = o.Budget.OrDefault(0, 0)
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	if o.NegativeTTL == nil {
		o.NegativeTTL = new(Forever)
	}
	if o.MayPrefetch == nil {
		o.MayPrefetch = func() bool { return true }
	}
	if o.Missed == nil {
		o.Missed = func(string, string) {}
	}
	if o.Changed == nil {
		o.Changed = func(string) {}
	}
	l := limitsOf(o.Budget)
	t := &Tree{
		opts: o, traits: o.Source.Traits(), limits: l, background: make(chan struct{}, l.requests),
		store: store{
			pages: newCache[policy.Key, Page](l.pages), folders: newCache[string, folder](l.folders),
			writes: newWriteQueue(o.Flash, l.writes), live: map[string]weak.Pointer[folder]{},
		},
		indexes:  lru.New[*listing, *index](l.indexes),
		walks:    walks{states: map[string]*walkState{}},
		schedule: schedule{byRefresh: map[refresh]*scheduledRefresh{}},
		requests: map[policy.Key]*request{}, subtrees: map[string]*subtree{},
	}
	t.traits.ID = cmp.Or(o.ID, t.traits.ID)
	t.lister, _ = o.Source.(ranges.Lister[backing.Entry])
	t.noRanges.Store(t.lister == nil)
	t.noSubtrees.Store(t.lister == nil)
	t.expired.Store(&map[string]int64{})
	t.ctx, t.cancel = context.WithCancel(context.Background())
	// Without these, nothing that is cached could be reached in an outage.
	o.Flash.Pin(t.anchorKey(), t.statKey(""), t.folderKey(""), t.cursorKey("", ""))
	if o.Flash != nil {
		go t.keepSaved()
	}
	return t
}

// Resize fits the memory to the number of mounts that share the budget now.
func (t *Tree) Resize() {
	t.indexes.SetLimit(t.perMount(t.limits.indexes))
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	t.pages.resize(t.perMount(t.limits.pages))
	t.folders.resize(t.perMount(t.limits.folders))
}

func (t *Tree) perMount(limit int) int { return int(t.opts.Budget.PerMount(int64(limit))) }

// Close ends the requests, and saves what only memory has.
func (t *Tree) Close() {
	t.cancel()
	t.Save()
	t.restoreEvicted(math.MaxInt64)
}

// Join returns the path of a name in a folder.
func Join(folder, name string) string {
	if folder == "" {
		return name
	}
	return folder + "/" + name
}

// Split is the inverse of Join.
func Split(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func (t *Tree) anchorKey() policy.Key { return digest.Of("anchor", t.traits.ID) }

// Anchor says where the source was last found, as backing.Source.Check does.
func (t *Tree) Anchor() string {
	if p := t.cached(t.anchorKey()); p != nil {
		return p.next
	}
	return t.opts.Anchor
}

// Check verifies the source before mounting. An unavailable source passes if
// this cache has seen it before, so that what is cached can be read. Like any
// answer, its own reaches flash within seconds, or with Save.
func (t *Tree) Check(ctx context.Context) error {
	key, anchor := t.anchorKey(), t.Anchor()
	earlier := t.cached(key)
	_, err := t.await(ctx, t.share(key, func(ctx context.Context, sent int64) (*Page, error) {
		found, err := t.opts.Source.Check(ctx, anchor)
		if err != nil {
			return nil, err
		}
		p := &Page{key: key, fetched: sent, next: found, starts: []uint32{0}}
		t.putPage(p, true, false)
		return p, nil
	}), waiter{haveStale: earlier != nil})
	if earlier != nil && t.mayServeStale(err) {
		return nil
	}
	return err
}
