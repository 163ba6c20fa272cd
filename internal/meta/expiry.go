package meta

import (
	"errors"
	"maps"
	"time"

	"github.com/emberfs/emberfs/backing"
)

// now is in Unix nanoseconds, as all dates here are. An answer's date is when
// its request was sent. The date 0 has always expired.
func (t *Tree) now() int64 { return t.opts.Clock.Now().UnixNano() }

// left is how much longer an answer about a folder may be trusted, or negative.
func (t *Tree) left(folder string, fetched int64) time.Duration {
	age := time.Duration(t.now() - fetched)
	if fetched == 0 || age < 0 || t.expiredEarly(folder, fetched) { // the clock may have been set back
		return -1
	}
	return t.opts.TTL - age
}

func (t *Tree) isFresh(folder string, fetched int64) bool { return t.left(folder, fetched) > 0 }

// earliestUsable is the date of the oldest answer that a call may return if it begins now.
func (t *Tree) earliestUsable(w waiter) int64 { return max(t.now()-int64(t.opts.TTL), w.notBefore, 1) }

// mayServeStale reports whether an error allows an expired page to be served, and says so in the log.
func (t *Tree) mayServeStale(err error) bool {
	if !errors.Is(err, backing.ErrUnavailable) {
		return false
	}
	if !t.stale.Swap(true) && !t.opts.Source.Health().Down { // a source that is down has said so itself
		t.opts.Log.Warn("the source is not answering; cached files and listings are served, and may be stale")
	}
	return true
}

func (t *Tree) isSilent() bool {
	health := t.opts.Source.Health()
	return health.Down || health.Silence >= StaleAfter
}

// Forget drops what is known of a path, and distrusts the requests in flight for
// it. The listing of its folder only expires, since in an outage the other names
// on it are still wanted.
func (t *Tree) Forget(path string) {
	t.writes.makeRoom()
	t.lastForget.Store(t.now())
	if f := t.knownFolder(path, true); f != nil {
		t.dropPages(f)
	}
	if path != "" {
		parent, name := Split(path)
		t.expireName(t.folder(parent), name)
	}
	t.discard(t.statKey(path)) // last, so that a stat that ends meanwhile is either distrusted or dropped
}

// dateOf returns the date for the answer to a request. One that was in flight at
// a Forget may tell of the old version. The caller holds the folder's lock.
func (f *folder) dateOf(sent int64) int64 {
	if sent < f.forgotten {
		return 0
	}
	return sent
}

// dropPages forgets a folder's entries. Its table stays, to tell whether its names change.
func (t *Tree) dropPages(f *folder) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forgotten = t.now()
	for _, l := range f.listings() {
		for _, d := range l.descriptors() {
			d.fetched, d.inline, d.request = 0, nil, nil
		}
		t.indexes.Delete(l)
	}
	t.discard(append(f.pageKeys(), t.cursorKey(f.path, ""), t.previousKey(f.path))...)
	t.putFolder(f, true)
}

// expireName ends the TTL of the pages that answer for a name.
func (t *Tree) expireName(f *folder, name string) {
	var stale []*descriptor
	f.mu.Lock()
	listings := f.listings()
	f.mu.Unlock()
	for _, l := range listings {
		if l != nil {
			a := t.pagerOf(l.ranged).search(f, l, name)
			stale = append(stale, a.restsOn[:]...)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forgotten = t.now()
	for _, l := range f.listings() {
		if units := t.unitsOf(l); units != nil { // whose pages may not be cached
			stale = append(stale, units.holding(name), units.holding(name+"/"))
		}
	}
	changed := false
	for _, d := range stale {
		if d != nil {
			changed = changed || d.fetched != 0
			d.fetched, d.request = 0, nil
		}
	}
	if changed {
		t.writes.addFolder(f)
	}
}

// Expire ends the TTL of everything under a folder, names known to be missing too.
func (t *Tree) Expire(folder string) { t.expireBefore(folder, t.now()) }

func (t *Tree) expireBefore(folder string, date int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, expired := t.now(), maps.Clone(*t.expired.Load())
	maps.DeleteFunc(expired, func(_ string, at int64) bool { return time.Duration(now-at) > t.opts.TTL })
	expired[folder] = max(expired[folder], date)
	t.expired.Store(&expired)
}

func (t *Tree) expiredEarly(folder string, fetched int64) bool {
	for expired := *t.expired.Load(); len(expired) > 0; folder, _ = Split(folder) {
		if fetched < expired[folder] {
			return true
		}
		if folder == "" {
			break
		}
	}
	return false
}
