package meta

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/internal/keyrange"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/policy"
)

// This file sends the requests for key ranges, and enters their answers in the table.

const (
	// probePage is how many names the first lookups in a gap ask for. A store
	// takes several times as long over a full page.
	probePage = 100
	// smallPage is asked for of a folder that had fewer names. That tells the
	// source to expect a quick reply, and to hedge sooner without one.
	smallPage = 250
)

// gap describes the i-th range for the splitter.
func (l *listing) gap(i int) keyrange.Gap {
	preceding := func(yield func(keyrange.Listed) bool) {
		for _, d := range slices.Backward(l.table[:i]) {
			if !d.isGap() && !yield(keyrange.Listed{From: d.from, To: d.next, Keys: d.count}) {
				return
			}
		}
	}
	d := l.table[i]
	return keyrange.Gap{From: d.from, To: d.next, Alphabet: d.alphabet, Preceding: preceding}
}

// split makes two gaps of the i-th range, if at is inside it. A request in flight stays with the first.
func (l *listing) split(i int, at string) bool {
	d := l.table[i]
	if !keyrange.Contains(d.from, d.next, at) || at == d.next {
		return false
	}
	rest := *d
	rest.from, rest.names, rest.request, rest.wanted = at, 0, nil, false
	d.next = at
	l.table = slices.Insert(l.table, i+1, &rest)
	return true
}

// splitAhead splits a few pages off the start of the i-th range, if the splitter agrees.
func (l *listing) splitAhead(i int) bool {
	at, ok := l.splitter.Split(l.gap(i))
	return ok && l.split(i, at)
}

// needsSplit reports whether a request from the start of the i-th range is
// unlikely to reach a key, after so many that have not.
func (l *listing) needsSplit(i int, key string, tries int) bool {
	d := l.table[i]
	return d.isGap() && len(l.table) > 1 && key != keyrange.After(d.from) && (tries > 1 || l.splitter.IsFar(l.gap(i), key))
}

// isInFlight reports whether requestKey would send nothing new.
func (byRange) isInFlight(f *folder, key string, tries int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.ranges()
	return l != nil && l.table.holding(key).request != nil && !l.needsSplit(l.table.at(key), key, tries)
}

// requestKey returns a request that is likely to reach a key. The caller holds the folder's lock.
func (t byRange) requestKey(f *folder, key string, tries int, prefetch bool) *request {
	l, limit := f.listing, 0
	i := l.table.at(key)
	if l.needsSplit(i, key, tries) && l.split(i, keyrange.Before(key)) {
		i++
		if t.recent(f).lookups <= 2 {
			limit = probePage
		}
	}
	return t.request(f, i, limit, prefetch)
}

// request returns the request for the i-th range, which it sends if need be. It
// takes in the following ranges that fit on the same page. The caller holds the folder's lock.
func (t byRange) request(f *folder, i, limit int, prefetch bool) *request {
	l := f.listing
	first := l.table[i]
	if first.request != nil {
		return first.request
	}
	r, from, count := newRequest(), first.from, first.count
	first.request = r
	for _, d := range l.table[i+1:] {
		count += d.count
		if first.isGap() || d.isGap() || d.request != nil || count >= l.splitter.PageSize {
			break
		}
		d.request = r
	}
	if len(l.table) == 1 && !first.isGap() && count < smallPage*7/8 {
		limit = smallPage
	}
	go t.run(r, func(ctx context.Context, sent int64) (*Page, error) {
		entries, end, err := t.lister.ListAfter(ctx, f.path, from, limit, r.shouldContinue)
		if limit == smallPage && end != "" { // the folder has grown, and is not to be split there
			entries, end, err = t.lister.ListAfter(ctx, f.path, from, 0, r.shouldContinue)
		}
		if errors.Is(err, ranges.ErrUnordered) {
			t.noRanges.Store(true)
		}
		d := &descriptor{from: from, next: strings.Clone(end), fetched: sent}
		p := newPage(entries)
		f.mu.Lock()
		first, last := l.release(r, from)
		if err != nil || first > last || l != f.listing { // it serves only those who wait for it
			f.mu.Unlock()
			if err != nil {
				return nil, err
			}
			return l.place(p, d, 0), nil
		}
		return t.enter(f, first, last, d, p, prefetch), nil
	})
	return r
}

// release ends a request, and returns the run of ranges from a bound on that
// still waited for it. Forget takes ranges out of the run, which may leave it empty.
func (l *listing) release(r *request, from string) (first, last int) {
	first = l.table.at(keyrange.After(from))
	last = first - 1
	for last+1 < len(l.table) && l.table[last+1].request == r {
		last++
	}
	for _, d := range l.table[first:] {
		if d.request == r {
			d.request = nil
		}
	}
	return first, last
}

// enter puts a new page in place of as much of the ranges from i to last as it
// covers. The caller holds the folder's lock, which this frees.
func (t byRange) enter(f *folder, i, last int, d *descriptor, reply *Page, prefetch bool) *Page {
	l, p := f.listing, reply
	wasGap, truncated, length := l.table[i].isGap(), d.next != "", len(l.table)
	if truncated {
		l.splitter.Observe(reply.names(), d.from == "")
	}
	if bound := l.table[last].next; bound != "" && (!truncated || d.next > bound) {
		d.next = bound
	} else if wasGap && truncated {
		l.splitter.Earn()
	}
	if d.from != "" || d.next != "" {
		if entries := reply.within(d.from, d.next); len(entries) < reply.Len() {
			p = packPage(entries)
		}
	}
	d.names, d.key = sumNames(p, d.from, d.next), l.table[i].key
	dropped, renamed := l.replace(i, d)
	if renamed {
		t.noteChange(f)
	}
	u := t.fill(f, d, p, prefetch)
	u.changed = u.changed || len(l.table) != length
	if u.changed {
		u.dropped = dropped
	}

	gapFollows := i+1 < len(l.table) && l.table[i+1].isGap()
	if gapFollows && truncated && reply.Len() > 0 {
		l.table[i+1].alphabet = keyrange.Infer(reply.names())
	}
	if wasGap {
		t.refillWindow(f)
	} else if gapFollows && l.table[i+1].wasListed() && !prefetch {
		t.request(f, i+1, 0, false) // the page has overflowed, and the rest of it is as much in use
	}
	placed := l.place(p, d, 0)
	t.commit(f, u)
	return placed
}

// replace puts d in place of what it covers from the i-th range on. It returns
// the keys of the pages there, and whether they are known to have other names.
func (l *listing) replace(i int, d *descriptor) (dropped []policy.Key, renamed bool) {
	var names uint64
	end := i
	for ; end < len(l.table) && (d.next == "" || l.table[end].from < d.next); end++ {
		old := l.table[end]
		d.wanted, d.usedAt, names = d.wanted || old.wanted, max(d.usedAt, old.usedAt), names+old.names
		if old.wasListed() {
			dropped = append(dropped, old.key)
		}
	}
	renamed = len(dropped) > 0 && names != d.names
	if rest := l.table[end-1]; rest.next != d.next {
		// The rest becomes a gap. It keeps its old page for an outage, and the sum of the names still to be found.
		rest.from, rest.count, rest.wanted = d.next, unknown, false
		if len(dropped) > 0 {
			rest.names = names - d.names
		}
		end, renamed = end-1, false
	}
	l.table = slices.Replace(l.table, i, end, d)
	return dropped, renamed
}
