package meta

import (
	"cmp"
	"context"
	"syscall"
)

// A View reads the tree for the commands that manage the cache, which have their
// own needs of freshness. It never puts a pinned version in place of the latest.
type View struct {
	tree   *Tree
	anyAge bool
	since  int64 // an earlier answer will do only in an outage
}

// Current trusts answers for the TTL, as programs do.
func (t *Tree) Current() View { return View{tree: t} }

// LastSeen trusts answers of any age, so it asks the source only for what is not cached.
func (t *Tree) LastSeen() View { return View{tree: t, anyAge: true} }

// Renewed trusts no answer from before this call, in lookups and under the folders given to BeginWalk.
func (t *Tree) Renewed() View { return View{tree: t, since: t.now()} }

// Lookup describes a path. A missing name is syscall.ENOENT.
func (v View) Lookup(ctx context.Context, path string) (e Entry, err error) {
	t, since := v.tree, v.since
	parent, _ := Split(path)
	f := t.folder(parent)
	a, fresh := t.recall(f, path)
	if !a.found() {
		since = max(since, t.now()-int64(*t.opts.NegativeTTL))
	}
	if !v.anyAge || a.page == nil {
		t.useFolder(parent)
		if !fresh || a.fetched < since {
			a, err = t.resolve(ctx, f, path, a, waiter{notBefore: since})
		}
		if err != nil {
			return Entry{}, err
		}
		t.usePage(a.page)
	}
	e, found := a.entry()
	if !found {
		return Entry{}, syscall.ENOENT
	}
	return e, nil
}

// BeginWalk is called before all of a folder is listed. What the view does not
// trust there expires at once, so that it can be fetched ahead and in bulk.
func (v View) BeginWalk(folder string) {
	if v.since != 0 && !v.tree.expiredEarly(folder, v.since-1) {
		v.tree.expireBefore(folder, v.since)
	}
}

// List is as in Tree.
func (v View) List(ctx context.Context, folder string, previous *Page) (*Page, error) {
	t := v.tree
	if v.anyAge {
		f := t.folder(folder)
		p := t.cachedAfter(f, previous)
		if previous == nil {
			p = cmp.Or(t.olderStart(f), p)
		}
		if p != nil {
			return t.pagerOf(p.ranged).forReader(f, previous, p), nil
		}
	}
	return t.List(ctx, folder, previous)
}

// Latest returns a listing's entry of a file or link, or what a single lookup has found there since.
func (t *Tree) Latest(path string, listed Entry) Entry {
	if listed.IsFolder() || !t.single(path).found() {
		return listed
	}
	if e, ok := t.Peek(path); ok && !e.IsFolder() {
		return e
	}
	return listed
}
