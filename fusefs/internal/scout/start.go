package scout

import (
	"cmp"
	"math"
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// The signs of a start need reads in so many folders, and so many missing names, among at most so many reads.
	startFolders = 3
	startMisses  = 3
	startReads   = 64
	// maxModules is the most entries of a folder whose files are fetched for being neighbours.
	maxModules = 1000
)

// A start is a program that loads its parts one after another: some of the small
// files in each of many folders. It is told from a glance at a data set by any
// two of three signs: it asks for missing names, its folders lie at uneven
// depths, and it stays in a folder longer than chance would have it.
//
// The other files of those folders are fetched, of the kinds that were read
// there. The smallest go first, since each saves the same round trip.
type start struct {
	world   world
	folders recent[*startFolder]
	guessed recent[bool]
	evidence
	proven int // reads for which it still counts as a start

	pending []*startFolder // with files to fetch, the latest read in last
	listed  []listing      // by the program, before it was known to be starting
	moved   bool
}

type evidence struct {
	reads, misses int
	inFolder      map[string]int // reads
	latest        string         // folder
	stays         int            // reads in the same folder as the one before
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
	return &start{world: w, folders: recent[*startFolder]{limit: keys}, guessed: recent[bool]{limit: keys}}
}

func (e *evidence) add(folder string) {
	if e.inFolder == nil || e.reads >= startReads {
		*e = evidence{misses: min(e.misses, startMisses-1), inFolder: map[string]int{}}
	}
	if e.reads > 0 && folder == e.latest {
		e.stays++
	}
	e.reads, e.latest = e.reads+1, folder
	e.inFolder[folder]++
}

func (e *evidence) holds() bool {
	if len(e.inFolder) < startFolders || 4*e.stays < e.reads {
		return false
	}
	atDepth, commonest, byChance := map[int]int{}, 0, 0.0
	for folder, reads := range e.inFolder {
		atDepth[depth(folder)]++
		commonest = max(commonest, atDepth[depth(folder)])
		byChance += float64(reads*(reads-1)) / float64(e.reads)
	}
	searches, uneven := e.misses >= startMisses, len(e.inFolder)-commonest >= 2
	lingers := float64(e.stays) > byChance+1+3*math.Sqrt(byChance*(1-byChance/float64(e.reads)))
	return searches && (uneven || lingers) || uneven && lingers
}

func (s *start) foresaw(path string) bool { return s.guessed.get(path) }

func (s *start) noteRead(f file) {
	path, _ := meta.Split(f.path)
	folder := s.folders.get(path)
	if folder == nil {
		folder = &startFolder{path: path}
		s.folders.set(path, folder)
	}
	s.add(path)
	s.moved = true
	if kind := extension(f.path); !slices.Contains(folder.extensions, kind) {
		folder.extensions = append(folder.extensions, kind)
	}
	s.pending = append(slices.DeleteFunc(s.pending, func(other *startFolder) bool { return other == folder }), folder)
	s.pending = s.pending[max(len(s.pending)-foldersAhead, 0):]
	if s.holds() {
		s.proven = startReads
	}
	if s.proven > 0 {
		s.proven--
		s.run()
	}
}

// noteListing takes a listed folder for a place where the program looks for its parts.
func (s *start) noteListing(folder string, first *meta.Page) {
	s.listed = append(s.listed[max(len(s.listed)-foldersAhead, 0):], listing{folder, first})
	if s.proven > 0 {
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
