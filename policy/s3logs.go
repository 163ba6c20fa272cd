package policy

// maxRemembered bounds each of a Queue's tables of absent keys to 8 MiB.
const maxRemembered = 1 << 20

// s3logs is S3-FIFO for the flash tier. Small and main are logs of segments, and
// an object is promoted or reinserted when its segment is reclaimed.
type s3logs struct {
	q           *Queue
	small, main *section
	ghost       ghost
}

var _ order = (*s3logs)(nil)

// The Class of each log. Main's lies in the middle of RIPQ's range.
const (
	smallClass = 1
	mainClass  = 128
)

func newS3Logs(q *Queue) *s3logs {
	s := &s3logs{q: q, small: &section{}, main: &section{}}
	s.ghost = newGhost(q.options.Capacity-q.options.Capacity/s3SmallShare, maxRemembered)
	q.sections = []*section{s.small, s.main}
	return s
}

func (s *s3logs) insert(rec record, returning bool) *section {
	if returning {
		rec.setHits(s3MaxHits)
	}
	if s.ghost.take(rec.key, int64(rec.size)) || returning {
		return s.main
	}
	if s.q.fullMark == 0 && s.small.length >= s.q.options.Capacity/s3SmallShare {
		return s.main // until the first eviction, small overflows into main
	}
	return s.small
}

func (s *s3logs) hit(rec record) { rec.setHits(min(rec.hits()+1, s3MaxHits)) }

func (s *s3logs) victim() *segment {
	small, main := s.small.oldest(), s.main.oldest()
	if small == nil || main != nil && s.small.length < (s.q.used-s.q.pins.log.length)/s3SmallShare {
		return main
	}
	return small
}

// survives also charges a survivor for its next stay.
func (s *s3logs) survives(rec record) bool {
	switch {
	case s.q.home(rec).origin == s.main:
		if rec.hits() == 0 {
			return false
		}
		rec.setHits(rec.hits() - 1)
	case rec.hits() >= s3PromoteHits:
		rec.setHits(0)
	default:
		s.ghost.add(rec.key, int64(rec.size))
		return false
	}
	return true
}

func (s *s3logs) reinsert(record) *section { return s.main }

func (s *s3logs) forget(record)  {}
func (s *s3logs) resized(record) {}

func (s *s3logs) class(sec *section) uint8 {
	if sec == s.small {
		return smallClass
	}
	return mainClass
}

func (s *s3logs) rank(rec record) uint8 { return uint8(rec.hits() * 255 / s3MaxHits) }

func (s *s3logs) restoreSegment(class uint8) *section {
	// RIPQ gives its whole tail the lowest class, hence the limit.
	if class == smallClass && s.small.length < 2*s.q.options.Capacity/s3SmallShare {
		return s.small
	}
	return s.main
}

func (s *s3logs) restoreObject(rec record, _, rank uint8) { rec.setHits(fromByte(rank, s3MaxHits)) }
