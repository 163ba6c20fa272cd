// Package ranges is what a source may offer beside backing.Source if its store
// keeps names in order: listings that begin anywhere, so that many can be under
// way at once, and listings of a whole subtree.
package ranges

import (
	"context"
	"errors"
)

// ErrUnordered means that the store does not list as a Lister must. The caller
// then stops using that method, and has Source.List to fall back on.
var ErrUnordered = errors.New("the store does not list its keys in order")

// ErrSparse means that ListAfter was told not to go on through a run of deleted keys.
var ErrSparse = errors.New("the listing is passing over deleted keys")

// A Lister's calls retry and fail as a Source's do. E is backing.Entry, which
// cannot be named here because package backing imports this one.
type Lister[E any] interface {
	// ListAfter returns, in any order, the entries of a folder whose names lie
	// in (after, end] in the order of their bytes. after is any text without a
	// slash, and "" is the start. end is above after, or "" if no more follow.
	// It asks the store for at most limit keys, or with 0 for a full page.
	//
	// Stores disagree on whether a subfolder sorts as "name" or as "name/". It
	// must be returned from a range that holds one of the two, and may be
	// returned from others. A file of the same name may be returned as well.
	//
	// A versioned bucket sends one empty reply after another while it passes over
	// delete markers. From the second on, shouldContinue is asked whether to wait for more.
	// It may be nil, for yes.
	ListAfter(ctx context.Context, folder, after string, limit int, shouldContinue func() bool) (entries []E, end string, err error)

	// ListBelow returns a page of everything under a folder, at any depth, as
	// Source.List does for one level. A Name is a path relative to the folder.
	// Each subfolder comes before its contents, which follow without a break,
	// from one page to the next too. A subfolder may be repeated.
	//
	// Keys up to the relative path after are left out, so the subfolders above
	// that path may be incomplete. A short reply is then dropped altogether unless
	// the store is known to sort.
	ListBelow(ctx context.Context, folder, after, cursor string) (entries []E, next string, err error)
}
