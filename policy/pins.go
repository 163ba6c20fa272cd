package policy

import (
	"cmp"
	"slices"
)

// PinnedClass is the Class of a segment that holds pinned objects.
const PinnedClass = 255

// pins is a log of segments outside the policy's order. Nothing in it is evicted
// or rewritten unless the caller compacts a segment.
//
// An object there is pinned while its stamp is that of a round, and loose once
// Sweep has made it 0. A loose one goes when its segment is compacted, unless it
// has been hit: then it joins the policy's order.
type pins struct {
	log     section
	round   stamp
	objects int
	bytes   int64
	loose   int64 // bytes
}

func (q *Queue) isPinned(rec record) bool { return q.home(rec).inPins && rec.lastUse() != 0 }

// mark sets the stamp of an object in the log, and clears its hits.
func (q *Queue) mark(rec record, round stamp) {
	q.countPin(rec, -1)
	rec.setHits(0)
	rec.setUse(round)
	q.countPin(rec, 1)
}

// countPin adds an object of the log to the accounts, or with -1 takes it out.
func (q *Queue) countPin(rec record, sign int) {
	bytes := int64(sign) * int64(rec.size)
	if rec.lastUse() == 0 {
		q.pins.loose += bytes
		return
	}
	q.pins.objects += sign
	q.pins.bytes += bytes
	q.home(rec).pinned += bytes
}

// InsertPinned is Insert for an object that is to stay until [Queue.Sweep] lets it go.
func (q *Queue) InsertPinned(key Key, size uint32) Place {
	q.Remove(key)
	r, rec := q.index.add(key)
	rec.size = size
	rec.setUse(q.pins.round)
	return q.appendTo(&q.pins.log, r)
}

// Pin pins an object where it lies, for this round. It returns false unless
// InsertPinned put it there.
func (q *Queue) Pin(key Key) bool {
	r, rec := q.index.find(key)
	if r == 0 || !q.home(rec).inPins || q.home(rec).section == nil && !q.isPinned(rec) { // it may have been judged
		return false
	}
	q.mark(rec, q.pins.round)
	return true
}

// Unpin unpins an object, if it is present.
func (q *Queue) Unpin(key Key) {
	if r, rec := q.index.find(key); r != 0 && q.isPinned(rec) {
		q.mark(rec, 0)
	}
}

// IsPinned reports whether an object is present and pinned.
func (q *Queue) IsPinned(key Key) bool {
	r, rec := q.index.find(key)
	return r != 0 && q.isPinned(rec)
}

// Pinned returns the number of pinned objects, and the sum of their sizes.
func (q *Queue) Pinned() (objects int, bytes int64) { return q.pins.objects, q.pins.bytes }

// NewRound begins a round of pinning. Objects stay pinned until they are swept.
func (q *Queue) NewRound() { q.pins.round = q.pins.round%stampMask + 1 }

// Sweep unpins the objects of a segment that have not been pinned in this round.
func (q *Queue) Sweep(id SegmentID) {
	seg := q.byID[id]
	if seg == nil || seg.pinned == 0 {
		return
	}
	for r := seg.first; r != 0; r = q.index.at(r).next {
		if rec := q.index.at(r); q.isPinned(rec) && rec.lastUse() != q.pins.round {
			q.mark(rec, 0)
		}
	}
}

// Loosest returns the sealed segment of the pinned log that [Queue.Compact] would
// free the most of, and how much of it is pinned. ok is false if there is none.
func (q *Queue) Loosest() (id SegmentID, pinned int64, ok bool) {
	if len(q.pins.log.sealed) == 0 {
		return 0, 0, false
	}
	seg := slices.MaxFunc(q.pins.log.sealed, func(a, b *segment) int { return cmp.Compare(a.length-a.pinned, b.length-b.pinned) })
	return seg.id, seg.pinned, true
}

// capacity is what the pinned objects leave to the policy.
func (q *Queue) capacity() int64 { return max(q.options.Capacity-q.pins.bytes, 1) }
