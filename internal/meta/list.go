package meta

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
)

// The read-ahead window begins at firstWindow pages, and grows by windowGrowth for each page that is read.
const firstWindow, windowGrowth = 8, 16

// A window is the part of a listing that is prefetched for the program that reads it.
type window struct {
	from    string // the reader's key
	pages   int
	movedAt int64
}

// List returns the page of a folder's listing that follows previous, which is
// nil for the first and must not be the last. A page may be empty.
func (t *Tree) List(ctx context.Context, folder string, previous *Page) (*Page, error) {
	f := t.useFolder(folder)
	p, err := t.read(ctx, f, previous, waiter{lists: true, miss: &miss{folder: folder, reported: previous != nil}})
	if err != nil {
		return nil, err
	}
	return t.pagerOf(p.ranged).forReader(f, previous, p), nil
}

// read is next for a program: it counts as a use, and reads ahead.
func (t *Tree) read(ctx context.Context, f *folder, previous *Page, w waiter) (*Page, error) {
	f.mu.Lock()
	f.window = window{keyAfter(previous), t.windowAfter(f, previous), t.now()}
	t.pagerAfter(previous).beforeRead(f)
	f.mu.Unlock()

	p, err := t.next(ctx, f, previous, w)
	if err != nil {
		return nil, err
	}
	t.usePage(p)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lastRead = t.now()
	t.pagerOf(p.ranged).afterRead(f, p)
	return p, nil
}

// windowAfter returns how many pages to read ahead: no more than the program,
// at its pace, will reach in half a TTL. The caller holds the folder's lock.
func (t *Tree) windowAfter(f *folder, previous *Page) int {
	switch {
	case t.opts.TTL == 0:
		return 0
	case previous == nil:
		return min(firstWindow, max(t.perMount(t.limits.window), 1))
	}
	pages := min(firstWindow+windowGrowth*(previous.number+1), max(t.perMount(t.limits.window), 1))
	if pause := time.Duration(t.now() - f.lastRead); pause > 0 {
		return int(min(int64(pages), int64(t.opts.TTL/2/pause)))
	}
	return pages
}

// noteRead is useUnit for a program that lists. It may come late to a page that
// was read ahead, so the first read schedules no refresh.
func (t *Tree) noteRead(f *folder, d *descriptor) {
	if d.usedAt != 0 {
		t.useUnit(f, f.listing, d)
	}
	d.usedAt = d.fetched
}

// next returns the page that follows previous as it is stored: from the cache if
// it is fresh, else from the source, and in an outage from the cache at any age.
func (t *Tree) next(ctx context.Context, f *folder, previous *Page, w waiter) (*Page, error) {
	old := t.cachedAfter(f, previous)
	fresh := old != nil && t.isFresh(f.path, old.fetched)
	if previous == nil {
		// A first page is no use if the source can no longer list the rest in the same way, or not at all.
		fresh = fresh && (old.IsLast() || !old.ranged || !t.noRanges.Load())
		if silent := t.isSilent(); silent || !fresh {
			complete := t.olderStart(f)
			if complete != nil && silent && !w.prefetch && t.mayServeStale(backing.ErrUnavailable) {
				return complete, nil
			}
			if !fresh {
				old = cmp.Or(complete, old)
			}
		}
	}
	if fresh {
		return old, nil
	}
	w.haveStale = old != nil && !w.prefetch
	p, err := t.pagerAfter(previous).fetchAfter(ctx, f, previous, w)
	if previous == nil && errors.Is(err, ranges.ErrUnordered) {
		p, err = t.pager().fetchAfter(ctx, f, nil, w)
	}
	if w.haveStale && t.mayServeStale(err) {
		return old, nil
	}
	return p, err
}

// olderStart returns the first page of a complete listing that an unfinished one is replacing, or nil.
func (t *Tree) olderStart(f *folder) *Page {
	f.mu.Lock()
	older := f.older
	if !older.isComplete() {
		older = nil
	}
	f.mu.Unlock()
	return t.cachedPage(f, older, 0)
}

// cachedAfter returns the page that follows previous, of any age, or nil.
func (t *Tree) cachedAfter(f *folder, previous *Page) *Page {
	if previous != nil {
		return t.pagerAfter(previous).cachedAfter(f, previous)
	}
	f.mu.Lock()
	current, older := f.listing, f.older
	f.mu.Unlock()
	if p := t.cachedPage(f, current, 0); p != nil {
		return p
	}
	return t.cachedPage(f, older, 0)
}

// cachedPage returns the i-th page of a listing, or nil. The listing may be nil or shorter.
func (t *Tree) cachedPage(f *folder, l *listing, i int) *Page {
	f.mu.Lock()
	if i >= len(l.descriptors()) {
		f.mu.Unlock()
		return nil
	}
	d := *l.table[i]
	f.mu.Unlock()
	return l.place(t.pageOf(&d), &d, i)
}

// Each calls visit for each entry of a folder until it returns an error.
func (t *Tree) Each(ctx context.Context, folder string, visit func(Entry) error) (err error) {
	for p := (*Page)(nil); p == nil || !p.IsLast(); {
		p, err = t.List(ctx, folder, p)
		if err != nil {
			return err
		}
		for i := range p.Len() {
			if err := visit(p.Entry(i)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Cached yields the pages of a folder that memory or flash has, of any age, and
// never asks the source. There may be gaps between them, and a name may be on two.
func (t *Tree) Cached(folder string) iter.Seq[*Page] {
	return func(yield func(*Page) bool) {
		f := t.folder(folder)
		var copies []descriptor
		f.mu.Lock()
		l := f.listing
		if f.older.isComplete() {
			l = f.older
		}
		for _, d := range l.descriptors() {
			copies = append(copies, *d)
		}
		f.mu.Unlock()
		for i, d := range copies {
			if p := l.place(t.pageOf(&d), &d, i); p != nil && !yield(p) {
				return
			}
		}
	}
}

// Whole returns a folder's listing if it is one page, fresh and in memory, and
// otherwise nil. It is for a program that lists the folder.
func (t *Tree) Whole(folder string) *Page {
	if t.folders.peek(folder) == nil {
		return nil
	}
	f := t.useFolder(folder)
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.listing
	if l == nil || l.table[0].next != "" || !t.isFresh(folder, l.table[0].fetched) {
		return nil
	}
	p := l.place(t.pageInMemory(l.table[0]), l.table[0], 0)
	if p != nil {
		t.usePage(p)
		t.useUnit(f, l, l.table[0])
	}
	return p
}
