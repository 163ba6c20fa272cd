package pattern

import "math"

const (
	// maxPeriod is the most runs after which the gaps between them repeat: the columns taken from a row group.
	maxPeriod = 12
	maxDepth  = 256 // runs fetched ahead
)

// A stride is a repeating pattern in the gaps between the starts of runs.
type stride struct {
	period  int     // 0 if there is none
	gaps    int     // the latest that fit it
	scatter float64 // the standard deviation of a gap
	streak  int64   // runs in a row at which there was one
	passed  int64   // the last run that has been passed on, if the gaps are exact
}

// detect looks for the period that explains the latest gaps best. A gap fits if
// it is off by less than a run's length, since only then is a guess of any use.
// That also keeps random reads from ever fitting.
func (s *stride) detect(h *history, block int64) {
	best := stride{}
	for period := 1; period <= maxPeriod; period++ {
		fits, squares := 0, 0.0
		for ; fits+period+1 < len(h.runs); fits++ {
			off := abs(h.gap(fits) - h.gap(fits+period))
			if off > max(h.ago(fits+period).length(), block/2) {
				break
			}
			squares += float64(off) * float64(off)
		}
		if fits < max(period, 2) {
			continue
		}
		if scatter := math.Sqrt(squares / float64(2*fits)); best.period == 0 || scatter < best.scatter/2 {
			best = stride{period: period, gaps: fits + period, scatter: scatter}
		}
	}
	if best.period != 0 {
		best.streak = s.streak + 1
	}
	if best.period == s.period && best.scatter == 0 {
		best.passed = s.passed
	}
	*s = best
}

// typical returns the mean gap and length of the runs that are like the one so many after the latest.
func (s *stride) typical(h *history, ahead int) (gap, length int64) {
	var gaps, lengths int64
	for n := (s.period - ahead%s.period) % s.period; n < s.gaps; n += s.period {
		gap, gaps = gap+h.gap(n), gaps+1
		if n > 0 { // the latest is not over
			length, lengths = length+h.ago(n).length(), lengths+1
		}
	}
	return gap / gaps, length / lengths
}

// guess passes on the next runs. The further ahead, the less sure their starts
// are, so each gets margins, and none is guessed that would be largely margin.
func (s *stride) guess(f *File, reach int64, to Fetcher) {
	if s.period == 0 {
		return
	}
	var gaps, lengths [maxPeriod]int64
	for ahead := range s.period {
		gaps[ahead], lengths[ahead] = s.typical(&f.history, ahead)
	}
	start, overrun := f.history.ago(0).start, f.history.ago(1).overrun
	for ahead := 1; ahead <= int(min(4*s.streak, maxDepth)); ahead++ {
		start += gaps[ahead%s.period]
		length, margin := lengths[ahead%s.period], int64(1.5*s.scatter*math.Sqrt(float64(ahead)))
		if reach -= max(length+2*margin, f.block); reach < 0 || ahead > 1 && margin > max(length/2-overrun, f.block/2) {
			return
		}
		if run := f.history.count + int64(ahead); run > s.passed {
			if start+length <= 0 || start >= f.size || !f.fetchRun(start-margin, start+length+max(margin-overrun, 0), to) {
				return
			}
			s.passed = run
		}
	}
}

// fetchRun asks in small parts, which arrive sooner. From flash, a short run is read faster than its block.
func (f *File) fetchRun(from, until int64, to Fetcher) bool {
	step, end := f.blocksIn(min(max((until-from)/8, minRange), MaxRange)), f.blocksIn(until)
	for first := max(from, 0) / f.block; first < end; first += step {
		if !to.Fetch(first, min(first+step, end), Soon) || until-from >= f.block && !to.Fetch(first, min(first+step, end), Next) {
			return false
		}
	}
	return true
}
