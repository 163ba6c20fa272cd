package policy

import (
	"cmp"
	"slices"
)

// This file moves records between segments and keeps the accounts. An object's
// bytes weigh on its virtual segment if it has one, and on its real one if not.

func (q *Queue) home(rec record) *segment { return q.segments.all[rec.home] }

// position returns the segment that the object weighs on.
func (q *Queue) position(rec record) *segment {
	return q.segments.all[cmp.Or(rec.virtual, rec.home)]
}

func (q *Queue) activeSegment(id SegmentID) *segment {
	if seg := q.byID[id]; seg != nil && seg.section != nil && seg.section.active == seg {
		return seg
	}
	return nil
}

// appendTo gives an unlinked record the next place in the section's active segment.
func (q *Queue) appendTo(sec *section, r ref) Place {
	if sec.active == nil {
		sec.active = q.segments.add(q.nextID)
		sec.active.section, sec.active.inPins = sec, sec == &q.pins.log
		q.byID[q.nextID] = sec.active
		q.nextID++
	}
	seg, rec := sec.active, q.index.at(r)
	rec.offset = uint32(seg.length)
	q.link(seg, r)
	q.extend(seg, int64(rec.size))
	return Place{seg.id, rec.offset, rec.size}
}

func (q *Queue) extend(active *segment, bytes int64) {
	active.length += bytes
	active.section.length += bytes
	q.used += bytes
	if active.length >= q.options.SegmentSize {
		q.seal(active.section)
	}
}

// seal closes a section's active segments. The virtual one goes on top, so that
// an object's virtual place is never nearer the tail than its real one.
func (q *Queue) seal(sec *section) {
	if seg := sec.active; seg != nil {
		sec.sealed, sec.active = append(sec.sealed, seg), nil
		q.options.Sealed(seg.id)
	}
	sec.sealVirtual()
}

func (s *section) sealVirtual() {
	if s.virtual != nil {
		s.sealed, s.virtual = append(s.sealed, s.virtual), nil
	}
}

func (q *Queue) link(seg *segment, r ref) {
	rec := q.index.at(r)
	rec.home, rec.prev, rec.next = seg.ref, seg.last, 0
	if seg.last == 0 {
		seg.first = r
	} else {
		q.index.at(seg.last).next = r
	}
	seg.last = r
	seg.addWeight(int64(rec.size))
	if seg.inPins {
		q.countPin(rec, 1)
	}
}

func (q *Queue) unlink(rec record) {
	q.clearVirtual(rec)
	seg := q.home(rec)
	if seg.unjudged != 0 && q.index.at(seg.unjudged) == rec {
		seg.unjudged = rec.next
	}
	if rec.prev == 0 {
		seg.first = rec.next
	} else {
		q.index.at(rec.prev).next = rec.next
	}
	if rec.next == 0 {
		seg.last = rec.prev
	} else {
		q.index.at(rec.next).prev = rec.prev
	}
	seg.addWeight(-int64(rec.size))
	if seg.inPins {
		q.countPin(rec, -1)
	}
}

// setVirtual points an object at the section's active virtual segment.
func (q *Queue) setVirtual(rec record, sec *section) {
	if sec.virtual != nil && sec.virtual.ref == rec.virtual {
		return
	}
	q.clearVirtual(rec)
	if sec.virtual == nil {
		sec.virtual = q.segments.add(0)
		sec.virtual.section = sec
	}
	v := sec.virtual
	rec.virtual = v.ref
	v.members++
	v.addWeight(int64(rec.size))
	q.home(rec).addWeight(-int64(rec.size))
	// Hits alone must also move the queue along. But one straggler keeps a
	// virtual segment alive, so their number needs a bound.
	if v.weight >= q.options.SegmentSize && q.segments.len() < 16*len(q.byID)+64 {
		sec.sealVirtual()
	}
}

func (q *Queue) clearVirtual(rec record) {
	if rec.virtual == 0 {
		return
	}
	v := q.segments.all[rec.virtual]
	rec.virtual = 0
	v.addWeight(-int64(rec.size))
	q.home(rec).addWeight(int64(rec.size))
	if v.members--; v.members == 0 {
		q.segments.remove(v)
	}
}

// discard drops an object that was not evicted, and so should not be remembered.
func (q *Queue) discard(r ref) {
	if rec := q.index.at(r); q.filter != nil && !q.home(rec).inPins {
		q.filter.forget(rec)
	}
	q.drop(r)
}

func (q *Queue) drop(r ref) {
	rec := q.index.at(r)
	if !q.home(rec).inPins {
		q.order.forget(rec)
		q.live -= int64(rec.size)
	}
	q.unlink(rec)
	q.index.remove(r)
}

// inOffsetOrder sorts a copy, and only if it has to.
func inOffsetOrder(objects []Object) []Object {
	byOffset := func(a, b Object) int { return cmp.Compare(a.Offset, b.Offset) }
	if slices.IsSortedFunc(objects, byOffset) {
		return objects
	}
	return slices.SortedStableFunc(slices.Values(objects), byOffset)
}
