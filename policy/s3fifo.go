package policy

// The constants of S3-FIFO (Yang et al., SOSP '23), shared by both tiers.
const (
	s3SmallShare  = 10 // the small queue gets one byte in this many
	s3MaxHits     = 3
	s3PromoteHits = 2 // what takes an object from small to main
)

// s3fifo is S3-FIFO for the RAM tier. New keys wait in small, and only those
// that are used again there, or soon after leaving it, reach main.
type s3fifo struct {
	capacity, mainShare int64
	evicted             func(Key)
	entries             map[Key]*Entry
	small, main         entryList
	ghost               ghost
	filled              bool // something has been evicted
}

var _ RAM = (*s3fifo)(nil)

func newS3FIFO(capacity int64, evicted func(Key)) *s3fifo {
	mainShare := capacity - capacity/s3SmallShare
	return &s3fifo{
		capacity:  capacity,
		mainShare: mainShare,
		evicted:   evicted,
		entries:   map[Key]*Entry{},
		ghost:     newGhost(mainShare, 1<<28),
	}
}

func (s *s3fifo) Find(key Key) *Entry { return s.entries[key] }
func (s *s3fifo) LockFreeHits() bool  { return true }
func (s *s3fifo) Used() int64         { return s.small.bytes + s.main.bytes }
func (s *s3fifo) Len() int            { return len(s.entries) }

// Hit touches only the counter. Two hits that race may count as one.
func (s *s3fifo) Hit(e *Entry) {
	if hits := e.hits.Load(); hits < s3MaxHits {
		e.hits.CompareAndSwap(hits, hits+1)
	}
}

func (s *s3fifo) Put(key Key, size int64) *Entry {
	if old := s.entries[key]; old != nil {
		s.Remove(old)
	}
	if size > s.capacity {
		return nil
	}
	list := &s.small
	if s.ghost.take(key, size) {
		list = &s.main
	}
	s.makeRoom(size)
	if !s.filled && s.small.bytes >= s.capacity-s.mainShare {
		list = &s.main // until the first eviction, small overflows into main
	}
	e := &Entry{key: key, size: size}
	s.entries[key] = e
	list.push(e)
	return e
}

func (s *s3fifo) Resize(capacity int64) {
	s.capacity, s.mainShare = capacity, capacity-capacity/s3SmallShare
	s.makeRoom(0)
}

func (s *s3fifo) makeRoom(size int64) {
	for size > s.capacity-s.Used() {
		s.filled = true
		if s.main.bytes > s.mainShare || s.small.len == 0 {
			s.evictMain()
		} else {
			s.evictSmall()
		}
	}
}

// evictSmall evicts one entry, unless all of small has earned a place in main.
func (s *s3fifo) evictSmall() {
	for e := s.small.oldest; e != nil; e = s.small.oldest {
		if e.hits.Load() < s3PromoteHits {
			s.ghost.add(e.key, e.size)
			s.evict(e)
			return
		}
		e.hits.Store(0)
		e.moveTo(&s.main)
	}
}

// evictMain evicts one entry. The count of turns ends the loop even if
// concurrent hits raise the counters as fast as it lowers them.
func (s *s3fifo) evictMain() {
	for turns := s3MaxHits * s.main.len; turns > 0 && s.main.oldest.hits.Load() > 0; turns-- {
		s.main.oldest.hits.Add(^uint32(0))
		s.main.oldest.moveTo(&s.main)
	}
	s.evict(s.main.oldest)
}

func (s *s3fifo) evict(e *Entry) {
	s.Remove(e)
	s.evicted(e.key)
}

func (s *s3fifo) Remove(e *Entry) {
	if e.list != nil {
		e.list.remove(e)
		delete(s.entries, e.key)
	}
}
