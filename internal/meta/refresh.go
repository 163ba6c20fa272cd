package meta

import (
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/keyrange"
)

// What is in use is asked for again before it expires. The kernel answers most
// uses alone, so at first it is trusted with an answer for only half the TTL. A
// use in the second half schedules a refresh, and makes the new answer hot: the
// kernel may keep that to the end, and any use schedules the next refresh. So
// what is used once costs nothing more, and the requests end with the use.

// Left is how long the kernel may keep what a page about a folder says.
func (t *Tree) Left(folder string, p *Page) time.Duration {
	return t.trust(folder, p.fetched, p.hot)
}

func (t *Tree) trust(folder string, fetched int64, hot bool) time.Duration {
	left, half := t.left(folder, fetched), t.opts.TTL/2
	switch {
	case left <= 0 && t.stale.Load():
		return min(t.opts.TTL, time.Second)
	case left > half && !hot:
		return left - half
	}
	return max(left, 0)
}

// isHot reports whether an answer is hot, given the date of the last one that was used.
func (t *Tree) isHot(usedAt, fetched int64) bool {
	return usedAt != 0 && time.Duration(fetched-usedAt)/2 < t.opts.TTL
}

// A refresh names an answer that is to be asked for again.
type refresh struct {
	folder  string
	single  bool   // it is of a name, and not of a listing
	part    string // that name, or where a range begins
	fetched int64
}

// A scheduledRefresh waits for its time, or is under way.
type scheduledRefresh struct {
	batch *batch // nil until it is in one; guarded by Tree.batching
}

// A schedule holds the refreshes that are scheduled. It is safe for concurrent use.
type schedule struct {
	mu        sync.RWMutex
	byRefresh map[refresh]*scheduledRefresh
}

func (s *schedule) has(r refresh) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byRefresh[r] != nil
}

// add returns nil if a refresh is scheduled already, or there are limit of them.
func (s *schedule) add(r refresh, limit int) *scheduledRefresh {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byRefresh[r] != nil || len(s.byRefresh) >= limit {
		return nil
	}
	s.byRefresh[r] = &scheduledRefresh{}
	return s.byRefresh[r]
}

func (s *schedule) remove(r refresh) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byRefresh, r)
}

// all returns a copy.
func (s *schedule) all() map[refresh]*scheduledRefresh {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.byRefresh)
}

// use is called when a program uses an answer.
func (t *Tree) use(r refresh, hot bool) {
	left := t.left(r.folder, r.fetched)
	if left <= 0 || left > t.opts.TTL/2 && !hot || t.opts.TTL >= Forever {
		return
	}
	if !t.schedule.has(r) { // most uses end here, and share the lock
		t.startTimer(r, left)
	}
}

func (t *Tree) startTimer(r refresh, left time.Duration) {
	own := t.schedule.add(r, t.limits.refreshes)
	if own == nil {
		return
	}
	// Pages that came together are spread out, or their refreshes would crowd out the program.
	earliest, latest := min(left, t.opts.TTL/5*2), min(left/2, t.opts.TTL/6)
	t.opts.Clock.AfterFunc(left-latest-rand.N(earliest-latest+1), func() {
		if t.ctx.Err() == nil {
			t.awaitBatch(r, own)
			t.renew(r)
		}
		t.schedule.remove(r)
	})
}

// useUnit notes a program's use of one of pager.units. The caller holds the folder's lock.
func (t *Tree) useUnit(f *folder, l *listing, d *descriptor) {
	d.usedAt = d.fetched
	if l == f.listing {
		t.use(refresh{folder: f.path, part: d.from, fetched: d.fetched}, d.hot)
	}
}

// renew returns when the request has ended. If it fails, the next program to ask hears of that itself.
func (t *Tree) renew(r refresh) {
	f := t.folder(r.folder)
	if r.single {
		path := Join(r.folder, r.part)
		listed := t.listed(f, path)
		superseded := listed.found() && (listed.fetched > r.fetched || t.isListingDue(f, r.part))
		if !superseded && t.single(path).fetched <= r.fetched {
			_, _ = t.stat(t.ctx, f, path, background)
		}
		return
	}
	key := keyrange.After(r.part)
	f.mu.Lock()
	due := f.listing != nil && t.unitsOf(f.listing).holding(key).fetched == r.fetched
	f.mu.Unlock()
	if due {
		t.pager().renew(f, key)
	}
}

// isListingDue reports whether a refresh that will bring a name is scheduled or in flight.
func (t *Tree) isListingDue(f *folder, name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range f.listings() {
		if units := t.unitsOf(l); units != nil {
			d := units.holding(name)
			if t.schedule.has(refresh{folder: f.path, part: d.from, fetched: d.fetched}) {
				return true
			}
		}
	}
	return false
}
