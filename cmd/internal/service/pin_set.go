package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/meta"
)

// A pin is a pinned path, as the user named it, and what is known of its state.
type pin struct {
	path    string
	missing atomic.Int64 // bytes of room that it has yet to take
	removed atomic.Bool

	// Guarded by pins.mu.
	reach    reach
	need     need
	seen     int64 // pins.changes when it was last walked
	busy     int   // catch-ups that are working on it
	retry    backoff
	outgrown bool // some of it has no room
}

// A reach is what a pin depends on: the subtrees that it holds, and the names that were resolved to get to them.
type reach struct{ roots, traversed []pathID }

func (w *walker) reach() reach {
	return reach{slices.Collect(maps.Keys(w.roots)), slices.Collect(maps.Keys(w.traversed))}
}

func (r reach) union(other reach) reach {
	both := func(a, b []pathID) []pathID { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	return reach{both(r.roots, other.roots), both(r.traversed, other.traversed)}
}

// A need is what it takes to bring a pin up to date.
type need int

const (
	needsNothing need = iota
	needsFill         // by the listings that are cached
	needsRefresh      // of its expired listings first
)

// A watch is a path in the reach of some pins.
type watch struct {
	pins    int
	changed int64 // pins.changes when the tree last saw it change
}

// pins holds the pins of one mount.
//
// Locks are taken in this order: Cache.reviewing, changing, Cache.pinList, mu.
type pins struct {
	cache  *Cache
	store  *flash.Store
	source string // the service's ID

	changing  *semaphore.Weighted // held while pins come or go
	reviewDue atomic.Bool         // keys may be pinned that no pin stands for
	unwalked  atomic.Bool         // some pin's reach is not known yet

	mu               sync.Mutex // guards the rest
	byPath           map[string]*pin
	roots, traversed pathMap[watch] // of all the pins
	changes          int64          // counts those that the tree has reported in them
	pause            backoff        // of all background fetches, while flash cannot store them
}

func newPins(cache *Cache, source string) *pins {
	p := &pins{
		cache: cache, store: cache.flash, source: source, changing: semaphore.NewWeighted(1),
		byPath: map[string]*pin{}, roots: pathMap[watch]{}, traversed: pathMap[watch]{},
	}
	p.load()
	return p
}

// stored returns the paths in the store's list, and false if it has none loaded.
func (p *pins) stored() (paths []string, ok bool) {
	list, ok := p.store.PinList()
	for _, pin := range list {
		if pin.Source == p.source {
			paths = append(paths, pin.Path)
		}
	}
	return paths, ok
}

// exclusively calls change with changing held, and with the pins in line with the
// store, which may have taken up another directory.
func (p *pins) exclusively(ctx context.Context, change func() error) error {
	if err := p.changing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.changing.Release(1)
	p.load()
	return change()
}

// load adds the pins that only the store's list has.
func (p *pins) load() {
	paths, _ := p.stored()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, path := range paths {
		if p.byPath[path] == nil {
			p.byPath[path] = &pin{path: path, need: needsRefresh}
			p.unwalked.Store(true)
		}
	}
}

// save changes the store's list. It reports whether the change is in force, as it
// may be after an error. The caller holds changing.
func (p *pins) save(added, removed []*pin) (inForce bool, err error) {
	p.cache.pinList.Lock()
	defer p.cache.pinList.Unlock()
	before, loaded := p.store.PinList()
	if !loaded {
		return false, errors.New("the cache directory cannot be read; the mount's log says why")
	}
	gone := map[flash.PinnedPath]bool{}
	for _, pin := range removed {
		gone[flash.PinnedPath{Source: p.source, Path: pin.path}] = true
	}
	list := slices.DeleteFunc(slices.Clone(before), func(pin flash.PinnedPath) bool { return gone[pin] })
	for _, pin := range added {
		list = append(list, flash.PinnedPath{Source: p.source, Path: pin.path})
	}
	err = p.store.SetPinList(list)
	if now, _ := p.store.PinList(); !slices.Equal(now, list) {
		return false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pin := range added {
		p.byPath[pin.path] = pin
	}
	for _, pin := range removed {
		delete(p.byPath, pin.path)
		pin.removed.Store(true)
		p.index(pin, reach{})
	}
	return true, err
}

func (p *pins) all() []*pin {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.byPath))
}

// find returns nil if a path has no pin of its own.
func (p *pins) find(path string) *pin {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.byPath[path]
}

// setReach notes where a walk of a pin led. One that was not exhaustive only adds to what is known.
func (p *pins) setReach(pin *pin, r reach, exhaustive bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !exhaustive {
		r = r.union(pin.reach)
	}
	if !pin.removed.Load() {
		p.index(pin, r)
	}
}

// index replaces a pin's reach. The caller holds mu.
func (p *pins) index(pin *pin, r reach) {
	count := func(watches pathMap[watch], ids []pathID, by int) {
		for _, id := range ids {
			w := watches[id]
			w.pins += by
			watches[id] = w
			if w.pins == 0 {
				delete(watches, id)
			}
		}
	}
	count(p.roots, r.roots, 1)
	count(p.traversed, r.traversed, 1)
	count(p.roots, pin.reach.roots, -1)
	count(p.traversed, pin.reach.traversed, -1)
	pin.reach = r
}

// covers reports whether some pin holds all under a path.
func (p *pins) covers(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.roots.covers(path)
}

// needs reports whether some pin holds a path, or leads through it.
func (p *pins) needs(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.traversed.has(path) || p.roots.covers(path)
}

// holding returns the name of a pin that holds all under a path.
func (p *pins) holding(path string) (name string, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	top, ok := p.roots.covering(path)
	if !ok || p.byPath[top] != nil {
		return top, ok
	}
	for name, pin := range p.byPath {
		if slices.Contains(pin.reach.roots, idOf(top)) {
			return name, true
		}
	}
	return "", false
}

// changed is the tree's callback.
func (p *pins) changed(path string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	note := func(watches pathMap[watch], path string) {
		if w, ok := watches[idOf(path)]; ok {
			p.changes++
			watches[idOf(path)] = watch{w.pins, p.changes}
		}
	}
	note(p.traversed, path)
	for note(p.roots, path); path != ""; note(p.roots, path) {
		path, _ = meta.Split(path)
	}
}

// needOf returns what it takes to bring a pin up to date. The caller holds mu.
func (p *pins) needOf(pin *pin) need {
	if pin.seen == p.changes {
		return pin.need
	}
	changed := func(watches pathMap[watch], ids []pathID) bool {
		return slices.ContainsFunc(ids, func(id pathID) bool { return watches[id].changed > pin.seen })
	}
	if changed(p.roots, pin.reach.roots) { // a single lookup may have seen the change, so the folder is listed again
		pin.need = needsRefresh
	} else if changed(p.traversed, pin.reach.traversed) {
		pin.need = max(pin.need, needsFill)
	}
	pin.seen = p.changes
	return pin.need
}

// After a failure the keeper tries again, at twice the interval each time. A disk
// that is full is left alone for longer, since each try costs a download.
const firstRetry, lastRetry, lastPause = 2 * time.Second, 5 * time.Minute, time.Hour

// A backoff is zero until something fails.
type backoff struct {
	interval time.Duration
	until    time.Time
}

func (b *backoff) fail(now time.Time, longest time.Duration) {
	b.interval = min(max(2*b.interval, firstRetry), longest)
	b.until = now.Add(b.interval)
}

func (b backoff) isOver(now time.Time) bool { return b.interval > 0 && !now.Before(b.until) }
