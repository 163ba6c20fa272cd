package scout

import (
	"iter"

	"github.com/emberfs/emberfs/internal/meta"
)

// A route is files in the order in which they are to be guessed. It is written
// as a plain traversal, which is suspended between files and while it waits for a listing.
type route struct {
	world   world
	resume  func() // is called when a listing has arrived
	advance func() (file, bool)
	stop    func()
	yield   func(file) bool

	next  file // if it has a path
	ended bool
}

func newRoute(w world, resume func(), traverse func(*route)) *route {
	r := &route{world: w, resume: resume}
	r.advance, r.stop = iter.Pull(func(yield func(file) bool) {
		r.yield = yield
		traverse(r)
	})
	return r
}

// peek returns the next file, or false while there is none.
func (r *route) peek() (file, bool) {
	if r.next.path == "" && !r.ended {
		var more bool
		r.next, more = r.advance()
		r.ended = !more
	}
	return r.next, r.next.path != ""
}

func (r *route) pop() { r.next = file{} }

// end is harmless on a nil route.
func (r *route) end() {
	if r != nil {
		r.stop()
		r.next, r.ended = file{}, true
	}
}

// The rest are for the traversal, which must return once one of them says that the route has ended.

func (r *route) visit(folder string, e meta.Entry) bool {
	return r.yield(file{meta.Join(folder, e.Name()), e})
}

// pause suspends the traversal until the next peek.
func (r *route) pause() bool { return r.yield(file{}) }

// page returns the page after previous, or nil if that has failed. It waits for credit if it must.
func (r *route) page(folder string, previous *meta.Page) (page *meta.Page, going bool) {
	asked, arrived := false, false
	for !arrived {
		asked = asked || r.world.list(folder, previous, func(p *meta.Page) {
			if asked = false; p != nil || r.world.mayList() {
				if page, arrived = p, true; !r.ended {
					r.resume()
				}
			}
		})
		if !r.pause() {
			return nil, false
		}
	}
	return page, true
}

// listAhead has the next count subfolders on a page listed, and a few of theirs, down to a depth.
func listAhead(w world, folder string, page *meta.Page, from, count, deepest int) {
	if depth(folder) >= deepest {
		return
	}
	for i, left := from, count; i < page.Len() && left > 0; i++ {
		e := page.Entry(i)
		if !e.IsFolder() {
			continue
		}
		path := meta.Join(folder, e.Name())
		if left--; !w.isListed(path) && !w.list(path, nil, func(first *meta.Page) {
			if first != nil {
				listAhead(w, path, first, 0, count/4, deepest)
			}
		}) {
			return
		}
	}
}
