package policy

import "math"

// Reclaim is [Queue.Retire], and then [Queue.Judge] of all the segment's objects.
func (q *Queue) Reclaim() (id SegmentID, survivors []Key, ok bool) {
	id, ok = q.Retire()
	objects, _ := q.Judge(id, math.MaxInt)
	for _, o := range objects {
		survivors = append(survivors, o.Key)
	}
	return id, survivors, ok
}

// Retire takes the segment at the tail out of the queue, sealing it if need be.
// Its objects can be found at their old place until they are evicted or
// reinserted, or the segment is released; any call may come in between. ok is
// false if no segment is left but those of the pinned log.
//
// A segment whose objects have all been removed goes first, wherever it lies.
func (q *Queue) Retire() (id SegmentID, ok bool) {
	seg := q.victim()
	if seg == nil {
		return 0, false
	}
	q.fullMark = max(1, q.used)
	q.retire(seg)
	return seg.id, true
}

// Compact retires a segment wherever it lies, to win back its dead bytes. All its
// objects survive and keep their standing, but for unpinned ones that have gone
// unused since. It returns false for a segment that is unknown or retired.
func (q *Queue) Compact(id SegmentID) bool {
	seg := q.byID[id]
	if seg == nil || seg.section == nil {
		return false
	}
	seg.compacting = true
	q.retire(seg)
	return true
}

func (q *Queue) retire(seg *segment) {
	q.Seal(seg.id)
	seg.origin, seg.unjudged = seg.section, seg.first
	seg.detach()
}

func (q *Queue) victim() *segment {
	for len(q.emptied) > 0 {
		seg := q.byID[q.emptied[0]]
		q.emptied = q.emptied[1:]
		if seg != nil && seg.section != nil {
			return seg
		}
	}
	return q.order.victim()
}

// Judge takes the next n objects of a retired segment, evicts those that have not
// earned another stay, and returns the others in offset order.
func (q *Queue) Judge(id SegmentID, n int) (survivors []Object, more bool) {
	seg := q.byID[id]
	if seg == nil {
		return nil, false
	}
	for ; n > 0 && seg.unjudged != 0; n-- {
		r := seg.unjudged
		rec := q.index.at(r)
		seg.unjudged = rec.next
		if q.survives(seg, rec) {
			survivors = append(survivors, q.object(rec))
			continue
		}
		if q.filter != nil && !seg.inPins {
			q.filter.evicted(rec)
		}
		q.drop(r)
	}
	return survivors, seg.unjudged != 0
}

func (q *Queue) survives(home *segment, rec record) bool {
	if home.inPins {
		return q.isPinned(rec) || rec.hits() > 0
	}
	return home.compacting || q.order.survives(rec)
}

// Reinsert moves a survivor to where its priority now is. It returns false if the
// object has been removed, replaced or moved meanwhile.
func (q *Queue) Reinsert(key Key) (Place, bool) {
	r, rec := q.index.find(key)
	if r == 0 || q.home(rec).section != nil {
		return Place{}, false
	}
	home := q.home(rec)
	sec, loose := home.origin, home.inPins && !q.isPinned(rec)
	if !home.compacting && !home.inPins || rec.virtual != 0 {
		sec = q.order.reinsert(rec)
	}
	q.unlink(rec)
	if loose {
		rec.state = 0
		sec = q.enter(rec)
	}
	return q.appendTo(sec, r), true
}

// Release forgets a segment and whatever is still in it. The segment may be in
// any state, or unknown.
func (q *Queue) Release(id SegmentID) {
	seg := q.byID[id]
	if seg == nil {
		return
	}
	for seg.first != 0 {
		q.discard(seg.first)
	}
	q.used -= seg.length
	q.removed -= seg.removed
	delete(q.byID, id)
	q.segments.remove(seg)
}
