package meta

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/emberfs/emberfs/internal/keyrange"
	"github.com/emberfs/emberfs/internal/ranges"
)

// byRange is the pager for a store that sorts its keys. The table covers the
// whole key space, and each range is fetched and expires on its own.
type byRange struct{ *Tree }

// ranges returns a folder's listing if that is by key ranges, or nil. The caller holds the folder's lock.
func (f *folder) ranges() *listing {
	if f.listing == nil || !f.listing.ranged {
		return nil
	}
	return f.listing
}

// beginRanges is ranges, but begins such a listing if there is none.
func (f *folder) beginRanges() *listing {
	if f.ranges() == nil {
		gap := &descriptor{count: unknown}
		if f.listing != nil {
			gap.usedAt = f.listing.table[0].usedAt
		}
		f.begin(&listing{ranged: true, table: table{gap}}) // flash evicts a dropped listing's pages in time
	}
	return f.listing
}

func (byRange) units(l *listing) table { return l.table }

func (byRange) lookupsPerPage() int { return 1 }

// endsWithin reports whether a bound separates a name from the key that it would have as a subfolder.
func endsWithin(bound, name string) bool {
	rest, isPrefix := strings.CutPrefix(bound, name)
	return isPrefix && rest < "/"
}

// combine joins the answers of the ranges that hold a name's two keys. A subfolder hides a file.
func combine(asFile, asFolder answer) answer {
	switch {
	case asFile.isFolder():
		return asFile
	case asFolder.page == nil || asFolder.isFolder():
		return asFolder
	}
	asFile.fetched, asFile.hot = min(asFile.fetched, asFolder.fetched), asFile.hot && asFolder.hot
	return asFile
}

// rangesOf returns the range that holds a name, and a second if its key as a subfolder lies in another.
func (l *listing) rangesOf(name string) (both [2]*descriptor) {
	both[0] = l.table.holding(name)
	if endsWithin(both[0].next, name) {
		both[1] = l.table.holding(name + "/")
	}
	return both
}

func (t byRange) search(f *folder, l *listing, name string) answer {
	f.mu.Lock()
	both := l.rangesOf(name)
	f.mu.Unlock()
	a := t.answerIn(f, both[0], name)
	if a.page != nil && both[1] != nil {
		joint := combine(a, t.answerIn(f, both[1], name))
		// Without the second range, an expired file is still better in an outage than no answer.
		if joint.page != nil || !a.found() || t.isFresh(f.path, a.fetched) {
			a = joint
		}
	}
	if a.page != nil {
		a.listing, a.restsOn = l, both
	}
	return a
}

func (t byRange) lookUp(ctx context.Context, f *folder, name string, w waiter) (answer, error) {
	p, err := t.page(ctx, f, name, w)
	if err != nil {
		return answer{}, err
	}
	a := answerOn(p, name)
	if endsWithin(p.next, name) {
		second, err := t.page(ctx, f, name+"/", w)
		if err != nil {
			return answer{}, err
		}
		a = combine(a, answerOn(second, name))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if l := f.ranges(); l != nil && !w.prefetch {
		t.noteLookup(f, answer{listing: l, restsOn: l.rangesOf(name)}, name)
	}
	return a, nil
}

func (t byRange) noteLookup(f *folder, a answer, _ string) {
	for _, d := range a.restsOn {
		if d == nil {
			continue
		}
		if !d.wanted && d.wasListed() && len(a.listing.table) > 1 {
			t.saveFlags(f)
		}
		d.wanted = true
		t.useUnit(f, a.listing, d)
	}
}

// cachedAt returns the page that holds a key, of any age, or nil.
func (t byRange) cachedAt(f *folder, key string) *Page {
	f.mu.Lock()
	l := f.ranges()
	if l == nil && f.older != nil && f.older.ranged {
		l = f.older
	}
	if l == nil {
		f.mu.Unlock()
		return nil
	}
	d := *l.table.holding(key)
	f.mu.Unlock()
	return l.place(t.pageOf(&d), &d, 0)
}

// page returns a fresh page that holds a key.
func (t byRange) page(ctx context.Context, f *folder, key string, w waiter) (*Page, error) {
	earliest := t.earliestUsable(w)
	usable := func(fetched int64) bool { return t.isFresh(f.path, fetched) && fetched >= w.notBefore }
	for tries := 0; ; tries++ {
		if p := t.cachedAt(f, key); p != nil && usable(p.fetched) {
			return p, nil
		}
		if w.prefetch && !t.isInFlight(f, key, tries) && !t.opts.MayPrefetch() {
			return nil, errDeclined
		}
		if tries == 0 && !w.background && !t.IsListed(f.path) { // prefetches do this in awaitSubtree
			t.noteListing(f.path)
		}
		f.mu.Lock()
		l := f.beginRanges()
		if d := l.table.holding(key); usable(d.fetched) {
			if p := l.place(t.pageInMemory(d), d, 0); p != nil { // it has just arrived
				f.mu.Unlock()
				return p, nil
			}
		}
		r := t.requestKey(f, key, tries, w.prefetch)
		f.mu.Unlock()
		p, err := t.await(ctx, r, w)
		switch {
		case w.lists && errors.Is(err, ranges.ErrSparse): // it gave up just before this call came to wait
		case err != nil:
			return nil, err
		case !keyrange.Contains(p.from, p.next, key):
		case p.fetched >= earliest:
			return p, nil
		default: // that request was sent too long before this call, and the next cannot be
			earliest = 0
		}
	}
}

func (t byRange) cachedAfter(f *folder, previous *Page) *Page {
	return numbered(t.cachedAt(f, keyAfter(previous)), previous)
}

func (t byRange) fetchAfter(ctx context.Context, f *folder, previous *Page, w waiter) (*Page, error) {
	if t.lister == nil { // an earlier process listed by range
		return nil, ranges.ErrUnordered
	}
	p, err := t.page(ctx, f, keyAfter(previous), w)
	return numbered(p, previous), err
}

func keyAfter(previous *Page) string {
	if previous == nil {
		return keyrange.After("")
	}
	return keyrange.After(previous.next)
}

func numbered(p, previous *Page) *Page {
	if p == nil || previous == nil {
		return p
	}
	own := *p // others may have waited for the same request
	own.number = previous.number + 1
	return &own
}

// forReader holds back a name that could still turn up as a subfolder, until that is known.
func (t byRange) forReader(_ *folder, previous, p *Page) *Page {
	if previous == nil && p.IsLast() {
		return p
	}
	from, generation := "", t.now() // ranges change one by one, so no two readings count as the same
	var entries, held []Entry
	if previous != nil {
		from, generation, entries = previous.next, previous.generation, slices.Clone(previous.held)
	}
	entries = append(entries, p.within(from, p.next)...)
	slices.SortStableFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name(), b.Name()) })
	page := packPage(slices.DeleteFunc(entries, func(e Entry) bool {
		undecided := endsWithin(p.next, e.Name())
		if undecided {
			held = append(held, e.Clone())
		}
		return undecided
	}))
	page.ranged, page.generation, page.number, page.held = true, generation, p.number, held
	page.from, page.next, page.fetched, page.heldSince, page.hot = from, p.next, p.fetched, p.fetched, p.hot
	if previous != nil && len(previous.held) > 0 { // a held name is as old as the page that it came from
		page.fetched = min(p.fetched, previous.heldSince)
		if len(held) > 0 && held[0] == previous.held[0] {
			page.heldSince = page.fetched
		}
	}
	return page
}

func (t byRange) beforeRead(f *folder) { t.fillWindow(f, false) }

func (t byRange) afterRead(f *folder, p *Page) {
	if l := f.ranges(); l != nil {
		t.noteRead(f, l.table.holding(keyrange.After(p.from)))
	}
}

// fillWindow requests the ranges in a folder's read-ahead window. The caller holds the folder's lock.
func (t byRange) fillWindow(f *folder, gapsOnly bool) {
	l, window := f.ranges(), f.window
	if l == nil || len(l.table) == 1 || t.noRanges.Load() {
		return
	}
	for i, pages := l.table.at(window.from), 0; i < len(l.table) && pages < window.pages; i, pages = i+1, pages+1 {
		d := l.table[i]
		if gapsOnly && !d.isGap() || t.isFresh(f.path, d.fetched) {
			continue
		}
		if d.isGap() {
			pages += keyrange.PagesPerSplit - 1
			if pages+1 < window.pages {
				l.splitAhead(i)
			}
		}
		t.request(f, i, 0, false).hasLister.Store(true)
	}
}

// refillWindow goes on with the gaps when a page of one has arrived, unless the
// reader has stopped. The caller holds the folder's lock.
func (t byRange) refillWindow(f *folder) {
	if time.Duration(t.now()-f.window.movedAt) < min(t.opts.TTL, StaleAfter) {
		t.fillWindow(f, true)
	}
}

func (t byRange) renew(f *folder, key string) {
	f.mu.Lock()
	r := t.request(f, f.beginRanges().table.at(key), 0, false)
	f.mu.Unlock()
	<-r.done
}

// spotCheck asks, once in a TTL, for the range that expired first and for the last, where new names tend to appear.
func (t byRange) spotCheck(f *folder) {
	all, recent := f.listing.table, t.recent(f)
	if recent.spotChecked || t.noRanges.Load() {
		return
	}
	oldest := all.oldest()
	for _, i := range []int{slices.IndexFunc(all, func(d *descriptor) bool { return d.fetched == oldest }), len(all) - 1} {
		if !t.isFresh(f.path, all[i].fetched) {
			recent.spotChecked = true
			t.request(f, i, 0, false)
		}
	}
}

// prefetch wraps round at the end of the folder, and does not wait for the answers.
func (t byRange) prefetch(f *folder, key string, count int, wantedOnly bool) {
	passed := 0
	// next finds a range that is due, and reports whether there is one.
	next := func(send bool) bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		l := f.beginRanges()
		for start := l.table.at(key); passed < len(l.table); passed++ {
			i := (start + passed) % len(l.table)
			switch d := l.table[i]; {
			case wantedOnly && !d.wanted, t.isFresh(f.path, d.fetched):
				continue
			case d.request == nil:
			case d.isGap() && l.splitAhead(i):
				i++
			default:
				continue
			}
			if send {
				t.request(f, i, 0, true)
			}
			return true
		}
		return false
	}
	for ; count > 0 && next(false) && t.opts.MayPrefetch(); count-- {
		next(true)
	}
}
