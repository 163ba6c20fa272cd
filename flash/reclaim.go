package flash

import (
	"slices"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// maxGap is how many bytes between two survivors are cheaper to read than to skip.
const maxGap = 128 << 10

// If readers use every entry again before its segment's next turn, all survive, and
// the reclaimer would rewrite the cache for ever while new entries wait. So each new
// byte pays for reinsertsPerByte bytes of survivors, and once a whole cache's worth
// is unpaid, survivors go with their segment. The policies alone stay well under this.
const reinsertsPerByte = 8

func (s *Store) wakeReclaimer() {
	select {
	case s.reclaim <- struct{}{}:
	default:
	}
}

// reclaimSegments is the reclaimer goroutine.
func (s *Store) reclaimSegments() {
	for {
		select {
		case <-s.stop:
			return
		case <-s.reclaim:
			s.reclaimOne()
		}
	}
}

func (s *Store) reclaimOne() {
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	s.answerSync()
	if s.deleteDoomed() != nil {
		return
	}
	if g, byPolicy := s.retire(); g != nil {
		s.empty(g, byPolicy)
		s.wakeReclaimer()
	}
}

// retire takes the next segment to free out of the queue, or returns nil. Dead
// space goes before live entries do, which go by the policy's choice.
func (s *Store) retire() (g *segment, byPolicy bool) {
	s.lock()
	defer s.unlock()
	if !s.attached || len(s.doomed) > 0 {
		return nil, false
	}
	short := s.used > s.target
	g = s.sparsest(short)
	if g == nil && short {
		g = s.loosest()
	}
	if g == nil || !s.queue.Compact(g.id) {
		if !short {
			return nil, false
		}
		for _, key := range s.protected {
			s.queue.Hit(key)
			s.queue.Hit(key) // S3-FIFO wants two
		}
		id, ok := s.queue.Retire()
		if !ok {
			return nil, false
		}
		g, byPolicy = s.segments[id], true
	}
	g.retired = true
	s.review(g)
	s.flushSealed()
	return g, byPolicy
}

// sparsest returns the segment that is best to compact, or nil. Unless space is
// short, it has to be worth the trouble and to have lost no entry in the last two rounds.
func (s *Store) sparsest(short bool) (best *segment) {
	for g := range s.sparse {
		if g.dead == g.end {
			return g
		}
		worthwhile := !s.health.failing && 2*g.dead > g.end && 4*g.dead >= s.opts.SegmentSize && s.rounds > g.lastRemoval+1
		if (short || worthwhile) && s.fits(int(g.end-g.dead), s.limit) && (best == nil || g.dead*best.end > best.dead*g.end) {
			best = g
		}
	}
	return best
}

// empty evicts a retired segment's entries or moves them, a step at a time, and forgets it.
func (s *Store) empty(g *segment, byPolicy bool) {
	var span []policy.Object // survivors that one read will fetch
	var buf []byte
	for more := true; more; {
		var survivors []policy.Object
		s.lock()
		if more = !g.forgotten; more {
			survivors, more = s.queue.Judge(g.id, stepEntries)
		}
		if byPolicy {
			survivors = s.payFor(survivors)
		}
		batches, end := s.flushAll(g), g.end
		s.unlock()
		s.stepped()
		if len(survivors) > 0 && buf == nil {
			awaitWritten(batches) // the entries of one that failed are gone
			buf = disk.Buffer(min(int(end), s.buffers.size))
		}
		for _, o := range survivors {
			if len(span) > 0 && !extends(span, o, len(buf)) {
				s.move(g, span, buf)
				span = span[:0]
			}
			if int(o.Size) <= s.opts.MaxEntry {
				span = append(span, o)
			}
		}
	}
	if len(span) > 0 {
		s.move(g, span, buf)
	}
	if buf != nil {
		_ = s.checkpoint() // or a crash would lose old entries that were on the move
	}
	s.lock()
	defer s.unlock()
	s.forget(g)
}

// payFor returns the survivors that may be reinserted. The caller holds the lock.
func (s *Store) payFor(survivors []policy.Object) []policy.Object {
	return slices.DeleteFunc(survivors, func(o policy.Object) bool {
		if s.unpaid > s.target {
			return !slices.Contains(s.protected, o.Key)
		}
		s.unpaid += int64(o.Size)
		return false
	})
}

func extends(span []policy.Object, next policy.Object, bufferSize int) bool {
	first, last := span[0], span[len(span)-1]
	return next.Offset-(last.Offset+last.Size) <= maxGap && disk.BufferSize(int(next.Offset+next.Size-first.Offset)) <= bufferSize
}

// move copies survivors to where their priority now is. Those that cannot be
// read or have no room are dropped with their segment.
func (s *Store) move(g *segment, span []policy.Object, buf []byte) {
	start, last := span[0].Offset/disk.Page*disk.Page, span[len(span)-1]
	err := s.readAt(g, int64(start), int(last.Offset+last.Size-start), buf)
	s.stepped()
	if err != nil {
		s.trouble(err)
		return
	}
	for len(span) > 0 {
		c := new(copying)
		s.lock()
		for len(s.buffers.free) == 0 {
			s.awaitProgress()
		}
		for i := 0; i < stepEntries && len(span) > 0 && len(s.buffers.free) > 0; i, span = i+1, span[1:] {
			// Only this goroutine frees space, so it must not wait for any.
			if o := span[0]; s.attached && !s.health.pausing() && s.fits(int(o.Size), s.limit) {
				if place, ok := s.queue.Reinsert(o.Key); ok {
					s.append(o.Key, place, [][]byte{buf[o.Offset-start:][:o.Size]}, c)
				}
			}
		}
		s.unlock()
		c.finish()
	}
}

// deleteDoomed deletes the files of forgotten segments.
func (s *Store) deleteDoomed() error {
	s.lock()
	defer s.unlock()
	for len(s.doomed) > 0 {
		g := s.doomed[0]
		s.unlock()
		err := s.deleteFiles(g)
		s.lock()
		if err != nil {
			s.writeFailed(err)
			return err
		}
		s.doomed = s.doomed[1:]
		s.used -= g.diskUse()
		delete(s.segments, g.id)
		s.madeProgress()
	}
	return nil
}
