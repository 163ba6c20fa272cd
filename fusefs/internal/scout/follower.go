package scout

import (
	"math"
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	firstLead = 8 // files ahead of the program
	maxLead   = 128
	leadBytes = 16 << 20
	// disorder is how far the program may pass a guess, with its threads, before that counts as wasted.
	disorder = 8
)

// A follower runs ahead of a program through the files in the order in which it
// is expected to read them. Its lead grows as they are read, and shrinks to
// nothing as they are passed over.
type follower struct {
	rows  *rows
	route *route

	open       []expected // neither read nor passed, in order; the last may not have been fetched yet
	bytes      int64      // of those
	steps      int        // files expected and folders entered
	reached    int        // the highest of those that has been read
	lead       int
	extensions map[string]int // files read less files passed over
	confirmed  int            // the number of the latest read that it foresaw
	idle       bool
}

type expected struct {
	path string
	step int
	size int64
}

func newFollower(r *rows, folder string, page *meta.Page, at int, skipped []string) *follower {
	f := &follower{rows: r, lead: firstLead, extensions: map[string]int{}, confirmed: r.count}
	for _, extension := range skipped {
		f.extensions[extension]--
	}
	f.route = newRoute(r.walk.world, f.run, func(route *route) { f.traverse(route, folder, page, at) })
	return f
}

func (f *follower) hasRoom() bool { return f.steps-f.reached < f.lead && f.bytes < leadBytes }

// run guesses files until it has its lead, or is refused one.
func (f *follower) run() {
	for f.hasRoom() {
		next, ok := f.route.peek()
		if !ok {
			return
		}
		if f.extensions[extension(next.path)] < 0 {
			f.route.pop()
			continue
		}
		if len(f.open) == 0 || f.open[len(f.open)-1].path != next.path {
			if f.steps++; f.rows.reads.get(next.path).number >= f.confirmed { // the program got there first
				f.reached = f.steps
				f.route.pop()
				continue
			}
			f.open, f.bytes = append(f.open, expected{next.path, f.steps, next.size()}), f.bytes+next.size()
			f.rows.expected[next.path] = f
		}
		if f.rows.walk.world.fetch(next, 0, false) < next.size() {
			return
		}
		f.route.pop()
	}
}

// confirm notes that the program has read a file that was expected.
func (f *follower) confirm(path string) {
	step := f.open[slices.IndexFunc(f.open, func(e expected) bool { return e.path == path })].step
	f.reached, f.lead = max(f.reached, step), min(f.lead+3, maxLead)
	f.confirmed, f.idle = f.rows.count, false
	f.extensions[extension(path)]++
	f.open = slices.DeleteFunc(f.open, func(e expected) bool {
		passed := e.step < f.reached-disorder
		if passed && e.path != path {
			f.lead -= 6
			f.extensions[extension(e.path)]--
		}
		if passed || e.path == path {
			f.withdraw(e)
		}
		return passed || e.path == path
	})
	if f.lead <= 0 {
		f.end()
	} else if f.steps-f.reached <= firstLead+f.lead/2 { // in batches, which flash reads at once
		f.run()
	}
}

// withdraw leaves a file alone if another follower has taken it over.
func (f *follower) withdraw(e expected) {
	if f.bytes -= e.size; f.rows.expected[e.path] == f {
		delete(f.rows.expected, e.path)
	}
}

func (f *follower) end() {
	f.route.end()
	for _, e := range f.open {
		f.withdraw(e)
	}
	f.rows.followers = slices.DeleteFunc(f.rows.followers, func(other *follower) bool { return other == f })
}

// traverse goes on from a file to the end of its folder, and of the folders above that the program has listed.
func (f *follower) traverse(r *route, folder string, page *meta.Page, at int) {
	walk := f.rows.walk
	for fromFile := true; page != nil && f.folder(r, folder, page, at+1, fromFile) && folder != ""; fromFile = false {
		var name string
		if folder, name = meta.Split(folder); !walk.underWay() || !walk.listed.get(folder) {
			return
		}
		page, at = walk.world.place(folder, name)
	}
}

// folder visits a listing from an index on. Unless amongFiles, it has just left a subfolder.
func (f *follower) folder(r *route, folder string, page *meta.Page, from int, amongFiles bool) (going bool) {
	for walk := f.rows.walk; page != nil; from = 0 {
		switch descend := walk.underWay(); {
		case !descend || !walk.filesFirst:
			going = f.page(r, folder, page, from, true, descend)
		case amongFiles:
			going = f.page(r, folder, page, from, true, false) && f.page(r, folder, page, 0, false, true)
		default:
			going = f.page(r, folder, page, from, false, true)
		}
		if !going || page.IsLast() {
			return going
		}
		if page, going = f.enter(r, folder, page); !going {
			return false
		}
	}
	return true
}

func (f *follower) page(r *route, folder string, page *meta.Page, from int, files, folders bool) bool {
	if folders {
		listAhead(r.world, folder, page, from, foldersAhead, math.MaxInt)
	}
	for i := from; i < page.Len(); i++ {
		switch e := page.Entry(i); {
		case files && isSmall(e):
			if !r.visit(folder, e) {
				return false
			}
		case folders && e.IsFolder():
			listAhead(r.world, folder, page, i+1, foldersAhead, math.MaxInt)
			path := meta.Join(folder, e.Name())
			if first, going := f.enter(r, path, nil); !going || !f.folder(r, path, first, 0, true) {
				return false
			}
		}
	}
	return true
}

// enter counts a listing against the lead, or a tree without small files would be listed to its end.
func (f *follower) enter(r *route, folder string, previous *meta.Page) (*meta.Page, bool) {
	if f.steps++; !f.hasRoom() && !r.pause() {
		return nil, false
	}
	return r.page(folder, previous)
}
