package meta

import (
	"context"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/internal/keyrange"
)

// An object store has no folders, so they have no times. But programs that cache
// a listing, as Python's importer does, go by its folder's time. So that is the
// moment at which its names were last seen to differ, and the source's constant
// until then. A lookup of the folder therefore checks a listing that programs have used.

// sumNames adds up the hashes of a page's names, with each subfolder in one range only.
func sumNames(p *Page, from, next string) (sum uint64) {
	for i := range p.Len() {
		e := p.Entry(i)
		key := e.Name()
		if e.IsFolder() {
			key += "/"
		}
		if keyrange.Contains(from, next, key) {
			sum += xxhash.Sum64String(key)
		}
	}
	return sum
}

// noteChange moves a folder's time. The caller holds its lock.
func (t *Tree) noteChange(f *folder) { f.changed = max(t.now(), f.changed+1) }

// timedFolder returns the folder whose listing gives an entry its time, or nil.
func (t *Tree) timedFolder(path string, e Entry) *folder {
	if t.traits.POSIX || !e.IsFolder() {
		return nil
	}
	return t.knownFolder(path, false)
}

// Dated gives an entry from a page of a folder the time that Lookup would, and
// shortens left to how long that holds. It never asks the source.
func (t *Tree) Dated(folder string, e Entry, left time.Duration) (Entry, time.Duration) {
	if t.hasPins() {
		if _, behind := t.Superseded(Join(folder, e.Name()), e); behind {
			return e, 0
		}
	}
	if t.traits.POSIX || !e.IsFolder() {
		return e, left
	}
	return t.dated(t.knownFolder(Join(folder, e.Name()), false), e, left)
}

func (t *Tree) dated(f *folder, e Entry, left time.Duration) (Entry, time.Duration) {
	if f == nil {
		return e, left
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if t.timeFollowsListing(f) {
		for _, d := range f.listing.table {
			left = min(left, t.trust(f.path, d.fetched, d.hot))
		}
	} else if f.listing.isShort() && t.isFresh(f.path, f.listing.table.oldest()) { // a program may yet use it
		left = min(left, t.left(f.path, f.listing.table.oldest()))
	}
	if f.changed == 0 {
		return e, left
	}
	unpacked := e.Unpack()
	unpacked.Mtime, unpacked.Ctime = time.Unix(0, f.changed), time.Unix(0, f.changed)
	return Entry{string(appendEntry(nil, &unpacked))}, left
}

// timeFollowsListing reports whether a folder's time is only as fresh as its
// whole listing: one that is short, and has been used. The caller holds its lock.
func (t *Tree) timeFollowsListing(f *folder) bool {
	complete := f.listing.isShort() && (f.listing.isComplete() || f.older.isShort() && f.older.isComplete())
	return f.used && complete && !t.recent(f).refused
}

// isTimeDue reports whether a Lookup of a folder would wait for its listing.
func (t *Tree) isTimeDue(f *folder) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return !t.traits.POSIX && t.timeFollowsListing(f) && !t.isFresh(f.path, f.listing.table.oldest())
}

// useTime notes a program's lookup of a folder, and reports whether it has to
// wait for checkTime. The kernel looks a folder up on the way to any file in it,
// so a long listing gets only a spot check, which nobody waits for.
func (t *Tree) useTime(f *folder) (due bool) {
	f.mu.Lock()
	l, follows := f.listing, t.timeFollowsListing(f)
	due = follows && !t.isFresh(f.path, l.table.oldest())
	if follows && !due {
		for _, d := range t.unitsOf(l) {
			t.useUnit(f, l, d)
		}
	} else if !follows && f.used && l.isComplete() {
		t.pagerOf(l.ranged).spotCheck(f)
	}
	f.mu.Unlock()
	if follows {
		t.useFolder(f.path)
	}
	return due
}

// checkTime lists a short folder again. If that fails, the folder itself is there all the same.
func (t *Tree) checkTime(ctx context.Context, f *folder, w waiter) {
	next := t.read
	if w.prefetch {
		next = t.next
	}
	var p *Page
	for pages := 0; pages <= fewRanges && (p == nil || !p.IsLast()); pages++ {
		var err error
		p, err = next(ctx, f, p, w)
		if err != nil {
			t.noteRefusal(ctx, f, err)
			return
		}
	}
}
