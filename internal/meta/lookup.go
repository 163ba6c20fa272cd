package meta

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing"
)

// An answer is a name's place on a page, or with index -1 the page that shows it to be missing.
type answer struct {
	page  *Page // nil if nothing is known
	index int
}

// Lookup describes a path, and says how long the kernel may trust that. A
// missing name is syscall.ENOENT, and has a time too.
func (t *Tree) Lookup(ctx context.Context, path string) (Entry, time.Duration, error) {
	folder, _ := Split(path)
	a := t.known(path)
	if a.page == nil || t.left(folder, a.page) <= 0 {
		fresh, err := t.ask(ctx, path, a.page != nil)
		if err == nil {
			a = fresh
		} else if a.page == nil || !t.excuses(err) {
			return Entry{}, 0, err
		}
	}
	if a.index < 0 {
		return Entry{}, t.Left(folder, a.page), syscall.ENOENT
	}
	return a.page.Entry(a.index), t.Left(folder, a.page), nil
}

// known returns the newest that the cache knows of a path, however old.
func (t *Tree) known(path string) (a answer) {
	if path != "" {
		a = t.listed(Split(path))
	}
	if p := t.cached(t.statKey(path)); p != nil && (a.page == nil || p.fetched.After(a.page.fetched)) {
		return answer{p, p.Len() - 1}
	}
	return a
}

// Place returns where a name stands in its folder's cached listing, or nil. It never asks the source.
func (t *Tree) Place(folder, name string) (p *Page, index int) {
	if a := t.listed(folder, name); a.index >= 0 {
		return a.page, a.index
	}
	return nil, 0
}

func (t *Tree) listed(folder, name string) answer {
	first := t.cached(t.pageKey(folder, ""))
	if first == nil {
		return answer{}
	}
	if a := t.search(folder, first, name); a.page != nil {
		return a
	}
	if previous := t.cached(t.previousKey(folder)); previous != nil {
		if a := t.search(folder, previous, name); a.index >= 0 {
			return a
		}
	}
	return answer{}
}

// ask goes to the source for a path: for the first page of its folder if that
// is likely to answer this lookup and more, and otherwise for the name alone.
func (t *Tree) ask(ctx context.Context, path string, haveStale bool) (answer, error) {
	if folder, name := Split(path); path != "" && t.worthListing(folder) {
		r := t.listRequest(folder, nil)
		r.haveStale = haveStale
		first, err := t.fetch(ctx, r)
		switch {
		case err == nil:
			if i := first.search(name); i >= 0 || first.IsLast() {
				return answer{first, i}, nil
			}
		case errors.Is(err, backing.ErrUnavailable), ctx.Err() != nil:
			return answer{}, err
		default:
			t.folder(r.key).refuseListing()
		}
	}
	p, err := t.fetch(ctx, request{key: t.statKey(path), haveStale: haveStale, ask: func(ctx context.Context) (backing.Page, error) {
		e, err := t.opts.Source.Stat(ctx, path)
		if errors.Is(err, syscall.ENOENT) {
			return backing.Page{}, nil
		}
		_, e.Name = Split(path)
		return backing.Page{Entries: []backing.Entry{e}}, err
	}})
	if err != nil {
		return answer{}, err
	}
	return answer{p, p.Len() - 1}, nil
}

// worthListing counts a lookup that the cache could not answer. A long listing
// is never waited for; lookups pay for its pages, which are fetched in the
// background, so that it costs no more than they do.
func (t *Tree) worthListing(folder string) bool {
	if t.opts.TTL == 0 {
		return false
	}
	key := t.pageKey(folder, "")
	lookups, refused := t.folder(key).countLookup(max(t.opts.TTL, 10*time.Second))
	if refused {
		return false
	}
	lookupsPerPage, beforeFirstPage := 2, 0
	if t.traits.POSIX { // a page costs a call for each of its entries
		lookupsPerPage, beforeFirstPage = 16, 2
	}
	if first := t.cached(key); first == nil || first.IsLast() {
		return lookups > beforeFirstPage
	}
	if lookups >= 16 && lookups&(lookups-1) == 0 {
		go func() {
			p := t.Prefetch(folder, nil)
			for n := 1; n < lookups/lookupsPerPage && p != nil && !p.IsLast(); n++ {
				p = t.Prefetch(folder, p)
			}
		}()
	}
	return false
}
