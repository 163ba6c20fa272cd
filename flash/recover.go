package flash

import (
	"cmp"
	"context"
	"maps"
	"os"
	"slices"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// A found segment is one that an earlier run left in the directory.
type found struct {
	orderedSegment
	dataSize, indexSize int64
	cut                 bool // shortened to fit
	objects             []policy.Object
	err                 error
	read                chan struct{} // closed when objects and err are set
}

func (f *found) diskUse() int64 { return diskUse(f.dataSize, f.records()) }

func diskUseOf(segments []*found) (bytes int64) {
	for _, f := range segments {
		bytes += f.diskUse()
	}
	return bytes
}

// records counts a torn last record too, so that new ones start on a boundary.
func (f *found) records() int64 { return (f.indexSize + recordSize - 1) / recordSize }

// load rebuilds the queue from the index files. It reads no entry.
func (s *Store) load(names []string) error {
	for _, name := range names {
		if name == newOrderName || name == newPinsName {
			if err := s.deleteFile(name); err != nil {
				return err
			}
		}
	}
	all, lastID := s.survey(names)
	if held := diskUseOf(all); s.loadedBefore && held > s.limit {
		// The size may have been derived from the disk that this one was mounted over.
		return s.refuse("has been replaced by one that holds %s, more than the flash tier's size; that is left untouched: mount again, with the --flash-size that it should have",
			humanize.IBytes(uint64(held)))
	}
	if err := s.loadPinList(names); err != nil {
		return err
	}
	segments, err := s.shrink(all)
	if err != nil {
		return err
	}
	queue, err := s.newQueue(lastID + 1)
	if err != nil {
		return err
	}
	s.lock()
	s.queue = queue
	s.unlock()
	s.restoreAll(segments)

	shrunk := len(segments) < len(all) || len(segments) > 0 && segments[0].cut
	s.lock()
	s.loosenExcess()
	s.orderStale = shrunk || len(s.doomed) > 0
	s.unlock()
	if shrunk {
		_ = s.saveOrder(true) // the old one may be too large; this reports its faults
	}
	return nil
}

// survey returns the segments in the directory from tail to head. Those that
// the order file does not know are newer than it, and go at the head, but before
// the pinned ones.
func (s *Store) survey(names []string) (segments []*found, lastID policy.SegmentID) {
	byID := map[policy.SegmentID]*found{}
	var sizing errgroup.Group
	sizing.SetLimit(s.parallelFiles())
	for _, name := range names {
		id, suffix, ok := parseFileName(name)
		if !ok {
			continue
		}
		if byID[id] == nil {
			byID[id] = &found{orderedSegment: orderedSegment{Segment: policy.Segment{ID: id}}, read: make(chan struct{})}
		}
		size := &byID[id].indexSize
		if suffix == dataSuffix {
			size = &byID[id].dataSize
		}
		sizing.Go(func() error {
			*size = s.fileSize(name)
			return nil
		})
		lastID = max(lastID, id)
	}
	_ = sizing.Wait()
	for _, o := range s.readOrder() {
		if f := byID[o.ID]; f != nil {
			f.orderedSegment = o
			segments = append(segments, f)
			delete(byID, o.ID)
		}
	}
	newer := slices.SortedFunc(maps.Values(byID), func(a, b *found) int { return cmp.Compare(a.ID, b.ID) })
	segments = append(segments, newer...)
	slices.SortStableFunc(segments, func(a, b *found) int {
		return cmp.Compare(a.Class/policy.PinnedClass, b.Class/policy.PinnedClass)
	})
	return segments, lastID
}

// shrink deletes from the tail until the rest fits a size that may be smaller
// than the last run's. The last segment to go is cut short instead.
func (s *Store) shrink(segments []*found) ([]*found, error) {
	excess := s.pins.listUse + diskUseOf(segments) - s.limit
	if excess <= 0 {
		return segments, nil
	}
	for excess += s.limit - s.target; excess > 0; segments = segments[1:] {
		f := segments[0]
		if keep := disk.RoundUp(f.dataSize) - disk.RoundUp(excess); keep > 0 {
			f.dataSize, f.cut = keep, true
			// Synced, since what is cut off gets no tombstones.
			return segments, s.withFile(fileName(f.ID, dataSuffix), os.O_WRONLY, func(file disk.File) error {
				return cmp.Or(file.Truncate(keep), file.Sync())
			})
		}
		if err := s.deleteFiles(&segment{id: f.ID}); err != nil {
			return nil, err
		}
		s.stepped()
		excess -= f.diskUse()
	}
	return segments, nil
}

func (s *Store) fileSize(name string) int64 {
	defer s.stepped()
	info, err := os.Lstat(s.path(name))
	if err != nil {
		return 0
	}
	return info.Size()
}

// restoreAll restores the segments in turn, while the next indexes are being
// read. Those take the memory that batches do not need yet.
func (s *Store) restoreAll(segments []*found) {
	total := s.opts.Budget.FlashBuffers
	memory := semaphore.NewWeighted(total)
	share := func(f *found) int64 {
		return min(max(2*f.indexSize+f.ranksSize, total/int64(s.parallelFiles())), total)
	}
	go func() {
		for _, f := range segments {
			_ = memory.Acquire(context.Background(), share(f))
			go s.readIndex(f)
		}
	}()
	for _, f := range segments {
		<-f.read
		s.restore(f)
		s.stepped()
		memory.Release(share(f))
	}
}

func (s *Store) readFile(name string, offset, size int64) ([]byte, error) {
	const sane = 1 << 30
	if size == 0 || size > sane {
		return nil, nil
	}
	b, n := make([]byte, size), 0
	err := s.withFile(name, os.O_RDONLY, func(f disk.File) (err error) {
		n, err = f.ReadAt(offset, b)
		return err
	})
	return b[:n], err
}

func (s *Store) readIndex(f *found) {
	defer close(f.read)
	index, err := s.readFile(fileName(f.ID, indexSuffix), 0, f.indexSize)
	if err != nil {
		f.err = err // and nothing is kept: the part that was not read may hold tombstones
		return
	}
	var damaged bool
	if f.objects, damaged = parseIndex(index, f.dataSize); damaged && !f.cut {
		f.err = errDamaged
	}
	ranks, _ := s.readFile(orderName, f.ranksAt, f.ranksSize) // they are only advice
	applyRanks(f.objects, ranks)
}

func (s *Store) restore(f *found) {
	if f.err != nil {
		s.trouble(f.err)
	}
	objects := f.objects
	f.objects = nil
	s.lock()
	defer s.unlock()
	g := s.segment(f.ID)
	g.indexEnd, g.sealed = f.records()*recordSize, true
	if int64(len(objects)) < f.records() {
		g.dead = f.dataSize
		for _, o := range objects {
			g.dead -= int64(o.Size)
		}
	}
	s.resize(g, f.dataSize, f.records())
	before := s.queue.Len()
	s.queue.Restore(f.Segment, objects)
	if restored := s.queue.Len() - before; restored == 0 {
		s.forget(g)
	} else if restored < len(objects) {
		// A crash left second copies, which must not outlive a Remove of the first.
		for _, o := range objects {
			if place, _ := s.queue.Find(o.Key); place.Segment != g.id || place.Offset != o.Offset {
				s.bury(g, o)
			}
		}
	}
}
