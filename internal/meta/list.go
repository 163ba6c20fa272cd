package meta

import (
	"context"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/policy"
)

// List returns the page of a folder's listing that follows previous, which is
// nil for the first and must not be the last.
func (t *Tree) List(ctx context.Context, folder string, previous *Page) (*Page, error) {
	r := t.listRequest(folder, previous)
	old := t.cached(r.key)
	if t.serves(folder, old, r) {
		return old, nil
	}
	r.haveStale = old != nil
	p, err := t.fetch(ctx, r)
	if old != nil && t.excuses(err) {
		return old, nil
	}
	return p, err
}

// serves reports whether a cached page answers a request. A cursor may be a mere
// position, so a page follows only pages of its own listing.
func (t *Tree) serves(folder string, p *Page, r request) bool {
	return p != nil && t.left(folder, p) > 0 && (r.chain == 0 || r.chain == p.chain)
}

func (t *Tree) listRequest(folder string, previous *Page) request {
	var r request
	cursor := ""
	if previous != nil {
		cursor, r.chain = previous.next, previous.chain
	}
	r.key = t.pageKey(folder, cursor)
	r.ask = func(ctx context.Context) (backing.Page, error) {
		page, err := t.opts.Source.List(ctx, folder, cursor)
		if err == nil && previous == nil {
			t.retire(folder, page.Next)
		}
		return page, err
	}
	return r
}

// retire is called before a folder's first page is replaced. The new listing
// may never be finished, so a complete old one stays within reach for outages.
func (t *Tree) retire(folder, next string) {
	old := t.cached(t.pageKey(folder, ""))
	switch {
	case old == nil || old.IsLast() || old.next == next:
	case next == "":
		t.discard(t.previousKey(folder))
	case t.indexOf(folder, old).next == "":
		previous := *old
		previous.key = t.previousKey(folder)
		t.put(&previous)
	}
}

// Prefetch is List for a caller that is guessing what will be wanted. It returns nil for any failure.
func (t *Tree) Prefetch(folder string, previous *Page) *Page {
	if t.opts.TTL == 0 {
		return nil // nobody could use the answer
	}
	p, _ := t.List(t.ctx, folder, previous)
	return p
}

// Each calls visit for each entry of a folder until it returns an error.
func (t *Tree) Each(ctx context.Context, folder string, visit func(Entry) error) (err error) {
	for p := (*Page)(nil); p == nil || !p.IsLast(); {
		if p, err = t.List(ctx, folder, p); err != nil {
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

// fresh returns a folder's page if it is in memory and within the TTL, and otherwise nil.
func (t *Tree) fresh(folder string, key policy.Key) *Page {
	if p := t.pages.Get(key); p != nil && t.left(folder, p) > 0 {
		return p
	}
	return nil
}

// Whole returns a folder's listing if it is one page, fresh and in memory, and otherwise nil.
func (t *Tree) Whole(folder string) *Page {
	if p := t.fresh(folder, t.pageKey(folder, "")); p != nil && p.IsLast() {
		return p
	}
	return nil
}

// IsListed reports whether a Prefetch of a folder's first page would be idle:
// the page is fresh in memory, or on its way.
func (t *Tree) IsListed(folder string) bool {
	key := t.pageKey(folder, "")
	_, asked := t.asked.Load(key)
	return asked || t.fresh(folder, key) != nil
}
