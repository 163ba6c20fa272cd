package policy

import "slices"

const (
	targetSections = 8 // the paper's K
	maxSections    = 2 * targetSections
)

// ripq is the Restricted Insertion Priority Queue (Tang et al., FAST '15): a
// queue that can be inserted into only at the heads of its sections.
//
// A place in it is given as a depth, the bytes between it and the head of the
// queue. The relative priority p lies at depth (1-p) times the queue's size.
//
// A section with a floor reserves room: its tail counts as lying at least that
// share of the size deep, and it neither splits nor merges. The floor goes once
// objects fill the room.
type ripq struct {
	q    *Queue
	size func() float64 // the bytes that priorities from 0 to 1 span

	spare    []*section // merged away, and kept so that hits do not allocate
	hitBytes int64      // since hits last caused a rebalance
}

// tailDepth returns the depth of the tail of a section whose head is at depth head.
func (s *section) tailDepth(head, size float64) float64 {
	return max(head+float64(s.weight), s.floor*size)
}

// sectionAt returns the section whose head is nearest to priority p.
func (r *ripq) sectionAt(p float64) *section {
	size, head := r.size(), 0.0
	depth := (1 - p) * size
	for _, s := range slices.Backward(r.q.sections) {
		tail := s.tailDepth(head, size)
		if head+tail >= 2*depth {
			return s
		}
		head = tail
	}
	return r.q.sections[0]
}

// priority returns the relative priority of the middle of a section. A segment
// that has been reclaimed has a nil section, and priority 0.
func (r *ripq) priority(of *section) float64 {
	size, head := r.size(), 0.0
	for _, s := range slices.Backward(r.q.sections) {
		tail := s.tailDepth(head, size)
		if s == of {
			return max(0, 1-(head+tail)/2/size)
		}
		head = tail
	}
	return 0
}

// increase raises an object to priority p without moving its bytes.
func (r *ripq) increase(rec record, p float64) {
	q := r.q
	target, now := r.sectionAt(p), q.position(rec)
	if now == target.active || slices.Index(q.sections, now.section) > slices.Index(q.sections, target) {
		return
	}
	q.setVirtual(rec, target)
}

// afterHit rebalances once for each segment's worth of hits, so that a cache that
// only hits keeps its sections in shape too.
func (r *ripq) afterHit(rec record) {
	if r.hitBytes += int64(rec.size); r.hitBytes >= r.q.options.SegmentSize {
		r.hitBytes = 0
		r.rebalance(false)
	}
}

func (r *ripq) victim() *segment {
	q := r.q
	r.rebalance(true)
	// A section at the tail with nothing sealed left is used up. Were it kept,
	// whatever went into it would be reclaimed at once, in tiny segments.
	for len(q.sections) > 1 && q.sections[0].oldest() == q.sections[0].active && q.sections[1].floor == 0 {
		r.merge(0)
	}
	r.expire()
	for _, s := range q.sections {
		if seg := s.oldest(); seg != nil {
			return seg
		}
	}
	return nil
}

// expire marks the virtual segments that are nearly at the tail themselves.
// Rewriting their objects would buy little time, and after a long run of hits
// the whole cache would be rewritten before a byte came free.
func (r *ripq) expire() {
	left := r.q.live / (2 * targetSections)
	for _, s := range r.q.sections {
		for _, seg := range s.sealed {
			if left -= seg.weight; left < 0 {
				return
			}
			seg.expired = true
		}
	}
}

func (r *ripq) survives(rec record) bool { return rec.virtual != 0 && !r.q.position(rec).expired }

func (r *ripq) reinsert(rec record) *section { return r.q.position(rec).section }

// share returns 1/K of the queue, but no less than sections can be told apart by.
func (r *ripq) share() int64 { return max(r.q.live/targetSections, r.q.options.SegmentSize) }

// rebalance merges neighbours that together hold under 1/K of the queue, and
// splits sections that hold over 2/K. A merge seals the lower section's active
// segment, which a hit must not do.
func (r *ripq) rebalance(maySeal bool) {
	q := r.q
	size, depth := r.size(), 0.0
	for _, s := range slices.Backward(q.sections) {
		if depth+float64(s.weight) >= s.floor*size {
			s.floor = 0
		}
		depth = s.tailDepth(depth, size)
	}
	// While the cache first fills, small sections are kept as long as they can
	// be: they are the only insertion points below what came early. A place
	// stays free for a split.
	for q.fullMark > 0 || len(q.sections) >= maxSections {
		i, weight := r.lightestPair(maySeal)
		if i < 0 || weight > 2*r.share() || weight >= r.share() && len(q.sections) < maxSections {
			break
		}
		r.merge(i)
	}
	for i := 0; i < len(q.sections); {
		if !r.split(q.sections[i]) {
			i++
		}
	}
}

// lightestPair returns the lower of the two lightest neighbours that may merge, or -1.
func (r *ripq) lightestPair(maySeal bool) (lower int, weight int64) {
	lower = -1
	for i, upper := range r.q.sections[1:] {
		s := r.q.sections[i]
		if s.floor > 0 || upper.floor > 0 || s.active != nil && !maySeal || i == 0 && r.q.fullMark == 0 {
			continue
		}
		if lower < 0 || s.weight+upper.weight < weight {
			lower, weight = i, s.weight+upper.weight
		}
	}
	return lower, weight
}

// merge folds section i into the one above it.
func (r *ripq) merge(i int) {
	q := r.q
	lower, upper := q.sections[i], q.sections[i+1]
	q.seal(lower)
	for _, seg := range lower.sealed {
		seg.section = upper
	}
	for _, seg := range q.segments.all[1:] {
		if seg.origin == lower {
			seg.origin = upper
		}
	}
	upper.sealed = slices.Insert(upper.sealed, 0, lower.sealed...)
	upper.length += lower.length
	upper.weight += lower.weight
	q.sections = slices.Delete(q.sections, i, i+1)
	*lower = section{sealed: lower.sealed[:0]}
	r.spare = append(r.spare, lower)
}

// split makes a new section of the lower half of s, if s is too heavy and can be cut.
func (r *ripq) split(s *section) bool {
	q := r.q
	if s.weight <= 2*r.share() || s.floor > 0 || len(q.sections) >= maxSections {
		return false
	}
	var cut int
	var weight int64
	for _, seg := range s.sealed {
		if weight > 0 && 2*weight+seg.weight > s.weight || weight+seg.weight == s.weight {
			break
		}
		cut++
		weight += seg.weight
	}
	if weight == 0 {
		return false
	}
	var lower *section
	if n := len(r.spare); n > 0 {
		lower, r.spare = r.spare[n-1], r.spare[:n-1]
	} else {
		lower = &section{}
	}
	for _, seg := range s.sealed[:cut] {
		lower.adopt(seg)
	}
	s.sealed = slices.Delete(s.sealed, 0, cut)
	s.weight -= weight
	s.length -= lower.length
	q.sections = slices.Insert(q.sections, slices.Index(q.sections, s), lower)
	return true
}

// toByte turns a share from 0 to 1 into a Class or Rank from 1 to 255.
func toByte(share float64) uint8 { return uint8(max(1, min(255, share*255))) }

// fromByte turns a Class or Rank into one of n steps, from 1 to n; 0 stays 0.
func fromByte(b uint8, n int) int { return (int(b)*n + 254) / 255 }
