package policy

import "slices"

// A segmentRef is a segment's position in the segmentTable; 0 is none. Unlike a
// SegmentID it is reused.
type segmentRef uint32

// A segment is real, and holds objects, or virtual, and only stands for a place
// in the queue.
type segment struct {
	ref     segmentRef
	id      SegmentID // 0 if virtual
	section *section  // nil once retired
	weight  int64     // bytes of the objects that count as being here

	// Real segments only.
	length      int64 // bytes written, dead ones and padding included
	removed     int64 // bytes of objects that the caller removed
	first, last ref
	inPins      bool  // it is, or was, in the pinned log
	pinned      int64 // bytes

	// Retired segments only.
	origin     *section // that it was taken from
	unjudged   ref      // the next object for Judge
	compacting bool     // all its objects survive

	// Virtual segments only.
	members int  // the objects that point here
	expired bool // too near the tail to save them
}

// A section is a stretch of the queue that is appended to at its head. RIPQ has
// many; S3-FIFO's two logs are one each.
type section struct {
	sealed  []*segment // real and virtual, tail first
	active  *segment   // nil until something is appended
	virtual *segment   // the active virtual segment, or nil
	weight  int64      // of all these
	length  int64      // of the real ones
	floor   float64    // see ripq
}

func (s *segment) addWeight(bytes int64) {
	s.weight += bytes
	if s.section != nil {
		s.section.weight += bytes
	}
}

// oldest returns the real segment nearest the tail, or nil.
func (s *section) oldest() *segment {
	for _, seg := range s.sealed {
		if seg.id != 0 {
			return seg
		}
	}
	return s.active
}

// adopt puts a sealed segment that is in no section at the head of s.
func (s *section) adopt(seg *segment) {
	s.sealed = append(s.sealed, seg)
	s.weight += seg.weight
	s.length += seg.length
	seg.section = s
}

// detach takes a segment out of its section, if it is in one.
func (s *segment) detach() {
	sec := s.section
	switch {
	case sec == nil:
		return
	case s == sec.active:
		sec.active = nil
	case s == sec.virtual:
		sec.virtual = nil
	default:
		i := slices.Index(sec.sealed, s)
		sec.sealed = slices.Delete(sec.sealed, i, i+1)
	}
	sec.weight -= s.weight
	sec.length -= s.length
	s.section = nil
}

// A segmentTable lets records name segments without pointers. It recycles them,
// since virtual segments come and go with hits and a hit must not allocate.
type segmentTable struct {
	all  []*segment // all[0] stays nil
	free []*segment
}

func (t *segmentTable) add(id SegmentID) *segment {
	if n := len(t.free); n > 0 {
		seg := t.free[n-1]
		t.free, seg.id = t.free[:n-1], id
		return seg
	}
	seg := &segment{ref: segmentRef(len(t.all)), id: id}
	t.all = append(t.all, seg)
	return seg
}

func (t *segmentTable) remove(seg *segment) {
	seg.detach()
	*seg = segment{ref: seg.ref}
	t.free = append(t.free, seg)
}

func (t *segmentTable) len() int { return len(t.all) - 1 - len(t.free) }
