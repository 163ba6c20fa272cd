package flash

import "github.com/emberfs/emberfs/policy"

// Admit asks the policy, once for each miss, whether to Put an entry.
func (s *Store) Admit(key policy.Key, size int) bool {
	if s == nil {
		return false
	}
	s.lock()
	defer s.unlock()
	admitted := s.queue.Admit(key, uint32(size))
	if !admitted {
		s.counts.Refused++
	}
	return admitted
}

// An Entry is one of a run to put.
type Entry struct {
	Key   policy.Key
	Parts [][]byte
	// Repacked says that it means the same as the entry with its key. It is put
	// only in place of that, which stays if there is no room for this.
	Repacked bool
	Kept     bool // set by PutRun
}

func (e *Entry) size() (n int) {
	for _, part := range e.Parts {
		n += len(part)
	}
	return n
}

// Put stores a copy of the parts, end to end, in place of any entry with this
// key, whose standing and pin it takes over. It reports whether it did.
func (s *Store) Put(key policy.Key, parts ...[]byte) bool {
	run := []Entry{{Key: key, Parts: parts}}
	s.PutRun(run)
	return run[0].Kept
}

// PutRun is Put for each entry, with no other caller's entry between them. As
// far as the policy ranks them alike they lie together, for ReadRun.
func (s *Store) PutRun(run []Entry) {
	if s == nil || len(run) == 0 {
		return
	}
	s.turn.Lock()
	for len(run) > 0 {
		c := new(copying)
		if run = s.place(run, c); len(run) == 0 {
			s.turn.Unlock()
		}
		c.finish()
	}
}

// place deals with the first entry, and with more until one would have to wait:
// the buffer that it would wait for may be waiting for c. It returns the rest.
func (s *Store) place(run []Entry, c *copying) []Entry {
	s.lock()
	defer s.unlock()
	for i := range run {
		e, size := &run[i], run[i].size()
		if i == stepEntries || i > 0 && !s.hasRoom(size) {
			return run[i:]
		}
		e.Kept = size > 0 && size <= s.opts.MaxEntry && s.awaitRoom(size)
		if e.Repacked {
			if _, there := s.queue.Find(e.Key); !there || !e.Kept {
				e.Kept = false
				continue
			}
		}
		if !e.Kept {
			s.remove(e.Key)
			s.counts.DroppedWrites++
			continue
		}
		s.replace(e, s.pins.expected[e.Key.Hi] > 0 && s.mayPin(size), c)
		s.counts.InsertedBytes += int64(size)
		s.unpaid = max(s.unpaid-reinsertsPerByte*int64(size), 0)
		s.lost = nil
	}
	return nil
}

// replace gives an entry a place, and buries any old copy. The caller holds the lock and has seen room.
func (s *Store) replace(e *Entry, pin bool, c *copying) {
	if old, ok := s.queue.Find(e.Key); ok {
		s.bury(s.segments[old.Segment], policy.Object{Key: e.Key, Offset: old.Offset, Size: old.Size})
	}
	insert := s.queue.Replace
	if pin {
		insert = s.queue.InsertPinned
	}
	s.append(e.Key, insert(e.Key, uint32(e.size())), e.Parts, c)
	if s.used > s.target {
		s.wakeReclaimer()
	}
}

// fits reports whether an entry keeps disk use within limit, even in a segment of its own.
func (s *Store) fits(size int, limit int64) bool { return s.used+diskUse(int64(size), 1) <= limit }

func (s *Store) hasRoom(size int) bool {
	return len(s.buffers.free) > 0 && s.fits(size, s.putLimit-s.movingRoom)
}

// awaitRoom waits for a buffer and for space. After one wait has found the disk
// stalled, nobody waits until it moves again. The caller holds the lock, which
// is let go meanwhile.
func (s *Store) awaitRoom(size int) bool {
	for s.attached && !s.health.pausing() {
		if s.hasRoom(size) {
			return true
		}
		s.wakeReclaimer()
		if s.health.stalled {
			break
		}
		progress := s.progress
		s.unlock()
		moving := s.await(progress, stallAfter)
		s.lock()
		if !moving && progress == s.progress {
			s.health.stalled = true
			s.health.warn(errStalled)
		}
	}
	return false
}

// awaitProgress is for the store's own goroutines, which never give up. The
// caller holds the lock, which is let go meanwhile.
func (s *Store) awaitProgress() {
	progress := s.progress
	s.unlock()
	<-progress
	s.lock()
}

// madeProgress wakes those who wait for room. The caller holds the lock.
func (s *Store) madeProgress() {
	s.stepped()
	s.health.stalled = false
	close(s.progress)
	s.progress = make(chan struct{})
}
