package pattern

const (
	// minSweep is how much must have come from the source before the rest of a file is fetched.
	minSweep = 16 << 20
	// longRun is the mean length from which runs are tensors or tiles, and not records.
	longRun = 4 << 20
	// sweepSteps bounds the work of one read, which may pass over much that is cached.
	sweepSteps = 64
)

// A sweep fetches the rest of a file that is being consumed in any order, from
// where the reader is to the end and then from the start.
type sweep struct {
	fresh    int64 // bytes read that came from the source
	furthest int64 // of the starts of runs
	runs     int64
	returns  int64 // of those, that began far before that

	on          bool
	from, ahead int64 // the block at which it began, and how many it has passed on since
}

// jumped is told of each new run. What flash has no room for must be read soon
// after it is fetched, so then only the reader's latest ways count.
func (s *sweep) jumped(f *File, offset, room int64) {
	if s.furthest = max(s.furthest, offset); offset < s.furthest-f.size/8 {
		s.returns++
	}
	s.runs++
	if s.fresh < minSweep {
		return
	}
	fits := room >= f.size-max(min(s.fresh, f.size/2), s.ahead*f.block)
	s.on = fits && (s.on || s.covers(f)) || fillsGaps(&f.history)
}

// covers reports whether so much of the file has been read that the rest will probably be.
func (s *sweep) covers(f *File) bool {
	switch {
	case f.stride.period != 0: // it leaves the same gaps again and again
		return false
	case s.returns < s.runs/3+2: // it goes from front to back, as through a table
		return s.fresh >= f.size/2
	case s.fresh >= longRun*s.runs:
		return s.fresh >= f.size/8
	}
	return s.fresh >= f.size/4
}

// fillsGaps reports whether the last few runs have, between them and out of
// order, read most of a long stretch.
func fillsGaps(h *history) bool {
	all, back := *h.ago(0), false
	for n := 1; n < min(len(h.runs), 16); n++ {
		r := h.ago(n)
		all = run{start: min(all.start, r.start), end: max(all.end, r.end), read: all.read + r.read}
		back = back || h.gap(n-1) < 0
		if n >= 2 && back && all.length() >= minSweep && all.read >= all.length()/2 {
			return true
		}
	}
	return false
}

func (s *sweep) guess(f *File, r Read, limits Limits, to Fetcher) {
	if !s.on {
		return
	}
	blocks, at := f.blocksIn(f.size), r.Offset/f.block
	behind := (at - s.from + blocks) % blocks // the reader's place in the sweep
	switch {
	case r.Missed && behind+f.blocksIn(r.Length) < s.ahead: // what it fetched is gone
		*s = sweep{}
		return
	case behind < s.ahead:
	case r.Missed || s.ahead == 0:
		s.from, s.ahead, behind = at, 0, 0
	default:
		behind = 0
	}
	// What flash has no room for has to wait in memory, so it must be read soon.
	goal := min(behind+(limits.Room+limits.Reach/2)/f.block, blocks)
	for steps := 0; s.ahead < goal && steps < sweepSteps; steps++ {
		first := (s.from + s.ahead) % blocks
		end := min(first+f.blocksIn(MaxRange), blocks)
		if !to.Fetch(first, end, Later) {
			return
		}
		s.ahead += end - first
	}
}
