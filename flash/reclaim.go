package flash

import (
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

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
			s.deleteDoomed()
			return
		case <-s.reclaim:
			if s.deleteDoomed() && s.reclaimTail() {
				s.wakeReclaimer()
			}
		}
	}
}

// reclaimTail empties the segment at the tail of the queue, if space is short.
func (s *Store) reclaimTail() bool {
	s.mu.Lock()
	if !s.attached || s.used <= s.target || len(s.doomed) > 0 {
		s.mu.Unlock()
		return false
	}
	for _, key := range s.pinned {
		s.queue.Hit(key)
		s.queue.Hit(key) // S3-FIFO wants two
	}
	id, survivors, ok := s.queue.Reclaim()
	g := s.segments[id]
	s.flushSealed()
	s.mu.Unlock()
	if !ok {
		return false
	}
	if len(survivors) > 0 {
		for _, key := range survivors {
			s.reinsert(key)
		}
		s.checkpoint() // or a crash would lose old entries that were on the move
	}
	s.mu.Lock()
	s.forget(g)
	s.mu.Unlock()
	return true
}

// reinsert copies a survivor to where its priority now is. One that cannot be
// read or has no room is dropped with its segment.
func (s *Store) reinsert(key policy.Key) {
	size, ok := s.Size(key)
	if !ok {
		return
	}
	if len(s.moving) < disk.BufferSize(size) {
		s.moving = disk.Buffer(size)
	}
	data, err := s.Read(key, 0, size, s.moving)
	if err != nil {
		s.moving = nil
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// Only this goroutine frees space, so it must not wait for any.
	if size > s.opts.MaxEntry || !s.fits(size, s.limit) || !s.awaitRoom(size, s.limit) {
		return
	}
	if place, ok := s.queue.Reinsert(key); ok {
		s.append(key, place, [][]byte{data})
	}
}

// deleteDoomed deletes the files of forgotten segments, and reports whether it could.
func (s *Store) deleteDoomed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.doomed) > 0 {
		g := s.doomed[0]
		s.mu.Unlock()
		err := s.deleteFiles(g)
		s.mu.Lock()
		if err != nil {
			s.counts.Errors++
			s.health.writeFailed(err)
			return false
		}
		s.doomed = s.doomed[1:]
		s.used -= g.diskUse()
		delete(s.segments, g.id)
		s.madeProgress()
	}
	return true
}
