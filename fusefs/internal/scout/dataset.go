package scout

import (
	"math"
	"strings"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// A data set is being read once so many of its files have been, and one in minShare of them.
	minSamples = 200
	minShare   = 100
	// inOrder is a row of files with ascending names that is no accident.
	inOrder = 8
	// ahead is the most that is fetched of it for each byte read.
	ahead = 7
	// crowded is the mean of reads in a folder's parts from which a part with hardly any is no accident.
	crowded = 8
)

// A dataSet is the files, wherever they are, that programs consume in no order.
// When there are enough of them it surveys the tree that they are a sample of,
// and if flash has room, fetches the rest in the order of its listings.
type dataSet struct {
	world      world
	root       sampled
	room       int // for more of those
	limit      int
	extensions map[string]int
	samples    int64
	read       int64 // bytes
	moved      bool
	last       string // path
	ascending  int    // paths in a row

	route        *route // nil until the survey begins
	surveyed     bool
	retryAt      int64 // samples at which to survey again
	files, bytes int64 // found by the survey: all, and those not on flash
	fetched      int64
	offset       int64 // in the route's next file
}

// A sampled folder counts the files read in it and below it.
type sampled struct {
	here, all int
	below     map[string]*sampled
}

func newDataSet(w world, limit int) *dataSet {
	return &dataSet{world: w, room: limit, limit: limit, extensions: map[string]int{}, retryAt: minSamples}
}

func (d *dataSet) fetching() bool { return d.surveyed }

func (d *dataSet) noteRead(f file) {
	if d.ascending++; f.path < d.last {
		d.ascending = 0
	}
	if d.last = f.path; d.ascending > inOrder {
		return
	}
	d.samples, d.read, d.moved = d.samples+1, d.read+f.size(), true
	if kind := extension(f.path); len(d.extensions) < minSamples || d.extensions[kind] > 0 {
		d.extensions[kind]++
	}
	folder, _ := meta.Split(f.path)
	at := &d.root
	for name := range strings.FieldsFuncSeq(folder, func(r rune) bool { return r == '/' }) {
		if at.below[name] == nil && d.room > 0 {
			if d.room--; at.below == nil {
				at.below = map[string]*sampled{}
			}
			at.below[strings.Clone(name)] = &sampled{}
		}
		if at.below[name] == nil {
			break
		}
		at.all++
		at = at.below[name]
	}
	at.here, at.all = at.here+1, at.all+1

	if d.route == nil && d.samples >= d.retryAt {
		d.files, d.bytes = 0, 0
		d.begin()
	}
	d.run()
}

func (d *dataSet) begin() {
	d.route = newRoute(d.world, d.run, func(r *route) { d.traverse(r, "", &d.root) })
}

func (d *dataSet) run() {
	if d.route != nil && !d.surveyed {
		d.survey()
	}
	if d.surveyed {
		d.fetch()
	}
}

// survey goes on only while the samples are a real share of what it has found.
func (d *dataSet) survey() {
	for d.files <= minShare*d.samples {
		f, ok := d.route.peek()
		if !ok {
			break
		}
		d.route.pop()
		if d.files, d.bytes = d.files+1, d.bytes+d.world.uncached(f); d.bytes > d.world.freeFlash() {
			d.giveUp()
			return
		}
	}
	switch {
	case !d.route.ended:
	case d.bytes < d.read/4: // too little is left to be worth it
		d.giveUp()
	default:
		d.world.announce(d.root.top(""), d.files, d.bytes)
		d.surveyed = true
		d.begin()
	}
}

// giveUp waits for as many samples again, which may be of another tree.
func (d *dataSet) giveUp() {
	d.route.end()
	d.route, d.surveyed, d.offset, d.retryAt = nil, false, 0, 2*d.samples
}

func (d *dataSet) fetch() {
	for {
		f, ok := d.route.peek()
		if !ok {
			if d.route.ended {
				d.giveUp()
			}
			return
		}
		if missing := d.world.uncached(f); missing > 0 {
			if missing > d.world.freeFlash() {
				d.giveUp()
				return
			}
			if d.fetched+f.size()-d.offset > ahead*d.read {
				return
			}
			from := d.offset
			d.offset = d.world.fetch(f, from, true)
			if d.fetched += d.offset - from; d.offset < f.size() {
				return
			}
		}
		d.offset = 0
		d.route.pop()
	}
}

// includes reports whether a part of a folder, with so many of its samples, belongs to the data set.
// Where the samples are spread thinly, or nothing is known, every part does.
func (s *sampled) includes(samples int) bool {
	return s == nil || s.all < crowded*(len(s.below)+min(s.here, 1)) || samples > crowded/4
}

// top returns the deepest folder that holds all of the data set.
func (s *sampled) top(folder string) string {
	for name, part := range s.below {
		if !s.includes(s.all - part.all) {
			return part.top(meta.Join(folder, name))
		}
	}
	return folder
}

// traverse visits the data set's files in a folder, whose samples may be nil.
func (d *dataSet) traverse(r *route, folder string, s *sampled) (going bool) {
	whole := s.includes(0)
	for page := (*meta.Page)(nil); page == nil || !page.IsLast(); {
		if page, going = r.page(folder, page); page == nil {
			return going
		}
		for i := range page.Len() {
			e := page.Entry(i)
			if size, ok := e.FileSize(); ok && size > 0 && (whole || s.includes(s.here)) && d.extensions[extension(e.Name())] > crowded/4 {
				going = r.visit(folder, e)
			} else if e.IsFolder() && whole {
				listAhead(r.world, folder, page, i+1, 4*foldersAhead, math.MaxInt)
				going = d.traverse(r, meta.Join(folder, e.Name()), nil)
			} else if e.IsFolder() && s.below[e.Name()] != nil && s.includes(s.below[e.Name()].all) {
				going = d.traverse(r, meta.Join(folder, e.Name()), s.below[e.Name()])
			}
			if !going {
				return false
			}
		}
	}
	return true
}

func (d *dataSet) age() {
	if !d.moved {
		d.route.end()
		*d = *newDataSet(d.world, d.limit)
	}
	d.moved = false
}
