package scout

import "github.com/emberfs/emberfs/internal/meta"

const (
	// maxRerun is how many files of a start are remembered.
	maxRerun = 4096
	// rerunLead is how many of them are fetched at a time, once the program has read half of the last lot.
	rerunLead = 32
)

// A rerun is a program that starts as it did before. The files of each start
// are remembered under the first of them. When that is read again, the others
// are fetched in their order, mostly from flash, and no neighbours are guessed.
type rerun struct {
	world world
	read  []string // lately, in order
	start bool     // those were a start
	moved bool

	rest     []string        // of the remembered files, still to be fetched
	foreseen map[string]bool // those that have been
	unread   int             // of those
}

// noteRead reports whether a file was foreseen.
func (r *rerun) noteRead(path string) (foreseen bool) {
	if len(r.read) >= maxRerun || !r.start && len(r.read) >= startReads {
		r.remember()
	}
	r.read, r.moved = append(r.read, path), true
	if foreseen = r.foreseen[path]; foreseen {
		r.unread--
	} else if rest := r.world.sequel(path); len(rest) > 0 {
		r.rest, r.foreseen, r.unread = rest, map[string]bool{}, 0
	}
	if r.unread <= rerunLead/2 {
		r.run()
	}
	return foreseen
}

// noteStart is told after each read whether a start is under way.
func (r *rerun) noteStart(underWay bool) {
	if underWay {
		r.start = true
	} else if r.start {
		r.remember()
	}
}

func (r *rerun) run() {
	lot := r.rest[:min(len(r.rest), rerunLead)]
	r.rest = r.rest[len(lot):]
	for _, path := range lot {
		page, i := r.world.place(meta.Split(path))
		if page == nil {
			continue
		}
		if f := (file{path, page.Entry(i)}); isSmall(f.entry) && !r.foreseen[path] && r.world.fetch(f, 0, false) >= f.size() {
			r.foreseen[path] = true
			r.unread++
		}
	}
}

func (r *rerun) remember() {
	if r.start && len(r.read) > 1 {
		r.world.setSequel(r.read[0], r.read[1:])
	}
	r.read, r.start = nil, false
}

func (r *rerun) age() {
	if !r.moved {
		r.remember()
		*r = rerun{world: r.world}
	}
	r.moved = false
}
