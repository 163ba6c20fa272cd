package policy

import (
	"cmp"
	"fmt"
	"iter"
	"math"
)

// A SegmentID names a real segment. It is never 0, counts up and is never reused.
type SegmentID uint32

// A Place says where an object's bytes are.
type Place struct {
	Segment      SegmentID
	Offset, Size uint32
}

// An Object is one member of a segment, in the form to save for [Queue.Restore].
type Object struct {
	Key          Key
	Offset, Size uint32
	// Rank sums up the hits that the order of segments does not show yet, from
	// 0 (none) to 255. Any policy can read what another wrote.
	Rank uint8
}

// A Segment is a real segment, in the form to save for [Queue.Restore].
type Segment struct {
	ID SegmentID
	// Class is how highly the policy holds the segment, from 1 to 254, or
	// PinnedClass; 0 is unknown.
	Class uint8
}

// QueueOptions configure [NewQueue].
type QueueOptions struct {
	// Policy is "ripq-reuse" (or "default"), "ripq-slru-L", "ripq-gdsf-L" or "s3fifo".
	Policy string
	// Capacity is the value near which the caller keeps [Queue.Used].
	Capacity int64
	// SegmentSize is the length at which a segment is sealed. Together with the
	// largest object it must stay under 4 GiB.
	SegmentSize int64
	// Admission lets [Queue.Admit] refuse.
	Admission bool
	// FirstSegment is the lowest id to hand out.
	FirstSegment SegmentID
	// Sealed, unless nil, is called once for each segment that stops being
	// active, except by Release. Insert, Reinsert, Pad, Seal and whatever retires
	// a segment may call it, Insert and Reinsert even for the segment that they
	// are about to return. It must not call the Queue.
	Sealed func(SegmentID)
}

// A Queue is the flash tier's index and its order of eviction. Objects are
// appended to active segments, and space is freed a whole segment at a time:
// [Queue.Reclaim], then [Queue.Reinsert] for each survivor, then [Queue.Release].
//
// Find, Order, Objects, Used, Len, IsPinned and Pinned change nothing.
type Queue struct {
	options  QueueOptions
	index    index
	segments segmentTable
	byID     map[SegmentID]*segment
	sections []*section // tail first; the order keeps them
	order    order
	pins     pins
	filter   *admission  // nil if off, or if the order is a gate
	emptied  []SegmentID // sealed segments that Remove left without objects
	nextID   SegmentID

	used     int64 // sum of the real segments' lengths
	live     int64 // sum of the sizes of the objects in the order
	removed  int64 // sum of the real segments' removed bytes
	fullMark int64 // used at the last Reclaim; 0 while the cache first fills
}

// An order is a flash policy: it arranges the Queue's sections and chooses
// among them.
type order interface {
	// insert returns the section for a new object. A returning one is known by
	// the admission filter to be in use.
	insert(rec record, returning bool) *section
	hit(rec record)
	// victim returns the segment to reclaim, or nil if there is none.
	victim() *segment
	// survives judges an object of a retired segment.
	survives(rec record) bool
	// reinsert returns the section for a survivor.
	reinsert(rec record) *section
	// forget is called for every object that leaves the order, and before one changes its size.
	forget(rec record)
	// resized is called after that change.
	resized(rec record)

	class(s *section) uint8
	rank(rec record) uint8
	restoreSegment(class uint8) *section
	restoreObject(rec record, class, rank uint8)
}

// A gate is an order that judges misses itself, with no filter before it.
type gate interface {
	// admit may refuse only if mayRefuse is set.
	admit(key Key, size uint32, mayRefuse bool) bool
}

// NewQueue returns an empty queue.
func NewQueue(o QueueOptions) (*Queue, error) {
	family, levels, err := parseFlashPolicy(o.Policy)
	if err != nil {
		return nil, err
	}
	if o.Capacity <= 0 || o.SegmentSize <= 0 || o.SegmentSize > math.MaxUint32 {
		return nil, fmt.Errorf("cannot cut %d bytes into segments of %d: both must be positive, and a segment under 4 GiB", o.Capacity, o.SegmentSize)
	}
	if o.Sealed == nil {
		o.Sealed = func(SegmentID) {}
	}
	q := &Queue{
		options:  o,
		segments: segmentTable{all: []*segment{nil}},
		byID:     map[SegmentID]*segment{},
		nextID:   max(1, o.FirstSegment),
		pins:     pins{round: 1},
	}
	switch family {
	case DefaultFlashPolicy:
		q.order = newReuse(q)
		return q, nil
	case "ripq-slru":
		q.order, q.index.ranked = newSLRU(q, levels), true
	case "ripq-gdsf":
		q.order, q.index.ranked = newGDSF(q, levels), true
	default:
		q.order = newS3Logs(q)
	}
	if o.Admission {
		q.filter = newAdmission(o.Capacity)
	}
	return q, nil
}

// Used returns the bytes of all real segments, dead objects and padding included.
func (q *Queue) Used() int64 { return q.used }

// Len returns the number of objects.
func (q *Queue) Len() int { return q.index.len }

// Find returns where an object is. It counts nothing.
func (q *Queue) Find(key Key) (Place, bool) {
	r, rec := q.index.find(key)
	if r == 0 {
		return Place{}, false
	}
	return Place{q.home(rec).id, rec.offset, rec.size}, true
}

// Hit counts one use of an object, if it is present.
func (q *Queue) Hit(key Key) {
	r, rec := q.index.find(key)
	switch {
	case r == 0:
	case q.home(rec).inPins:
		rec.setHits(1)
	default:
		if q.filter != nil {
			q.filter.hit(rec)
		}
		q.order.hit(rec)
	}
}

// Admit reports whether an object that missed is worth inserting. Call it once a
// miss. Insert also works without it, and the default policy then takes the object
// to be wanted.
func (q *Queue) Admit(key Key, size uint32) bool {
	if g, ok := q.order.(gate); ok {
		return g.admit(key, size, q.options.Admission && !q.hasRoom(size))
	}
	return q.filter == nil || q.hasRoom(size) || q.filter.admit(key, size, q)
}

// hasRoom reports whether an object fits without displacing another. The gap that
// each Reclaim opens in a full cache does not count.
func (q *Queue) hasRoom(size uint32) bool {
	limit := q.options.Capacity
	if q.fullMark > 0 {
		limit = min(limit, max(q.fullMark, limit/4*3)) - max(2*q.options.SegmentSize, limit/32)
	}
	return q.used-q.removed-q.pins.loose+int64(size) <= limit
}

// Insert appends an object to an active segment, and seals that if it has now
// reached the segment size. It never evicts. An object with the same key is
// removed first.
func (q *Queue) Insert(key Key, size uint32) Place {
	q.Remove(key)
	r, rec := q.index.add(key)
	rec.size = size
	return q.appendTo(q.enter(rec), r)
}

// enter returns the section for an unlinked object that is new to the order.
func (q *Queue) enter(rec record) *section {
	returning := q.filter != nil && q.filter.inserted(rec)
	sec := q.order.insert(rec, returning)
	q.live += int64(rec.size)
	return sec
}

// Replace is Insert for another form of the same object. That is no use of it: if
// it is present, it keeps its hits, its section and its pin.
func (q *Queue) Replace(key Key, size uint32) Place {
	r, rec := q.index.find(key)
	switch {
	case r != 0 && q.isPinned(rec):
		return q.InsertPinned(key, size)
	case r == 0 || q.home(rec).inPins:
		return q.Insert(key, size)
	}
	seg := q.home(rec)
	sec := cmp.Or(q.position(rec).section, seg.origin)
	q.order.forget(rec)
	q.unlink(rec)
	q.vacated(seg, rec.size)
	q.live += int64(size) - int64(rec.size)
	rec.size = size
	q.order.resized(rec)
	return q.appendTo(sec, r)
}

// Pad records that an active segment's next offset is end, and seals it if that
// reaches the segment size. It ignores any other segment.
func (q *Queue) Pad(id SegmentID, end uint32) {
	if seg := q.activeSegment(id); seg != nil && int64(end) > seg.length {
		q.extend(seg, int64(end)-seg.length)
	}
}

// Seal ends the appends to an active segment. It ignores any other segment.
func (q *Queue) Seal(id SegmentID) {
	if seg := q.activeSegment(id); seg != nil {
		q.seal(seg.section)
	}
}

// Remove forgets an object, if it is present. Its bytes stay in Used until its
// segment is released.
func (q *Queue) Remove(key Key) {
	if r, rec := q.index.find(key); r != 0 {
		seg, size := q.home(rec), rec.size
		q.discard(r)
		q.vacated(seg, size)
	}
}

// vacated counts the bytes of an object that the caller has taken out of a segment.
func (q *Queue) vacated(seg *segment, size uint32) {
	seg.removed += int64(size)
	q.removed += int64(size)
	if seg.first == 0 && q.activeSegment(seg.id) == nil {
		q.emptied = append(q.emptied, seg.id)
	}
}

// Order returns the real segments, tail first, active ones included. Those that
// have been retired but not released come first, and the pinned log last.
func (q *Queue) Order() []Segment {
	order := make([]Segment, 0, len(q.byID))
	add := func(seg *segment, class uint8) {
		if seg == nil || seg.id == 0 {
			return
		}
		if seg.pinned > 0 {
			class = PinnedClass
		}
		order = append(order, Segment{seg.id, class})
	}
	addAll := func(sec *section, class uint8) {
		for _, seg := range sec.sealed {
			add(seg, class)
		}
		add(sec.active, class)
	}
	for _, seg := range q.segments.all[1:] {
		if seg.section == nil {
			add(seg, 1)
		}
	}
	for _, sec := range q.sections {
		addAll(sec, min(q.order.class(sec), PinnedClass-1))
	}
	addAll(&q.pins.log, 1)
	return order
}

// Objects yields a segment's live objects in offset order. The loop's body must
// not change the queue.
func (q *Queue) Objects(id SegmentID) iter.Seq[Object] {
	return func(yield func(Object) bool) {
		seg := q.byID[id]
		if seg == nil {
			return
		}
		for r := seg.first; r != 0; r = q.index.at(r).next {
			if !yield(q.object(q.index.at(r))) {
				return
			}
		}
	}
}

func (q *Queue) object(rec record) Object {
	o := Object{Key: rec.key, Offset: rec.offset, Size: rec.size}
	if !q.home(rec).inPins {
		o.Rank = q.order.rank(rec)
	}
	return o
}

// Restore adds a sealed segment from an earlier run. Call it at the start, tail
// first. It skips keys that are present, and a segment whose id is 0 or known.
// The segment counts in Used up to the end of its last object. What was saved
// may come from another policy, and may exceed the capacity. All the objects of a
// segment of PinnedClass are pinned.
func (q *Queue) Restore(s Segment, objects []Object) {
	if s.ID == 0 || q.byID[s.ID] != nil {
		return
	}
	q.nextID = max(q.nextID, s.ID+1)
	seg := q.segments.add(s.ID)
	q.byID[s.ID] = seg
	if seg.inPins = s.Class == PinnedClass; seg.inPins {
		q.pins.log.adopt(seg)
	} else {
		q.order.restoreSegment(s.Class).adopt(seg)
	}
	for _, o := range inOffsetOrder(objects) {
		seg.length = max(seg.length, int64(o.Offset)+int64(o.Size))
		if r, _ := q.index.find(o.Key); r != 0 {
			continue
		}
		r, rec := q.index.add(o.Key)
		rec.offset, rec.size = o.Offset, o.Size
		if seg.inPins {
			rec.setUse(q.pins.round)
			q.link(seg, r)
			continue
		}
		q.link(seg, r)
		q.live += int64(o.Size)
		if q.filter != nil {
			q.filter.touch(rec)
		}
		q.order.restoreObject(rec, s.Class, o.Rank)
	}
	seg.section.length += seg.length
	q.used += seg.length
}
