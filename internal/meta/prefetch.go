package meta

import (
	"math"
	"slices"
	"strings"
	"sync"
)

// The Prefetch methods fetch what a caller expects programs to want. None of
// them counts as a use, so what they fetch is not refreshed. With a TTL of 0
// nobody could use the answers, and they do nothing.

// Prefetch is List for such a caller. A name may be on two of its pages. It
// returns nil for any failure, and if MayPrefetch says no.
func (t *Tree) Prefetch(folder string, previous *Page) *Page {
	if t.opts.TTL == 0 {
		return nil
	}
	f := t.folder(folder)
	if previous == nil {
		t.awaitSubtree(f)
	}
	p, _ := t.next(t.ctx, f, previous, prefetcher)
	return p
}

// PrefetchNow fetches a folder's first page. Unlike Prefetch, it neither starts nor waits
// for the listing of a whole subtree (subtree.go): less latency, for more requests.
func (t *Tree) PrefetchNow(folder string) {
	if t.opts.TTL > 0 {
		_, _ = t.next(t.ctx, t.folder(folder), nil, prefetcher) // a program's own request will report a failure
	}
}

// IsListed reports whether a Prefetch of a folder's first page would send no
// request, as far as memory tells: the page is fresh, or on its way.
func (t *Tree) IsListed(folder string) bool {
	f := t.folders.peek(folder)
	if f == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.listing
	return l != nil && (t.isFresh(folder, l.table[0].fetched) || l.table[0].request != nil) || t.inFlight(f.key)
}

// PrefetchPath makes fresh all that the kernel's walk to a path would wait for,
// and returns the path's entry. The levels are asked for in parallel. It returns
// false if the path is missing, a request fails, or MayPrefetch says no.
func (t *Tree) PrefetchPath(path string) (Entry, bool) {
	if t.opts.TTL == 0 {
		return Entry{}, false
	}
	// The levels are the root and each longer prefix of the path.
	levels := []string{""}
	for i := 1; i <= len(path); i++ {
		if i == len(path) || path[i] == '/' {
			levels = append(levels, path[:i])
		}
	}
	answers := make([]answer, len(levels))
	var inFlight sync.WaitGroup
	for i, level := range levels {
		parent, _ := Split(level)
		f := t.folder(parent)
		a, fresh := t.recall(f, level)
		if !fresh || level != "" && t.isTimeDue(f) {
			inFlight.Go(func() { answers[i] = t.prefetchLevel(f, level) })
			continue
		}
		answers[i] = a
		if !a.found() {
			break
		}
	}
	if e, ok := t.Peek(path); ok {
		if own := t.timedFolder(path, e); own != nil && t.isTimeDue(own) {
			t.awaitSubtree(own)
			t.prefetchTime(own)
		}
	}
	inFlight.Wait()
	if slices.ContainsFunc(answers, func(a answer) bool { return !a.found() }) {
		return Entry{}, false
	}
	return answers[len(answers)-1].entry()
}

// prefetchLevel renews a folder's time and then a path in it, so that one request often serves both.
func (t *Tree) prefetchLevel(f *folder, path string) answer {
	if path != "" {
		t.awaitSubtree(f)
		t.prefetchTime(f)
	}
	a, fresh := t.recall(f, path)
	if !fresh {
		a, _ = t.resolve(t.ctx, f, path, a, prefetcher)
	}
	return a
}

// prefetchTime renews the listing that a folder's time is checked by, if that is due.
func (t *Tree) prefetchTime(f *folder) {
	if t.isTimeDue(f) {
		t.pager().prefetch(f, "", fewRanges, false)
		t.checkTime(t.ctx, f, prefetcher)
	}
}

// PrefetchPages asks for up to count more pages of a long folder, and does not
// block. Key ranges are taken from a name on, and while any that lookups needed
// before has expired, only those. A cursor-paged listing grows by count pages,
// after those that earlier calls asked for.
func (t *Tree) PrefetchPages(folder, name string, count int) {
	if t.opts.TTL == 0 || count <= 0 {
		return
	}
	folder, name = strings.Clone(folder), strings.Clone(name) // which may keep a page alive
	go func() {
		f := t.knownFolder(folder, true)
		if f == nil {
			return
		}
		f.mu.Lock()
		long := f.listing != nil && f.listing.table[0].next != ""
		revisit := slices.ContainsFunc(f.listing.descriptors(), func(d *descriptor) bool {
			return d.wanted && d.wasListed() && !t.isFresh(folder, d.fetched)
		})
		f.mu.Unlock()
		if long {
			t.pager().prefetch(f, name, min(count, math.MaxInt32), revisit)
		}
	}()
}

// LookupsPerPage is how many single lookups in a folder cost as much as one page
// of its listing. All folders of a source are fetched in the same way.
func (t *Tree) LookupsPerPage(folder string) int { return t.pager().lookupsPerPage() }
