package prefetch

import (
	"cmp"
	"context"
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

// foldersAhead is how many subfolders of a folder are listed before a walk gets to them.
const foldersAhead = 16

// An order is how a program goes through a folder.
type order struct {
	byInode    bool // as cp -r does; otherwise as listed, which is by name
	filesFirst bool // it enters the subfolders only after it has read the files
}

// arrange returns a page's entries in the order.
func (o order) arrange(folder string, page *meta.Page) []meta.Entry {
	type ranked struct {
		entry meta.Entry
		group int
		inode uint64
	}
	all := make([]ranked, page.Len())
	for i := range all {
		e := page.Entry(i)
		all[i].entry = e
		if o.filesFirst && e.IsFolder() {
			all[i].group = 1
		}
		if o.byInode {
			all[i].inode = meta.InodeNumber(folder, new(e.Unpack()))
		}
	}
	if o != (order{}) {
		slices.SortStableFunc(all, func(a, b ranked) int { return cmp.Or(a.group-b.group, cmp.Compare(a.inode, b.inode)) })
	}
	entries := make([]meta.Entry, len(all))
	for i := range all {
		entries[i] = all[i].entry
	}
	return entries
}

// A pendingPage waits for a page of a listing that has been asked for.
type pendingPage func() (*meta.Page, error)

// A walker goes through a tree depth first, with the next folders being listed
// meanwhile. It follows no link. Its methods return false once a callback has.
type walker struct {
	order order
	flat  bool // it leaves out subfolders

	// list asks for the page after previous, or with nil for the first.
	list func(folder string, previous *meta.Page) pendingPage
	// enter, if set, is called before each page of a folder is waited for.
	enter func(folder string, e meta.Entry) bool
	// visit is called for each entry, a folder after its contents. With an error, the folder could not be listed.
	visit func(path string, e meta.Entry, err error) bool
}

// folder visits a folder from the given page on, and then the folder itself.
func (w *walker) folder(path string, e meta.Entry, next pendingPage) bool {
	for {
		if w.enter != nil && !w.enter(path, e) {
			return false
		}
		page, err := next()
		if err == nil && !w.entries(path, w.order.arrange(path, page)) {
			return false
		}
		if err != nil || page.IsLast() {
			return w.visit(path, e, err)
		}
		next = w.list(path, page)
	}
}

// after visits what follows a name in its folder, given the page that has the name.
func (w *walker) after(folder, name string, page *meta.Page) bool {
	entries := w.order.arrange(folder, page)
	at := slices.IndexFunc(entries, func(e meta.Entry) bool { return e.Name() == name })
	return w.entries(folder, entries[at+1:]) && (page.IsLast() || w.folder(folder, meta.Entry{}, w.list(folder, page)))
}

func (w *walker) entries(folder string, entries []meta.Entry) bool {
	var listings []pendingPage // of the next subfolders
	unlisted := entries
	for _, e := range entries {
		for ; !w.flat && len(unlisted) > 0 && len(listings) < foldersAhead; unlisted = unlisted[1:] {
			if unlisted[0].IsFolder() {
				listings = append(listings, w.list(meta.Join(folder, unlisted[0].Name()), nil))
			}
		}
		path, going := meta.Join(folder, e.Name()), true
		switch {
		case !e.IsFolder():
			going = w.visit(path, e, nil)
		case !w.flat:
			going = w.folder(path, e, listings[0])
			listings = listings[1:]
		}
		if !going {
			return false
		}
	}
	return true
}

// Walk calls visit for the entry at a path and all under it, a folder after its
// contents, until visit returns an error or ctx ends. If visit is given an error,
// that folder could not be listed, and returning nil goes on.
func Walk(ctx context.Context, view meta.View, path string, e meta.Entry, visit func(path string, e meta.Entry, err error) error) (stopped error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w := &walker{
		list: func(folder string, previous *meta.Page) pendingPage {
			var page *meta.Page
			failure := make(chan error, 1)
			go func() {
				var err error
				page, err = view.List(ctx, folder, previous)
				failure <- err
			}()
			return func() (*meta.Page, error) {
				err := <-failure
				return page, err
			}
		},
		visit: func(path string, e meta.Entry, err error) bool {
			if stopped = ctx.Err(); stopped == nil {
				stopped = visit(path, e, err)
			}
			return stopped == nil
		},
	}
	if e.IsFolder() {
		view.BeginWalk(path)
		w.folder(path, e, w.list(path, nil))
	} else {
		w.visit(path, e, nil)
	}
	return stopped
}
