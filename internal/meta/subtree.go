package meta

import (
	"errors"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
)

// A program that has entered two subfolders of a folder will probably enter
// more. So the whole subtree is listed without a delimiter, for as long as each
// request answers for several folders.
const (
	foldersPerRequest = 3
	// maxFolderEntries keeps a folder from a subtree within one page.
	maxFolderEntries, maxFolderBytes = 1000, 256 << 10
)

// A subtree is such a listing under way.
type subtree struct {
	moved chan struct{} // closed and replaced after each page; guarded by the Tree's lock
}

// noteUnlisted is told of each folder that is asked for for the first time.
func (t *Tree) noteUnlisted(f *folder) {
	if f.path == "" || t.opts.TTL == 0 || t.noSubtrees.Load() {
		return
	}
	path, _ := Split(f.path)
	parent := t.folder(path)
	parent.mu.Lock()
	lately := t.lately(parent)
	lately.unlisted++
	second := lately.unlisted == 2
	parent.mu.Unlock()
	if !second || t.countSubfolders(parent) < 2*foldersPerRequest {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.subtreeAbove(f.path) == nil {
		s := &subtree{moved: make(chan struct{})}
		t.subtrees[parent.path] = s
		go t.listSubtree(parent.path, s)
	}
}

// countSubfolders counts those on a folder's first page.
func (t *Tree) countSubfolders(f *folder) (count int) {
	for i, p := 0, t.cachedAfter(f, nil); p != nil && i < p.Len(); i++ {
		if p.Entry(i).IsFolder() {
			count++
		}
	}
	return count
}

// subtreeAbove returns a listing under way that may answer for a folder, or nil. The caller holds the Tree's lock.
func (t *Tree) subtreeAbove(path string) *subtree {
	for path != "" {
		if path, _ = Split(path); t.subtrees[path] != nil {
			return t.subtrees[path]
		}
	}
	return nil
}

// awaitSubtree lets a guess wait for a listing that may make its request needless.
func (t *Tree) awaitSubtree(f *folder) {
	for !t.IsListed(f.path) {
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
		if s.moved = make(chan struct{}); last {
			delete(t.subtrees, top)
		}
	}
	defer move(true)
	var g gatherer
	finished, cursor := 0, ""
	for pages := 0; pages < fewPages && finished >= pages*foldersPerRequest && t.opts.Guess(); pages++ {
		sent := t.now()
		// Programs are about to need it, so it is sent as if they were waiting.
		entries, next, err := t.lister.ListBelow(t.ctx, top, cursor)
		if err != nil {
			if errors.Is(err, ranges.ErrUnordered) {
				t.noSubtrees.Store(true)
			}
			return
		}
		for _, whole := range g.add(entries, sent, next == "") {
			t.enterWhole(Join(top, whole.path), whole)
			finished++
		}
		if cursor = next; next == "" {
			return
		}
		move(false)
	}
}

// enterWhole caches a folder's listing, unless a request of its own has the last word.
func (t *Tree) enterWhole(path string, whole gathered) {
	f, r := t.folder(path), newRequest()
	f.mu.Lock()
	l := f.rangesOf()
	s := l.slots[0]
	free := len(l.slots) == 1 && s.request == nil && !t.isFresh(path, s.fetched) && whole.sent > f.forgotten
	if free {
		s.request = r
	}
	f.mu.Unlock()
	if free {
		r.page = t.enterRange(f, r, &slot{}, newPage(whole.entries), whole.sent)
		close(r.done)
	}
}

// A gatherer sorts the entries of a subtree into their folders.
type gatherer struct {
	open []gathered // the folders above the latest entry, the outermost first
}

type gathered struct {
	path    string
	entries []backing.Entry
	bytes   int
	sent    int64 // the request that brought its start
}

func (g gathered) isSmall() bool {
	return len(g.entries) <= maxFolderEntries && g.bytes <= maxFolderBytes
}

// add takes a page, and returns the small folders that have ended.
func (g *gatherer) add(entries []backing.Entry, sent int64, last bool) (ended []gathered) {
	// leave ends the folders that do not hold a path.
	leave := func(path string) {
		for n := len(g.open); n > 0 && !strings.HasPrefix(path, g.open[n-1].path+"/"); n-- {
			if g.open[n-1].isSmall() {
				ended = append(ended, g.open[n-1])
			}
			g.open = g.open[:n-1]
		}
	}
	for _, e := range entries {
		path := e.Name
		if isFolder(&e) && slices.ContainsFunc(g.open, func(open gathered) bool { return open.path == path }) {
			continue
		}
		leave(path)
		if n := len(g.open); n > 0 && g.open[n-1].isSmall() {
			parent := &g.open[n-1]
			_, e.Name = Split(path)
			parent.entries, parent.bytes = append(parent.entries, e), parent.bytes+len(e.Name)+len(e.Version)+40
		}
		if isFolder(&e) {
			g.open = append(g.open, gathered{path: path, sent: sent})
		}
	}
	if last {
		leave("")
	}
	return ended
}
