// Package lookahead hides the round trips of reading many small files. It lists
// the folders ahead of a program that walks a tree, and fetches the files ahead
// of one that reads them in turn. It acts only on such evidence, and gives up
// when its guesses go unused, because requests cost money.
package lookahead

import (
	"strings"
	"sync"
	"time"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/internal/lru"
	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// pause is the silence that ends a walk.
	pause = 2 * time.Second
	// foldersAhead is how many subfolders, and how many later siblings, are listed ahead.
	foldersAhead = 16
	maxListings  = 64 // in flight
)

// A Scout watches one mount. It is safe for concurrent use, and its goroutines
// end by themselves soon after the program that they serve.
type Scout struct {
	tree     *meta.Tree
	cache    *blockcache.Cache
	listings chan struct{}
	listed   *lru.Map[string, int] // by a program: the number of the tour

	mu         sync.Mutex // guards the rest, and all walks
	lastSeen   time.Time
	tour       int  // counts the spells of activity
	descents   int  // listings in this tour of folders whose parent was listed too
	deepest    int  // of those folders
	filesFirst bool // the program reads a folder's files before it enters its subfolders

	recent    [32]string // the latest small files read
	reads     int
	streak    int  // reads in a row that skipped nothing, across folders
	endOfList bool // the latest was the last file in its folder
	guesses   map[string]*guess
	walks     int
}

// New returns a Scout.
func New(tree *meta.Tree, cache *blockcache.Cache) *Scout {
	return &Scout{
		tree: tree, cache: cache, tour: 1, listings: make(chan struct{}, maxListings),
		listed: lru.New[string, int](1 << 20), guesses: map[string]*guess{},
	}
}

// active notes that a program is at work. The caller holds mu.
func (s *Scout) active() {
	if time.Since(s.lastSeen) > pause {
		s.tour, s.descents, s.deepest, s.streak = s.tour+1, 0, 0, 0
	}
	s.lastSeen = time.Now()
}

// walking reports whether a program is walking a tree. The caller holds mu.
func (s *Scout) walking() bool { return s.descents >= 2 }

// inTour reports whether the program has listed a folder. The caller holds mu.
func (s *Scout) inTour(folder string) bool { return s.listed.Get(folder) == s.tour }

func depth(folder string) int { return strings.Count(folder, "/") + 1 }

// Listed is told of the first page of each folder that a program lists.
func (s *Scout) Listed(folder string, first *meta.Page) {
	parent, name := meta.Split(folder)
	s.mu.Lock()
	s.active()
	descent := folder != "" && s.inTour(parent) && !s.inTour(folder)
	s.listed.Set(strings.Clone(folder), s.tour, 128+len(folder))
	if descent {
		s.descents, s.deepest = s.descents+1, max(s.deepest, depth(folder))
	}
	walking, deepest := descent && s.walking(), s.deepest
	s.mu.Unlock()
	if !walking {
		return
	}
	s.listAhead(folder, first, 0, deepest, foldersAhead)
	if siblings, i := s.tree.Place(parent, name); siblings != nil {
		s.listAhead(parent, siblings, i+1, deepest, foldersAhead)
	}
}

// listAhead lists the next count subfolders on a page, and a few of theirs. It
// goes no deeper than the program has gone, which may be as deep as it wants to.
func (s *Scout) listAhead(folder string, page *meta.Page, from, deepest, count int) {
	for i, left := from, count; i < page.Len() && left > 0; i++ {
		e := page.Entry(i)
		if !e.IsFolder() {
			continue
		}
		path := meta.Join(folder, e.Name())
		if left--; depth(path) > deepest {
			return
		}
		if s.tree.IsListed(path) {
			continue
		}
		select {
		case s.listings <- struct{}{}:
		default:
			return
		}
		go func() {
			first := s.tree.Prefetch(path, nil)
			<-s.listings
			if first != nil {
				s.listAhead(path, first, 0, deepest, count/4)
			}
		}()
	}
}
