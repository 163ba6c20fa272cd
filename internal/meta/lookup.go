package meta

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/policy"
)

// An answer is a name's place on a page, or with index -1 a page that shows it to be missing.
type answer struct {
	page    *Page // nil if nothing is known
	index   int
	fetched int64 // of the oldest page that it rests on
	hot     bool
	similar bool // a missing name is listed in another spelling

	// These are set in an answer from a cached listing.
	listing *listing
	in      *descriptor    // of page
	number  int            // of page, in a cursor-paged listing
	restsOn [2]*descriptor // the second is mostly nil
}

func (a answer) found() bool { return a.page != nil && a.index >= 0 }

func (a answer) isFolder() bool { return a.found() && a.page.Entry(a.index).IsFolder() }

func (a answer) entry() (Entry, bool) {
	if !a.found() {
		return Entry{}, false
	}
	return a.page.Entry(a.index), true
}

// answerOn returns no answer for a nil page.
func answerOn(p *Page, name string) answer {
	if p == nil {
		return answer{}
	}
	return answer{page: p, index: p.search(name), fetched: p.fetched, hot: p.hot}
}

// answerIn answers from a descriptor's page, if that is cached.
func (t *Tree) answerIn(f *folder, in *descriptor, name string) answer {
	f.mu.Lock()
	d := *in
	f.mu.Unlock()
	p := t.pageOf(&d)
	if p == nil {
		return answer{}
	}
	return answer{page: p, index: p.search(name), fetched: d.fetched, hot: d.hot, in: in}
}

// Lookup describes a path, and says how long the kernel may trust that. A
// missing name is syscall.ENOENT, and has a time too. While a pin is behind, an
// outage changes the answer, so the kernel may not keep it.
func (t *Tree) Lookup(ctx context.Context, path string) (Entry, time.Duration, error) {
	e, left, err := t.lookupLatest(ctx, path)
	if errors.Is(err, backing.ErrUnavailable) {
		if pinned, ok := t.pinnedVersion(path); ok && t.mayServeStale(err) {
			return pinned, 0, nil
		}
	}
	if err != nil {
		return e, left, err
	}
	switch pinned, behind := t.Superseded(path, e); {
	case behind && t.isSilent():
		return pinned, 0, nil
	case behind:
		return e, 0, nil
	}
	return e, left, nil
}

func (t *Tree) lookupLatest(ctx context.Context, path string) (Entry, time.Duration, error) {
	parent, name := Split(path)
	var f *folder
	if path == "" { // mounting asks for the root, and is no use of its listing
		f = t.folder("")
	} else {
		f = t.useFolder(parent)
	}
	var w waiter
	missingSince := t.now() - int64(*t.opts.NegativeTTL) // an earlier answer does not show that a name is missing
	a, fresh := t.recall(f, path)
	var err error
	if fresh {
		t.useAnswer(f, a, name)
	} else {
		w.miss = &miss{folder: parent, name: name}
		a, err = t.resolve(ctx, f, path, a, w)
	}
	if err == nil && !a.found() && a.fetched < missingSince && *t.opts.NegativeTTL < t.opts.TTL {
		w.miss, w.notBefore = cmp.Or(w.miss, &miss{folder: parent, name: name}), missingSince
		a, err = t.resolve(ctx, f, path, a, w)
	}
	if err != nil {
		return Entry{}, 0, err
	}
	e, found := a.entry()
	t.usePage(a.page)
	if !found {
		return Entry{}, t.trustMissing(parent, a), syscall.ENOENT
	}
	own := t.timedFolder(path, e)
	if own != nil && t.useTime(own) {
		t.checkTime(ctx, own, waiter{miss: &miss{folder: path}})
	}
	e, left := t.dated(own, e, t.trust(parent, a.fetched, a.hot))
	return e, left, nil
}

// trustMissing is how long the kernel may take a name to be missing.
func (t *Tree) trustMissing(folder string, a answer) time.Duration {
	trusted := t.trust(folder, a.fetched, a.hot)
	if *t.opts.NegativeTTL >= t.opts.TTL {
		return trusted
	}
	return max(min(trusted, *t.opts.NegativeTTL-time.Duration(t.now()-a.fetched)), 0)
}

// useAnswer notes that the cache has answered a program.
func (t *Tree) useAnswer(f *folder, a answer, name string) {
	if a.listing == nil {
		t.use(refresh{f.path, true, name, a.fetched}, a.hot)
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t.pagerOf(a.listing.ranged).noteLookup(f, a, name)
}

// recall returns the best that the cache has on a path in a folder, and whether that is fresh.
func (t *Tree) recall(f *folder, path string) (a answer, fresh bool) {
	listed := t.listed(f, path)
	fresh = t.isFresh(f.path, listed.fetched)
	if fresh && (listed.found() || !t.traits.POSIX) && f.lastStat.Load() <= listed.fetched {
		return listed, true
	}
	single := t.single(path)
	doubtful := t.isDoubtful(listed, path, single)
	switch {
	case fresh && !doubtful && single.fetched <= listed.fetched:
		return listed, true
	case single.page != nil && (single.fetched >= listed.fetched || doubtful):
		return single, single.fetched >= listed.fetched && t.isFresh(f.path, single.fetched)
	}
	return listed, false
}

// resolve asks the source about a path. In an outage it returns old, if that is an answer.
func (t *Tree) resolve(ctx context.Context, f *folder, path string, old answer, w waiter) (a answer, err error) {
	w.haveStale = old.page != nil && !w.prefetch
	single := t.single(path)
	if path != "" && !t.isDoubtful(t.listed(f, path), path, single) {
		a, err = t.askListing(ctx, f, path, w)
	}
	if err == nil && (a.page == nil || t.isDoubtful(a, path, single)) {
		a, err = t.stat(ctx, f, path, w)
	}
	if w.haveStale && t.mayServeStale(err) {
		return old, nil
	}
	return a, err
}

// single returns what the source last said of a path alone, however long ago.
func (t *Tree) single(path string) answer {
	_, name := Split(path)
	return answerOn(t.cached(t.statKey(path)), name)
}

// listed returns the newest that a folder's listings say of a path in it, however old.
func (t *Tree) listed(f *folder, path string) (a answer) {
	_, name := Split(path)
	f.mu.Lock()
	listings := f.listings()
	f.mu.Unlock()
	for _, l := range listings {
		if l != nil && a.page == nil && path != "" {
			a = t.pagerOf(l.ranged).search(f, l, name)
		}
	}
	return a
}

// Peek returns a path's entry from the cache, however old. It never asks the source, and is no use.
func (t *Tree) Peek(path string) (Entry, bool) {
	parent, _ := Split(path)
	f := t.knownFolder(parent, true)
	if f == nil {
		return t.single(path).entry()
	}
	a, _ := t.recall(f, path)
	return a.entry()
}

// Place returns where a name stands in its folder's cached listing, or nil. It
// never asks the source, and is no use.
func (t *Tree) Place(folder, name string) (p *Page, index int) {
	f := t.knownFolder(folder, true)
	if f == nil {
		return nil, 0
	}
	a := t.listed(f, name)
	if !a.found() {
		return nil, 0
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return a.listing.place(a.page, a.in, a.number), a.index
}

// AskedSince reports whether what is known of a path comes from a request sent at or after a time.
func (t *Tree) AskedSince(path string, since time.Time) bool {
	parent, _ := Split(path)
	if t.listed(t.folder(parent), path).fetched >= since.UnixNano() {
		return true
	}
	single := t.pages.peek(t.statKey(path))
	return single != nil && single.fetched >= since.UnixNano()
}

// askListing is pager.lookUp, unless listing is pointless, has been refused, or is held up by deleted keys.
func (t *Tree) askListing(ctx context.Context, f *folder, path string, w waiter) (answer, error) {
	f.mu.Lock()
	recent := t.recent(f)
	if !w.prefetch {
		recent.lookups++
	}
	refused := recent.refused
	f.mu.Unlock()
	if refused || t.opts.TTL == 0 {
		return answer{}, nil
	}
	_, name := Split(path)
	a, err := t.pager().lookUp(ctx, f, name, w)
	if errors.Is(err, ranges.ErrUnordered) {
		a, err = t.pager().lookUp(ctx, f, name, w)
	}
	if err != nil && t.noteRefusal(ctx, f, err) {
		return answer{}, nil
	}
	return a, err
}

// noteRefusal reports whether an error from listing a folder will come again, and then spares lookups the attempt.
func (t *Tree) noteRefusal(ctx context.Context, f *folder, err error) bool {
	if errors.Is(err, backing.ErrUnavailable) || errors.Is(err, errDeclined) || ctx.Err() != nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if errors.Is(err, ranges.ErrSparse) && f.listing.isComplete() {
		t.noteChange(f) // its names may have changed, and only a program that lists it can find out
	}
	t.recent(f).refused = !errors.Is(err, ranges.ErrUnordered)
	return true
}

func (t *Tree) statKey(path string) policy.Key { return digest.Of("stat", t.traits.ID, path) }

// stat asks the source for one path in a folder. The answer to a refresh is hot.
func (t *Tree) stat(ctx context.Context, f *folder, path string, w waiter) (answer, error) {
	key := t.statKey(path)
	_, name := Split(path)
	p, err := t.fetch(ctx, key, w, func(ctx context.Context, sent int64) (*Page, error) {
		e, err := t.opts.Source.Stat(ctx, path)
		e.Name = name
		entries := []backing.Entry{e}
		if errors.Is(err, syscall.ENOENT) {
			entries = nil
		} else if err != nil {
			return nil, err
		}
		p, old := newPage(entries), t.pages.peek(key)
		changed := old == nil || old.entries != p.entries
		f.mu.Lock() // until it is cached, or a Forget could come between the date and that
		p.key, p.fetched, p.hot = key, f.dateOf(sent), w == background
		f.lastStat.Store(max(sent, f.lastStat.Load()))
		t.putPage(p, changed || t.opts.TTL >= shortTTL, w.prefetch)
		f.mu.Unlock()
		if changed {
			t.opts.Changed(path)
		}
		return p, nil
	})
	return answerOn(p, name), err
}
