package meta

import (
	"errors"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/internal/urgency"
)

// A subtree is listed without a delimiter, for as long as each request completes
// several folders. Only the folders above the latest entry are held meanwhile.

const (
	// foldersPerRequest is how many it must complete, since a store takes several times as long over a full page.
	foldersPerRequest = 3
	// maxFolderEntries keeps a folder from a subtree within one page.
	maxFolderEntries, maxFolderBytes = fullPage, 256 << 10
)

// A subtree is such a listing in flight.
type subtree struct {
	moved chan struct{} // closed and replaced after each page; guarded by the Tree's lock
}

// startSubtree begins to list the small folders under a folder, at any depth, many
// in each request. It returns false if the source cannot, or such a listing is in
// flight at or above the folder.
func (t *Tree) startSubtree(folder string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.noSubtrees.Load() || t.subtrees[folder] != nil || t.subtreeAbove(folder) != nil {
		return false
	}
	s := &subtree{moved: make(chan struct{})}
	t.subtrees[folder] = s
	go t.listSubtree(folder, s)
	return true
}

// subtreeAbove returns a listing in flight that may answer for a folder, or nil. The caller holds the Tree's lock.
func (t *Tree) subtreeAbove(path string) *subtree {
	for path != "" {
		path, _ = Split(path)
		if s := t.subtrees[path]; s != nil {
			return s
		}
	}
	return nil
}

// awaitSubtree lets a prefetch wait for a listing that may make its request
// needless. That listing may be of any length, so it waits for a few pages at most.
func (t *Tree) awaitSubtree(f *folder) {
	if !t.IsListed(f.path) {
		t.noteListing(f.path)
	}
	for pages := 0; pages < fewPages && !t.IsListed(f.path); pages++ {
		t.mu.Lock()
		s := t.subtreeAbove(f.path)
		if s == nil {
			t.mu.Unlock()
			return
		}
		moved := s.moved
		t.mu.Unlock()
		<-moved
	}
}

func (t *Tree) listSubtree(top string, s *subtree) {
	move := func(last bool) {
		t.mu.Lock()
		defer t.mu.Unlock()
		close(s.moved)
		s.moved = make(chan struct{})
		if last {
			delete(t.subtrees, top)
		}
	}
	defer move(true)
	var c collector
	entered := 0 // bytes
	// The credit is capped, or many tiny folders would pay for all the pages of a huge one.
	for credit, cursor := 0, ""; credit >= 0 && t.ctx.Err() == nil && t.opts.MayPrefetch(); {
		ended, next, err := t.listBelow(top, cursor, &c)
		if err != nil {
			return
		}
		for _, whole := range ended {
			f := t.folder(Join(top, whole.path))
			fresh, unused := t.freshAndUnused(f)
			if !fresh {
				entered += t.enterWhole(f, whole)
			}
			if !fresh && !unused { // it gains nothing to list what is known, or expired unread
				credit++
			}
		}
		// Beyond the spare room, it would evict its own start.
		if next == "" || entered > t.folders.spare() && t.opts.Flash.Free() == 0 {
			return
		}
		credit, cursor = min(credit-foldersPerRequest, 2*foldersPerRequest), next
		move(false)
	}
}

// listBelow fetches a page of a subtree in the background, and returns the small folders that it ends.
func (t *Tree) listBelow(top, cursor string, c *collector) (ended []collected, next string, err error) {
	select {
	case t.background <- struct{}{}:
		defer func() { <-t.background }()
	case <-t.ctx.Done():
		return nil, "", t.ctx.Err()
	}
	sent := t.now()
	entries, next, err := t.lister.ListBelow(urgency.With(t.ctx, nil), top, c.after, cursor)
	if errors.Is(err, ranges.ErrUnordered) {
		t.noSubtrees.Store(true)
	}
	if err != nil {
		return nil, "", err
	}
	return c.add(entries, sent, next == ""), next, nil
}

// freshAndUnused reports whether all of a folder's listing is fresh, and whether it has one that no program has used.
func (t *Tree) freshAndUnused(f *folder) (fresh, unused bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.listing.isComplete() && t.isFresh(f.path, f.listing.table.oldest()), f.listing != nil && !f.used
}

// enterWhole caches a folder's listing, unless something newer is known or in
// flight. It returns the memory that this took.
func (t *Tree) enterWhole(f *folder, whole collected) int {
	t.writes.makeRoom()
	f.mu.Lock()
	newer := func(d *descriptor) bool { return d.request != nil || d.fetched > whole.sent }
	// No request holds this folder, so a Forget may have been evicted with it. Any Forget counts.
	if whole.sent <= t.lastForget.Load() || slices.ContainsFunc(f.listing.descriptors(), newer) {
		f.mu.Unlock()
		return 0
	}
	last := len(f.beginRanges().table) - 1
	byRange{t}.enter(f, 0, last, &descriptor{fetched: whole.sent}, newPage(whole.entries), true)
	return int(f.weight.Load())
}

// A collector sorts the entries of a subtree into their folders.
type collector struct {
	after  string      // where the listing begins, or ""
	latest string      // the path of the latest entry
	open   []collected // the folders above the latest entry, the outermost first
}

type collected struct {
	path    string
	entries []backing.Entry
	bytes   int
	sent    int64 // the request that brought its start
}

func (c collected) isSmall() bool {
	return len(c.entries) <= maxFolderEntries && c.bytes <= maxFolderBytes
}

// add takes a page, and returns the small folders that have ended, except those whose start it has not seen.
func (c *collector) add(entries []backing.Entry, sent int64, last bool) (ended []collected) {
	// leave ends the folders that do not hold a path.
	leave := func(path string) {
		for n := len(c.open); n > 0 && !strings.HasPrefix(path, c.open[n-1].path+"/"); n-- {
			if c.open[n-1].isSmall() && !strings.HasPrefix(c.after, c.open[n-1].path+"/") {
				ended = append(ended, c.open[n-1])
			}
			c.open = c.open[:n-1]
		}
	}
	for _, e := range entries {
		path := e.Name
		c.latest = path
		if isFolder(&e) && slices.ContainsFunc(c.open, func(open collected) bool { return open.path == path }) {
			continue
		}
		leave(path)
		if n := len(c.open); n > 0 && c.open[n-1].isSmall() {
			parent := &c.open[n-1]
			_, e.Name = Split(path)
			parent.entries, parent.bytes = append(parent.entries, e), parent.bytes+len(e.Name)+len(e.Version)+40
		}
		if isFolder(&e) {
			c.open = append(c.open, collected{path: path, sent: sent})
		}
	}
	if last {
		leave("")
	}
	return ended
}
