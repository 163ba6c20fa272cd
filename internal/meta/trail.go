package meta

import (
	"slices"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// How many folders are checked ahead of a program: at first, more for each that it then uses, and at most.
const firstReach, reachStep, maxReach = 16, 8, 128

// The trail lists folders in the order in which programs came to them. When a
// program comes to one again, those that followed it last time are checked at once.
// On flash it is a list of paths (sequel.go).
type trail struct {
	mu      sync.Mutex
	limit   int
	paths   []string
	dropped int            // paths before those; a place counts them too
	latest  map[string]int // each path's last place
	bytes   int
	unsaved bool

	reach     int
	from, end int   // the places that were followed last
	followed  int64 // and when
}

func trailBytes(path string) int { return 80 + len(path) }

func (t *Tree) trailKey() policy.Key { return digest.Of("trail", t.traits.ID) }

func (t *Tree) loadTrail() *trail {
	tr := &trail{limit: t.limits.trail, latest: map[string]int{}}
	if size := t.opts.Budget.FlashSize; size > 0 {
		tr.limit = min(tr.limit, int(size/64))
	}
	for _, path := range decodePaths(t.readRecord(t.trailKey())) {
		tr.add(path)
	}
	tr.unsaved = false
	return tr
}

func (t *Tree) saveTrail() {
	tr, evicted := t.trail, !t.onFlash(t.trailKey())
	var record []byte
	tr.mu.Lock()
	if tr.unsaved || evicted && len(tr.paths) > 0 {
		record = encodePaths(tr.paths)
	}
	tr.unsaved = false
	tr.mu.Unlock()
	if record != nil {
		t.writeRecord(t.trailKey(), record)
	}
}

func (tr *trail) add(path string) {
	tr.latest[path] = tr.dropped + len(tr.paths)
	tr.paths, tr.unsaved = append(tr.paths, path), true
	for tr.bytes += trailBytes(path); tr.bytes > tr.limit; tr.dropped++ {
		oldest := tr.paths[0]
		if tr.latest[oldest] == tr.dropped {
			delete(tr.latest, oldest)
		}
		tr.paths[0] = ""
		tr.paths, tr.bytes = tr.paths[1:], tr.bytes-trailBytes(oldest)
	}
}

// visit adds a folder, and returns those to check. foreseen says that it was checked ahead itself.
func (tr *trail) visit(path string, foreseen bool, now int64, ttl time.Duration) []string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	defer tr.add(path)
	if time.Duration(now-tr.followed) > ttl/2 {
		tr.reach, tr.from, tr.end = firstReach, 0, 0
	}
	if tr.followed = now; foreseen {
		tr.reach = min(tr.reach+reachStep, maxReach)
	}
	place, ok := tr.latest[path]
	if !ok {
		return nil
	}
	from, end := place+1, min(place+1+tr.reach, tr.dropped+len(tr.paths))
	if from >= tr.from && from <= tr.end {
		from = tr.end
	} else {
		tr.from = from
	}
	tr.end = max(from, end)
	return slices.Clone(tr.paths[from-tr.dropped : tr.end-tr.dropped])
}

// enter is called whenever a program uses a folder.
func (t *Tree) enter(f *folder) {
	now, last := t.now(), f.lastUse.Load()
	idle := time.Duration(now - last).Abs()
	if idle <= t.opts.TTL/16 || t.opts.TTL == 0 || !f.lastUse.CompareAndSwap(last, now) || last != 0 && idle <= t.opts.TTL {
		return
	}
	if paths := t.trail.visit(f.path, f.guessed.Swap(false), now, t.opts.TTL); len(paths) > 0 {
		go t.follow(paths)
	}
}

// follow checks folders, and those above them.
func (t *Tree) follow(paths []string) {
	seen := map[string]bool{}
	for _, path := range paths {
		for ; !seen[path] && t.ctx.Err() == nil; path, _ = Split(path) {
			seen[path] = true
			t.checkAhead(path)
		}
	}
}

// checkAhead asks again for what has expired of a folder: its own entry if that was
// looked up alone, and its listing, or a few of the pages that lookups have needed.
func (t *Tree) checkAhead(path string) {
	parent, name := Split(path)
	if t.traits.POSIX {
		if p := t.cached(t.statKey(path)); p != nil && !t.isFresh(parent, p.fetched) && t.opts.Guess() {
			t.folder(path).guessed.Store(true)
			go t.renew(refresh{parent, true, name, p.fetched})
		}
	}
	f := t.knownFolder(path, true)
	if f == nil {
		return
	}
	var due []refresh
	f.mu.Lock()
	for i, l := 0, f.listing; l != nil && f.used && i < len(l.slots) && len(due) < fewPages; i++ {
		s := l.slots[i]
		needed := l.ranged && (s.wanted || t.vouches(f)) || len(l.slots) == 1 && s.next == ""
		if needed && s.wasListed() && s.request == nil && !t.isFresh(path, s.fetched) {
			due = append(due, refresh{folder: f.path, part: s.from, fetched: s.fetched})
		}
	}
	f.mu.Unlock()
	for _, r := range due {
		if !t.opts.Guess() {
			return
		}
		f.guessed.Store(true)
		go t.renew(r)
	}
}
