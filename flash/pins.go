package flash

// Pinned entries lie in segments of their own, which the policy never reaches.
// The order file marks those segments, so the pins are in force from the start,
// before anybody has worked out which keys the pinned paths stand for.

import (
	"errors"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// ErrPinsFull means that an entry would take the pinned ones past their limit.
var ErrPinsFull = errors.New("the room for pins is full")

// pins is guarded by the store's lock.
type pins struct {
	expected map[uint64]int // by the Hi of their keys: files whose blocks are pinned as they are put

	list      []PinnedPath // never changed in place
	listUse   int64        // on disk, with its next version
	listStale bool
	loaded    bool
}

// PinCost is how much of the room for pins an entry of this size takes.
func PinCost(size int) int64 { return int64(size) + entryOverhead }

// pinRoom leaves an eighth of what the segments can hold to the policy.
func (s *Store) pinRoom() int64 {
	return (s.target - s.target/s.opts.SegmentSize*3*disk.Page) / 8 * 7
}

// pinLimit is a little more than the room, so that listings can be pinned when files have filled it.
func (s *Store) pinLimit() int64 { return s.pinRoom() + s.pinRoom()/32 }

func (s *Store) pinUse() int64 {
	entries, bytes := s.queue.Pinned()
	return bytes + int64(entries)*entryOverhead
}

func (s *Store) mayPin(size int) bool { return s.pinUse()+PinCost(size) <= s.pinLimit() }

// PinSpace returns the cost of the pinned entries, and the room that there is for them.
func (s *Store) PinSpace() (used, room int64) {
	if s == nil {
		return 0, 0
	}
	defer s.rlock().Unlock()
	return s.pinUse(), s.pinRoom() - s.pins.listUse
}

// IsPinned reports whether an entry is there and pinned.
func (s *Store) IsPinned(key policy.Key) bool {
	if s == nil {
		return false
	}
	defer s.rlock().Unlock()
	return s.queue.IsPinned(key)
}

// PinPuts pins the entries that are put with this key's Hi, until stop is called.
func (s *Store) PinPuts(key policy.Key) (stop func()) {
	s.lock()
	defer s.unlock()
	s.pins.expected[key.Hi]++
	return func() {
		s.lock()
		defer s.unlock()
		if s.pins.expected[key.Hi]--; s.pins.expected[key.Hi] == 0 {
			delete(s.pins.expected, key.Hi)
		}
	}
}

// PinEntry keeps an entry until a Repin leaves it out. One that is not in a pinned
// segment yet is copied to one.
func (s *Store) PinEntry(key policy.Key) error {
	for {
		s.lock()
		from, ok := s.queue.Find(key)
		room := s.queue.IsPinned(key) || s.mayPin(int(from.Size))
		done := ok && room && s.queue.Pin(key)
		s.orderStale = s.orderStale || done && s.segments[from.Segment].loosened
		s.unlock()
		switch {
		case done:
			return nil
		case !room:
			return ErrPinsFull
		case !ok || int(from.Size) > s.opts.MaxEntry:
			return disk.ErrNotKept
		}
		if overtaken, err := s.copyToPins(key, from); !overtaken {
			return err
		}
	}
}

// UnpinEntry leaves an entry to the policy, if it is pinned.
func (s *Store) UnpinEntry(key policy.Key) {
	s.lock()
	defer s.unlock()
	if at, _ := s.queue.Find(key); s.queue.IsPinned(key) {
		s.queue.Unpin(key)
		s.segments[at.Segment].loosened, s.orderStale = true, true
	}
}

// copyToPins does nothing if the entry has left its place meanwhile.
func (s *Store) copyToPins(key policy.Key, from policy.Place) (overtaken bool, err error) {
	size := int(from.Size)
	data, err := s.Read(key, 0, size, disk.Buffer(size))
	c := new(copying)
	defer c.finish()
	s.lock()
	defer s.unlock()
	ready := err == nil && s.awaitRoom(size)
	if now, _ := s.queue.Find(key); now != from || !s.mayPin(size) {
		return true, nil
	}
	if !ready {
		return false, disk.ErrNotKept
	}
	s.replace(&Entry{Key: key, Parts: [][]byte{data}}, true, c)
	return false, nil
}

// Repin unpins every entry that is not pinned again while pin runs, unless pin
// returns an error. Calls must not overlap.
func (s *Store) Repin(pin func() error) error {
	s.lock()
	queue, loaded := s.queue, s.pins.loaded
	queue.NewRound()
	s.unlock()
	if err := pin(); err != nil {
		return err
	}
	for again := true; again; { // since a compaction may move entries behind the sweep
		again = false
		for _, g := range s.allSegments() {
			s.lock()
			same := loaded && s.queue == queue // pin has not seen what another directory holds
			again = same && s.sweep(g) || again
			s.unlock()
			if !same {
				return errReplaced
			}
		}
	}
	return nil
}

// sweep reports whether it unpinned anything. The caller holds the lock.
func (s *Store) sweep(g *segment) bool {
	before, _ := s.queue.Pinned()
	s.queue.Sweep(g.id)
	after, _ := s.queue.Pinned()
	if after < before {
		g.loosened, s.orderStale = true, true
	}
	return after < before
}

// loosenExcess unpins the oldest segments of a cache that has shrunk, until the
// rest is within the limit. The caller holds the lock.
func (s *Store) loosenExcess() {
	s.queue.NewRound()
	for _, g := range s.queue.Order() {
		if s.pinUse() > s.pinLimit() {
			s.sweep(s.segments[g.ID])
		}
	}
}

// loosest returns a segment of the pinned log that is worth compacting, or nil.
// It must free more than the copies will be padded by. The caller holds the lock.
func (s *Store) loosest() *segment {
	id, pinned, ok := s.queue.Loosest()
	if g := s.segments[id]; ok && (pinned == 0 || g.end-pinned > g.end/16+3*disk.Page && s.fits(int(pinned), s.limit)) {
		return g
	}
	return nil
}
