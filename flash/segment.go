package flash

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// entryOverhead is the most that an entry takes outside its segment: a record
// to add it, one to remove it, and its rank.
const entryOverhead = 2*recordSize + rankSize

// A segment is a data file and its index file.
type segment struct {
	id policy.SegmentID

	// Guarded by the store's lock.
	end, entries int64    // of the data, and how many were ever added
	dead         int64    // bytes of entries that were removed or replaced
	lastRemoval  int64    // in the keeper's rounds
	batches      []*batch // not yet on disk, oldest first
	records      []byte   // not yet in the index file
	unsynced     bool     // data has been added since the last checkpoint
	sealed       bool
	loosened     bool // some of its entries have been unpinned
	retired      bool // it is being emptied, or has been
	forgotten    bool // the queue has released it

	file atomic.Pointer[openFile] // the data file while it is open

	files    sync.Mutex // orders the opening of the two files against shut
	shut     bool       // they may be opened no more; guarded by files
	indexEnd int64      // guarded by Store.checkpointing
}

// diskUse is the most that a segment can occupy. The extra page is for the file system's map of extents.
func diskUse(dataSize, entries int64) int64 {
	return disk.RoundUp(dataSize) + disk.RoundUp(entries*entryOverhead) + disk.Page
}

func (g *segment) diskUse() int64 { return diskUse(g.end, g.entries) }

func (g *segment) lastBatch() *batch {
	if len(g.batches) == 0 {
		return nil
	}
	return g.batches[len(g.batches)-1]
}

func (s *Store) allSegments() []*segment {
	defer s.rlock().Unlock()
	return slices.Collect(maps.Values(s.segments))
}

// The rest of this file keeps the accounts, and its callers hold the lock.

// segment returns the segment with this id, new if need be.
func (s *Store) segment(id policy.SegmentID) *segment {
	g := s.segments[id]
	if g == nil {
		g = &segment{id: id}
		s.segments[id], s.orderStale = g, true
		s.used += g.diskUse()
	}
	return g
}

func (s *Store) resize(g *segment, end, entries int64) {
	s.used += diskUse(end, entries) - g.diskUse()
	g.end, g.entries = end, entries
	s.movingRoom = max(s.movingRoom, min(entries*entryOverhead, s.opts.SegmentSize/2))
	s.review(g)
}

// noteSealed is the queue's callback. It may come before the append that
// filled the segment, so flushing is left to flushSealed.
func (s *Store) noteSealed(id policy.SegmentID) {
	g := s.segment(id)
	g.sealed = true
	s.review(g)
}

// record queues a record for the next checkpoint.
func (s *Store) record(g *segment, r indexRecord) {
	g.records = r.appendTo(g.records)
	s.dirty[g] = struct{}{}
}

// bury gives a tombstone to a copy that the queue does not hold.
func (s *Store) bury(g *segment, o policy.Object) {
	s.record(g, indexRecord{key: o.Key, offset: o.Offset})
	g.dead, g.lastRemoval = g.dead+int64(o.Size), s.rounds
	s.review(g)
}

// review counts a segment as sparse while it is sealed and a quarter or more dead.
func (s *Store) review(g *segment) {
	s.dead -= s.sparse[g]
	if g.sealed && !g.retired && g.dead > 0 && 4*g.dead >= g.end {
		s.sparse[g] = g.dead
		s.dead += g.dead
	} else {
		delete(s.sparse, g)
	}
}

// forget drops a segment's entries. Its space comes free when the reclaimer has deleted its files.
func (s *Store) forget(g *segment) {
	if g.forgotten {
		return
	}
	s.queue.Release(g.id)
	g.retired, g.forgotten, g.records, s.orderStale = true, true, nil, true
	s.doomed = append(s.doomed, g)
	delete(s.dirty, g)
	s.noteSealed(g.id)
	s.flushSealed()
	s.wakeReclaimer()
}
