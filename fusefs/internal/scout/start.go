package scout

import (
	"cmp"
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// A program is taken to be starting once it has read in so many folders, and has looked for so many missing names.
	startFolders = 3
	startMisses  = 3
	// maxModules is the most entries of a folder whose files are fetched for being neighbours.
	maxModules = 1000
)

// A start is a program that loads its parts one after another: some of the small
// files in each of many folders. It is told from a glance at a data set by
// searching, which asks for names that are missing; or else by keeping to a
// folder for a while, in a tree of uneven depth.
//
// The other files of those folders are fetched, of the kinds that were read
// there. The smallest go first, since each saves the same round trip.
type start struct {
	world   world
	folders recent[*startFolder]
	guessed recent[bool]
	evidence

	pending []*startFolder // with files to fetch, the latest read in last
	listed  []listing      // by the program, before it was known to be starting
	moved   bool
}

type evidence struct {
	reads, misses int
	touched       int // folders
	latest        [3]string
	returns       int         // reads in one of those folders
	atDepth       map[int]int // folders
}

type startFolder struct {
	path       string
	extensions []string
	sought     int    // of those, whose files have been queued
	queue      []file // the smallest last
}

type listing struct {
	folder string
	page   *meta.Page
}

func newStart(w world, keys int) *start {
	return &start{world: w, folders: recent[*startFolder]{limit: keys}, guessed: recent[bool]{limit: keys}, evidence: evidence{atDepth: map[int]int{}}}
}

func (e *evidence) holds() bool {
	commonest := 0
	for _, folders := range e.atDepth {
		commonest = max(commonest, folders)
	}
	searches := e.misses >= startMisses
	lingers := e.touched > startFolders && e.touched-commonest >= 2 && 2*e.returns >= e.reads
	return e.touched >= startFolders && (searches && 4*e.returns >= e.reads || lingers)
}

func (s *start) foresaw(path string) bool { return s.guessed.get(path) }

func (s *start) noteRead(f file) {
	path, _ := meta.Split(f.path)
	folder := s.folders.get(path)
	if folder == nil {
		folder = &startFolder{path: path}
		s.folders.set(path, folder)
		s.touched++
		s.atDepth[depth(path)]++
	} else if slices.Contains(s.latest[:], path) {
		s.returns++
	}
	if s.reads, s.moved = s.reads+1, true; path != s.latest[0] {
		s.latest = [3]string{path, s.latest[0], s.latest[1]}
	}
	if kind := extension(f.path); !slices.Contains(folder.extensions, kind) {
		folder.extensions = append(folder.extensions, kind)
	}
	s.pending = append(slices.DeleteFunc(s.pending, func(other *startFolder) bool { return other == folder }), folder)
	s.pending = s.pending[max(len(s.pending)-foldersAhead, 0):]
	if s.holds() {
		s.run()
	}
}

// noteListing takes a listed folder for a place where the program looks for its parts.
func (s *start) noteListing(folder string, first *meta.Page) {
	s.listed = append(s.listed[max(len(s.listed)-foldersAhead, 0):], listing{folder, first})
	if s.holds() {
		s.run()
	}
}

func (s *start) run() {
	for _, l := range s.listed {
		listAhead(s.world, l.folder, l.page, 0, 4*foldersAhead, depth(l.folder)+2)
	}
	s.listed = nil
	for len(s.pending) > 0 {
		folder := s.pending[len(s.pending)-1]
		if folder.sought < len(folder.extensions) {
			s.seek(folder)
		}
		for ; len(folder.queue) > 0; folder.queue = folder.queue[:len(folder.queue)-1] {
			f := folder.queue[len(folder.queue)-1]
			if s.world.fetch(f, 0, false) < f.size() {
				return
			}
			s.guessed.set(f.path, true)
		}
		s.pending, folder.queue = s.pending[:len(s.pending)-1], nil
	}
}

// seek queues a folder's files of the kinds that have been read there since the last time.
func (s *start) seek(folder *startFolder) {
	kinds := folder.extensions[folder.sought:]
	folder.sought = len(folder.extensions)
	s.world.list(folder.path, nil, func(page *meta.Page) {
		if page == nil || !page.IsLast() || page.Len() > maxModules {
			return
		}
		for i := range page.Len() {
			if e := page.Entry(i); isSmall(e) && slices.Contains(kinds, extension(e.Name())) {
				folder.queue = append(folder.queue, file{meta.Join(folder.path, e.Name()), e})
			}
		}
		slices.SortFunc(folder.queue, func(a, b file) int { return cmp.Compare(b.size(), a.size()) })
		if !slices.Contains(s.pending, folder) {
			s.pending = append(s.pending, folder)
		}
		s.run()
	})
}

func (s *start) age() {
	if !s.moved {
		*s = *newStart(s.world, s.folders.limit)
	}
	s.moved = false
}
