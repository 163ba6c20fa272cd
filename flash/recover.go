package flash

import (
	"cmp"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// parallelLoads is how many index files are read at once, and so held in memory at once.
const parallelLoads = 32

// A found segment is one that an earlier run left in the directory.
type found struct {
	orderedSegment
	dataSize, indexSize int64
	cut                 bool // shortened to fit
	objects             []policy.Object
	err                 error
}

func (f *found) diskUse() int64 { return diskUse(f.dataSize, f.records()) }

// records counts a torn last record too, so that new ones start on a boundary.
func (f *found) records() int64 { return (f.indexSize + recordSize - 1) / recordSize }

// load rebuilds the queue from the index files. It reads no entry.
func (s *Store) load(names []string) error {
	segments, lastID := s.survey(names)
	segments, err := s.shrink(segments)
	if err != nil {
		return err
	}
	queue, err := s.newQueue(lastID + 1)
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.queue = queue
	s.mu.Unlock()
	for group := range slices.Chunk(segments, parallelLoads) {
		var reading sync.WaitGroup
		for _, f := range group {
			reading.Go(func() { s.readIndex(f) })
		}
		reading.Wait()
		for _, f := range group {
			s.restore(f)
		}
	}
	return nil
}

// survey returns the segments in the directory from tail to head. Those that
// the order file does not know are newer than it, and go at the head.
func (s *Store) survey(names []string) (segments []*found, lastID policy.SegmentID) {
	byID := map[policy.SegmentID]*found{}
	for _, name := range names {
		id, suffix, ok := parseFileName(name)
		if !ok {
			continue
		}
		if byID[id] == nil {
			byID[id] = &found{orderedSegment: orderedSegment{Segment: policy.Segment{ID: id}}}
		}
		if suffix == dataSuffix {
			byID[id].dataSize = s.fileSize(name)
		} else {
			byID[id].indexSize = s.fileSize(name)
		}
		lastID = max(lastID, id)
	}
	order, _ := s.readFile(orderName, s.fileSize(orderName)) // it is only advice
	for _, o := range parseOrder(order) {
		if f := byID[o.ID]; f != nil {
			f.orderedSegment = o
			segments = append(segments, f)
			delete(byID, o.ID)
		}
	}
	newer := slices.SortedFunc(maps.Values(byID), func(a, b *found) int { return cmp.Compare(a.ID, b.ID) })
	return append(segments, newer...), lastID
}

// shrink deletes from the tail until the rest fits a size that may be smaller
// than the last run's. The last segment to go is cut short instead.
func (s *Store) shrink(segments []*found) ([]*found, error) {
	excess := -s.limit
	for _, f := range segments {
		excess += f.diskUse()
	}
	if excess <= 0 {
		return segments, nil
	}
	if err := s.deleteFile(orderName); err != nil {
		return nil, err
	}
	for excess += s.limit - s.target; excess > 0; segments = segments[1:] {
		f := segments[0]
		if keep := disk.RoundUp(f.dataSize) - disk.RoundUp(excess); keep > 0 {
			f.dataSize, f.cut = keep, true
			return segments, os.Truncate(s.path(fileName(f.ID, dataSuffix)), keep)
		}
		if err := s.deleteFiles(&segment{id: f.ID}); err != nil {
			return nil, err
		}
		excess -= f.diskUse()
	}
	return segments, nil
}

func (s *Store) fileSize(name string) int64 {
	info, err := os.Lstat(s.path(name))
	if err != nil {
		return 0
	}
	return info.Size()
}

// readFile returns what it could read, even with an error.
func (s *Store) readFile(name string, size int64) ([]byte, error) {
	const sane = 1 << 30
	if size == 0 || size > sane {
		return nil, nil
	}
	b, n := make([]byte, size), 0
	err := s.withFile(name, os.O_RDONLY, func(f disk.File) (err error) {
		n, err = f.ReadAt(0, b)
		return err
	})
	return b[:n], err
}

func (s *Store) readIndex(f *found) {
	var index []byte
	var damaged bool
	index, f.err = s.readFile(fileName(f.ID, indexSuffix), f.indexSize)
	if f.objects, damaged = parseIndex(index, f.dataSize); damaged && !f.cut && f.err == nil {
		f.err = errDamaged
	}
	f.applyRanks(f.objects)
}

func (s *Store) restore(f *found) {
	if f.err != nil {
		s.trouble(f.err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	g := &segment{id: f.ID, end: f.dataSize, entries: f.records(), indexEnd: f.records() * recordSize, sealed: true}
	s.segments[g.id], s.orderStale = g, s.orderStale || f.cut
	s.used += g.diskUse()
	before := s.queue.Len()
	s.queue.Restore(f.Segment, f.objects)
	if restored := s.queue.Len() - before; restored == 0 {
		s.forget(g)
	} else if restored < len(f.objects) {
		// A crash left second copies, which must not outlive a Remove of the first.
		for _, o := range f.objects {
			if place, _ := s.queue.Find(o.Key); place.Segment != g.id || place.Offset != o.Offset {
				s.record(g, indexRecord{key: o.Key, offset: o.Offset})
			}
		}
	}
	f.objects = nil
}
