package policy

import "math"

// slru is segmented LRU on RIPQ. The queue has L levels of equal size. A miss
// enters at the head of the lowest, and a hit moves to the head of the next.
//
// The upper levels start as empty sections with floors. What has been hit thus
// lies above every miss from the first request on, and until the upper levels
// fill, the lowest has the use of their room.
type slru struct {
	ripq
	levels float64
}

var _ order = (*slru)(nil)

func newSLRU(q *Queue, levels int) *slru {
	q.sections = []*section{{}}
	for above := levels - 1; above > 0; above-- {
		q.sections = append(q.sections, &section{floor: float64(above) / float64(levels)})
	}
	// The levels share what the capacity holds once padding is taken off.
	size := func() float64 {
		return float64(q.capacity()) * max(0.5, min(1, float64(q.live+q.removed+1)/float64(q.used-q.pins.log.length+1)))
	}
	return &slru{ripq{q: q, size: size}, float64(levels)}
}

func (s *slru) insert(_ record, returning bool) *section {
	s.rebalance(true)
	if returning {
		return s.sectionAt(1)
	}
	return s.sectionAt(1 / s.levels)
}

func (s *slru) hit(rec record) {
	level := max(1, math.Ceil(s.priority(s.q.position(rec).section)*s.levels))
	s.increase(rec, min(1, (level+1)/s.levels))
	s.afterHit(rec)
}

func (s *slru) forget(record)  {}
func (s *slru) resized(record) {}

func (s *slru) class(sec *section) uint8 { return toByte(s.priority(sec)) }

func (s *slru) rank(rec record) uint8 {
	if rec.virtual == 0 {
		return 0
	}
	return s.class(s.q.position(rec).section)
}

// levelHead returns the priority of the head of the level that a Class or Rank lies in.
func (s *slru) levelHead(b uint8) float64 {
	return float64(max(1, fromByte(b, int(s.levels)))) / s.levels
}

func (s *slru) restoreSegment(class uint8) *section { return s.sectionAt(s.levelHead(class)) }

func (s *slru) restoreObject(rec record, _, rank uint8) {
	if rank > 0 {
		s.increase(rec, s.levelHead(rank))
	}
}
