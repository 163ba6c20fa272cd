package prefetch

import (
	"slices"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
)

// A follower's window is counted in steps of its route.
const (
	firstWindow = 8
	// Each step that the program takes widens the window by one, up to steadyWindow.
	steadyWindow = 32
	// Each for which it had to wait doubles it, up to maxWindow.
	maxWindow = 128
	// Each prefetched file that it passes by narrows it by wastePenalty.
	wastePenalty = 4
	// maxDisorder is how many steps the program may be past a file, with its
	// threads, before that counts as passed by.
	maxDisorder = 16
	// After maxFiltered files in a row that its filter leaves out, a follower goes no further. Some routes are endless.
	maxFiltered = 1024
	// followerBytes is the most that a follower has planned at a time. It keeps a fast link busy across the ends of files.
	followerBytes = 32 << 20
	// fileHead is the most of a file's plan that is fetched before the first read. The file's streams go on from there.
	fileHead = 16 << 20
)

// An access is one thing that a program does with a path.
type access struct {
	what accessKind
	path string
}

// folder returns the folder that must be listed to serve the access.
func (a access) folder() string {
	if a.what == listing {
		return a.path
	}
	parent, _ := meta.Split(a.path)
	return parent
}

type accessKind byte

// These values are stored in the history.
const (
	reading accessKind = 'r'
	listing accessKind = 'l'
	lookup  accessKind = 'n'
)

// A follower runs ahead of a program along a route, and prefetches what is on
// it. It ends when its window has shrunk to nothing, or the program stops.
type follower struct {
	by     blocks.Predictor
	route  *route
	filter filter

	queue        []*expectation // that the program has not come to, in order
	steps        int            // taken from the route
	reached      int            // the furthest of those that the program has come to
	filtered     int            // files in a row that were left out
	window       int
	needsAdvance bool // at the next resume: it has waited for credit, room or names, or its window has grown
	idle         int  // ticks
	began        int  // visits.count when it started, to tell which files the program has been to since
}

// An expectation is a step of a route that is being prefetched.
type expectation struct {
	access
	follower   *follower
	step       int
	file       *file // nil unless a file is to be read, and its entry is known
	generation int   // of the plan that has been fetched; 0 if none has
}

// A filter leaves out the files on a route that the program does not read.
type filter struct {
	name  string         // if set, it reads only files of this name
	kinds map[string]int // files read less files passed by
}

func (f *filter) wants(path string) bool {
	_, name := meta.Split(path)
	return (f.name == "" || name == f.name) && f.kinds[kindOfName(name)] >= 0
}

// follow starts a follower, in place of the idlest if there are too many.
func (e *engine) follow(by blocks.Predictor, only filter, traverse func(*route)) {
	if len(e.followers) >= 4*e.budget.Streams {
		e.endFollower(slices.MaxFunc(e.followers, func(a, b *follower) int { return a.idle - b.idle }))
	}
	if only.kinds == nil {
		only.kinds = map[string]int{}
	}
	f := &follower{by: by, filter: only, began: max(e.visits.count, 1), window: max(int(e.accounts[by].scale(firstWindow)), 1)}
	f.route = newRoute(e, func() { e.advance(f) }, traverse)
	e.followers = append(e.followers, f)
	e.advance(f)
}

// advance prefetches for a follower until its window is full.
func (e *engine) advance(f *follower) {
	room := min(e.world.limits().Window, followerBytes)
	f.needsAdvance = room <= 0
	for i := 0; room > 0 && (i < len(f.queue) || e.extend(f)); i++ {
		x := f.queue[i]
		if x.file == nil {
			continue
		}
		if !e.prefetchExpected(x, min(room, fileHead)) {
			f.needsAdvance = true
			return
		}
		room -= min(x.file.plan.bytes(), fileHead)
	}
}

// prefetchExpected fetches by a file's plan, unless that has been done and nothing has been learnt since.
func (e *engine) prefetchExpected(x *expectation, limit int64) bool {
	f, generation := x.file, 1
	f.openedAt = e.reads
	if f.size > e.blockSize {
		generation += e.kindOf(f).changes
	}
	if x.generation == generation {
		return true
	}
	unread := len(f.unread)
	f.plan = e.planFor(f)
	if !e.fetchPlan(f, limit, x.follower.by) {
		return false
	}
	switch {
	case f.size <= e.blockSize: // its only block is its check
	case len(f.unread) > unread:
		e.world.expectOpen(f.path, f.entry, f.blocks, f.unread[unread].index)
	case x.generation == 0:
		e.world.expectOpen(f.path, f.entry, f.blocks, noBlock)
	}
	x.generation = generation
	return true
}

// extend adds the next step of a follower's route to its queue, if there is one and the window has room.
func (e *engine) extend(f *follower) bool {
	for f.steps-f.reached < f.window && len(e.expected) < 2*e.tableSize() {
		s, ok := f.route.next()
		if !ok {
			return false
		}
		if s.what == reading && (!f.filter.wants(s.path) || !e.mode.crossesFiles()) {
			f.filtered++
			if f.filtered > maxFiltered {
				f.route.end()
			}
			continue
		}
		f.steps, f.filtered = f.steps+1, 0
		if e.expected[s.access] != nil || s.what == reading && e.visits.files.get(s.path) >= f.began {
			continue // another follower has it, or the program got there first
		}
		x := &expectation{access: s.access, follower: f, step: f.steps}
		f.queue, e.expected[s.access] = append(f.queue, x), x
		e.resolve(x, s.entry)
		return true
	}
	return false
}

// resolve fetches the names that a step needs, unless its route or a fresh listing has the entry.
func (e *engine) resolve(x *expectation, entry meta.Entry) {
	take := func(entry meta.Entry) {
		if size, isFile := entry.FileSize(); isFile && size > 0 && x.what == reading {
			x.file = e.newFile(x.path, entry)
		}
	}
	if folder, name := meta.Split(x.path); entry == (meta.Entry{}) && x.what == reading && e.world.isListed(folder) {
		if page, at := e.world.place(folder, name); page != nil && page.IsFirst() { // later pages may have expired
			entry = page.Entry(at)
		}
	}
	if entry != (meta.Entry{}) {
		take(entry)
		return
	}
	if x.what == listing {
		e.listOnce(x.path)
	}
	e.world.lookUp(x.path, func(entry meta.Entry, found bool) {
		if found && e.expected[x.access] == x {
			take(entry)
			x.follower.needsAdvance = true // so that it advances once for all the answers that come together
		}
	})
}

// confirm moves on the follower that expected an access, and returns it, or nil.
func (e *engine) confirm(a access) *follower {
	x := e.expected[a]
	if x == nil {
		return nil
	}
	f := x.follower
	f.reached, f.idle = max(f.reached, x.step), 0
	if f.window < steadyWindow {
		f.window++
	}
	if a.what == reading {
		f.filter.kinds[kindOfName(a.path)]++
	}
	f.queue = slices.DeleteFunc(f.queue, func(other *expectation) bool {
		passed := other.step < f.reached-maxDisorder || other.step < x.step && e.isOvertaken(other, x)
		switch {
		case other == x:
			delete(e.expected, a)
		case passed:
			e.passBy(other)
		}
		return other == x || passed
	})
	if f.window <= 0 {
		e.endFollower(f)
	} else if f.steps-f.reached <= f.window*3/4 || x.file != nil && x.file.size > e.blockSize {
		e.advance(f) // small files in batches, which flash reads with one request
	}
	return f
}

// isOvertaken reports whether a file is so far behind one that the program has
// come to that the plans between them would fill half of the follower's room.
func (e *engine) isOvertaken(behind, reached *expectation) bool {
	return behind.file != nil && int64(reached.step-behind.step)*min(behind.file.plan.bytes(), fileHead) > followerBytes/2
}

// passBy drops an expectation that the program has skipped. A file that it
// read from the page cache looks the same, so only waste counts against the follower.
func (e *engine) passBy(x *expectation) {
	delete(e.expected, x.access)
	if x.file != nil && len(x.file.unread) > 0 {
		x.follower.window -= wastePenalty
		x.follower.filter.kinds[x.file.kind]--
		e.writeOff(x.file)
	}
}

// hurry widens the window of the follower that expected a file, whose program has had to wait for it.
func (e *engine) hurry(f *file) {
	if by := f.follower; by != nil && by.window > 0 {
		f.follower = nil
		by.window = min(2*by.window, maxWindow)
		by.needsAdvance = true
	}
}

func (e *engine) endFollower(f *follower) {
	f.route.end()
	for _, x := range f.queue {
		e.passBy(x)
	}
	f.queue, f.window = nil, 0
	e.followers = slices.DeleteFunc(e.followers, func(other *follower) bool { return other == f })
}
