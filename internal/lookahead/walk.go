package lookahead

import (
	"math"
	"path"
	"slices"
	"time"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	firstWindow = 8 // guesses ahead of the program
	maxWindow   = 96
	maxBytes    = 16 << 20
	// disorder is how far the program may pass a guess, with its threads, before that counts as wasted.
	disorder = 8
)

// A guess is a file fetched ahead of the program.
type guess struct {
	walk   *walk
	path   string
	number int
	size   int64
}

// A walk runs ahead of a program through the files in the order in which it is
// expected to read them. Scout.mu guards its fields.
type walk struct {
	*Scout
	moved      chan struct{}
	open       []*guess // neither read nor passed, in order
	issued     int      // guesses, and folders entered
	reached    int      // the highest number read
	window     int
	extensions map[string]int // files read less files passed over
}

func newWalk(s *Scout, skipped []string) *walk {
	w := &walk{Scout: s, moved: make(chan struct{}, 1), window: firstWindow, extensions: map[string]int{}}
	for _, extension := range skipped {
		w.extensions[extension]--
	}
	return w
}

// run goes on from a file to the end of its folder, and of the folders above that the program has listed.
func (w *walk) run(folder string, page *meta.Page, at int) {
	defer w.end()
	for fromFile := true; page != nil && w.visit(folder, page, at+1, fromFile) && folder != ""; fromFile = false {
		var name string
		folder, name = meta.Split(folder)
		w.mu.Lock()
		above := w.walking() && w.inTour(folder)
		w.mu.Unlock()
		if !above {
			break
		}
		page, at = w.tree.Place(folder, name)
	}
}

// visit guesses the entries of a listing from an index on, and reports whether
// the program is still following. Unless amongFiles, it has just left a subfolder.
func (w *walk) visit(folder string, page *meta.Page, from int, amongFiles bool) bool {
	for ; page != nil; page, from = w.tree.Prefetch(folder, page), 0 {
		w.mu.Lock()
		descend, filesFirst := w.walking(), w.filesFirst
		w.mu.Unlock()
		var following bool
		switch {
		case !descend || !filesFirst:
			following = w.visitPage(folder, page, from, true, descend)
		case amongFiles:
			following = w.visitPage(folder, page, from, true, false) && w.visitPage(folder, page, 0, false, true)
		default:
			following = w.visitPage(folder, page, from, false, true)
		}
		if !following || page.IsLast() {
			return following
		}
		if !w.step() {
			return false
		}
	}
	return true
}

func (w *walk) visitPage(folder string, page *meta.Page, from int, files, folders bool) bool {
	if folders {
		w.listAhead(folder, page, from, math.MaxInt, foldersAhead)
	}
	for i := from; i < page.Len(); i++ {
		e := page.Entry(i)
		path := meta.Join(folder, e.Name())
		switch {
		case files && isSmall(e):
			if !w.guess(path, e) {
				return false
			}
		case folders && e.IsFolder():
			if !w.step() {
				return false
			}
			w.listAhead(folder, page, i+1, math.MaxInt, foldersAhead)
			if !w.visit(path, w.tree.Prefetch(path, nil), 0, true) {
				return false
			}
		}
	}
	return true
}

func (w *walk) guess(file string, e meta.Entry) bool {
	w.mu.Lock()
	unwanted := w.extensions[path.Ext(file)] < 0
	w.mu.Unlock()
	if unwanted {
		return true
	}
	if !w.step() {
		return false
	}
	entry := e.Unpack()
	w.mu.Lock()
	if slices.Contains(w.recent[:], file) { // the program got there first
		w.reached = w.issued
		w.mu.Unlock()
		return true
	}
	g := &guess{w, file, w.issued, entry.Size}
	w.open, w.guesses[file] = append(w.open, g), g
	w.mu.Unlock()
	w.cache.Open(file, &entry).Prefetch()
	return true
}

// step waits until the window has room for one more request, and reports whether the program is still following.
func (w *walk) step() bool {
	for {
		w.mu.Lock()
		bytes := int64(0)
		for _, g := range w.open {
			bytes += g.size
		}
		room, lost := w.issued-w.reached < w.window && bytes < maxBytes, w.window <= 0
		if room {
			w.issued++
		}
		w.mu.Unlock()
		if room || lost || !w.awaitProgram() {
			return room
		}
	}
}

func (w *walk) awaitProgram() bool {
	select {
	case <-w.moved:
		return true
	case <-time.After(pause):
		w.mu.Lock()
		defer w.mu.Unlock()
		w.window = 0
		return false
	}
}

// confirm notes that the program has read a guess. The caller holds mu.
func (w *walk) confirm(g *guess) {
	w.reached, w.window = max(w.reached, g.number), min(w.window+3, maxWindow)
	w.extensions[path.Ext(g.path)]++
	w.open = slices.DeleteFunc(w.open, func(other *guess) bool {
		passed := other.number < w.reached-disorder
		if passed && other != g {
			w.window -= 6
			w.extensions[path.Ext(other.path)]--
		}
		if passed || other == g {
			w.withdraw(other)
		}
		return passed || other == g
	})
	select {
	case w.moved <- struct{}{}:
	default:
	}
}

// withdraw leaves a guess alone if another walk has taken it over. The caller holds mu.
func (w *walk) withdraw(g *guess) {
	if w.guesses[g.path] == g {
		delete(w.guesses, g.path)
	}
}

// end lets the program catch up, so that its last reads start no second walk.
func (w *walk) end() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.open) > 0 && w.window > 0 {
		w.mu.Unlock()
		w.awaitProgram()
		w.mu.Lock()
	}
	for _, g := range w.open {
		w.withdraw(g)
	}
	w.walks--
}
