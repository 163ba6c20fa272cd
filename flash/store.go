// Package flash keeps entries in append-only segments in a directory, in the
// order that a policy.Queue gives them.
//
// An entry is opaque here, and the caller verifies its checksums.
//
// Writers append batches to segments, the reclaimer frees segments, and the
// keeper makes all of it durable. A caller waits for them for as long as they
// make progress. When they stall or fail, Put drops its entry and Flush says so.
//
// One striped lock guards the state (lock.go). It is never held during I/O or
// while an entry is copied, and long jobs take it for a step at a time.
package flash

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/stats"
	"github.com/emberfs/emberfs/policy"
)

const (
	minSegmentSize = 64 << 10
	maxSegmentSize = 1 << 30

	// stepEntries is how many entries a long job handles before it lets go of the lock.
	stepEntries = 256
)

// Options configure a Store.
type Options struct {
	Dir         string
	Size        int64 // the limit on everything under Dir
	SegmentSize int64 // 0 derives it from Size
	MaxEntry    int   // larger entries are not kept
	Policy      string
	Admission   bool // lets Admit turn entries away
	Log         *slog.Logger
	Open        disk.Opener // nil for the real disk
	Budget      budget.Budget
	Clock       clockwork.Clock // nil for the real one
}

func (o *Options) complete() error {
	if least := max(2<<20, 6*int64(o.MaxEntry)); o.Size < least {
		return fmt.Errorf("--flash-size is too small: give at least %s, or 0 to turn the flash tier off",
			humanize.IBytes(uint64(least+1<<20-1)>>20<<20))
	}
	// At least 128 segments keep RIPQ close to the exact policy. At most 16,384 keep the start quick.
	derived := min(max(o.Size/128, minSegmentSize), max(64<<20, o.Size/16384), maxSegmentSize)
	o.SegmentSize = cmp.Or(o.SegmentSize, 1<<(bits.Len64(uint64(derived))-1))
	if most := min(o.Size/8, maxSegmentSize); o.SegmentSize < minSegmentSize || o.SegmentSize > most {
		return fmt.Errorf("--segment-size must be from %s to %s with this --flash-size; leave it out to have it derived",
			humanize.IBytes(minSegmentSize), humanize.IBytes(uint64(most)))
	}
	o.Budget = o.Budget.OrDefault(0, o.Size)
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	if o.Open == nil {
		o.Open = disk.Open
	}
	return nil
}

// A Store is safe for concurrent use. A nil Store is an empty one that keeps nothing.
type Store struct {
	opts Options
	// Reinsertion may fill the disk up to limit and new entries up to putLimit.
	// The reclaimer works until use is under target.
	limit, putLimit, target int64

	dir     *os.File                   // held with flock; the keeper's
	claimed atomic.Pointer[claimedDir] // the same, for any goroutine
	writes  chan *batch
	reclaim chan struct{} // wakes the reclaimer
	stop    chan struct{}
	stopped chan struct{}

	watchdog     watchdog
	open         openFiles
	steps        atomic.Int64 // see stepped
	free         atomic.Int64 // see Free
	buffered     atomic.Bool  // the file system refuses direct I/O
	namesChanged atomic.Bool  // since the directory was last synced

	// These are taken before the lock.
	reclaiming    sync.Mutex // held while the reclaimer works on a segment or a Flush
	turn          sync.Mutex // held while a run is given its places
	checkpointing sync.Mutex // held while the indexes, the order file or the directory are saved

	handingOver  atomic.Bool // a reader is passing the hits on
	stripes      []stripe    // the lock, which guards the rest
	queue        *policy.Queue
	segments     map[policy.SegmentID]*segment
	dirty        map[*segment]struct{} // have something for the next checkpoint
	sparse       map[*segment]int64    // worth compacting, with their dead bytes
	dead         int64                 // the sum of those
	filling      []*batch              // at most one for each active segment
	doomed       []*segment            // forgotten, with files still to delete
	buffers      bufferPool
	used         int64         // on disk, or promised to batches and indexes on their way there
	movingRoom   int64         // kept free below putLimit, for the index of one segment's survivors
	unpaid       int64         // bytes of survivors; see reinsertsPerByte
	loadedBefore bool          // a directory has been, so any other is a replacement
	progress     chan struct{} // closed and replaced when a buffer or space comes free
	asked        *syncRequest  // waits for the reclaimer
	lost         error         // why entries were dropped after their Put, for Flush
	rounds       int64         // of the keeper
	attached     bool          // the directory is ours and has been loaded
	closed       bool
	protected    []policy.Key // see Pin
	pins         pins
	orderStale   bool
	health       health
	counts       stats.Flash
}

// Open claims the directory and loads its indexes. It fails only on options or
// a directory that the user has to put right. On a failing disk the store
// starts empty, and begins caching when the disk allows.
func Open(o Options) (*Store, error) {
	if err := o.complete(); err != nil {
		return nil, err
	}
	s := &Store{
		opts:     o,
		reclaim:  make(chan struct{}, 1),
		stop:     make(chan struct{}),
		stopped:  make(chan struct{}),
		watchdog: watchdog{posts: make([]post, o.Budget.Shards)},
		open:     openFiles{limit: o.Budget.FlashFiles},
		stripes:  make([]stripe, max(1, o.Budget.Shards/4)), // fewer, since a writer pays for each
		segments: map[policy.SegmentID]*segment{},
		dirty:    map[*segment]struct{}{},
		sparse:   map[*segment]int64{},
		progress: make(chan struct{}),
		pins:     pins{expected: map[uint64]int{}},
		health:   health{log: o.Log.With("directory", o.Dir), clock: o.Clock},
	}
	s.limit = o.Size - o.Size/512 - 64<<10 // for the directory itself and the file system's rounding
	s.putLimit = s.limit - o.SegmentSize - int64(o.MaxEntry) - 64<<10
	s.target = s.putLimit - o.SegmentSize - int64(o.MaxEntry)
	var err error
	if s.queue, err = s.newQueue(1); err != nil {
		return nil, err
	}
	if s.buffers, err = newBufferPool(o.Budget.FlashBuffers, o.MaxEntry); err != nil {
		return nil, err
	}
	s.writes = make(chan *batch, s.buffers.total)

	var refused error
	started := make(chan struct{})
	go s.watch()
	go s.keep(func(err error) {
		refused = err
		close(started)
	})
	if !s.await(started, patience) {
		s.trouble(errStalled)
	} else if refused != nil {
		return nil, refused
	}
	return s, nil
}

func (s *Store) newQueue(first policy.SegmentID) (*policy.Queue, error) {
	return policy.NewQueue(policy.QueueOptions{
		Policy: s.opts.Policy, Capacity: s.target, SegmentSize: s.opts.SegmentSize,
		Admission: s.opts.Admission, FirstSegment: first, Sealed: s.noteSealed,
	})
}

// Size returns the size of an entry, if it is there. That is not a hit.
func (s *Store) Size(key policy.Key) (int, bool) {
	if s == nil {
		return 0, false
	}
	defer s.rlock().Unlock()
	place, ok := s.queue.Find(key)
	return int(place.Size), ok
}

// Locate returns a number for where an entry lies. ReadRun finds the most
// neighbours among keys that are sorted by it.
func (s *Store) Locate(key policy.Key) (order uint64, ok bool) {
	if s == nil {
		return 0, false
	}
	defer s.rlock().Unlock()
	place, ok := s.queue.Find(key)
	return uint64(place.Segment)<<32 | uint64(place.Offset), ok
}

// Free returns about how many bytes can be put before a live entry is evicted.
// It is 0 while the disk fails or stalls.
func (s *Store) Free() int64 {
	if s == nil || s.watchdog.stuck.Load() > 0 {
		return 0
	}
	return s.free.Load()
}

// freeBytes does not count the gap that each eviction opens in a full cache.
func (s *Store) freeBytes() int64 {
	if !s.writable() {
		return 0
	}
	return max(0, s.target-s.used+s.dead-s.opts.SegmentSize-int64(s.opts.MaxEntry)-s.movingRoom)
}

// Pin counts hits on keys before each eviction, so that their entries stay. It is for a few small ones.
func (s *Store) Pin(keys ...policy.Key) {
	if s == nil {
		return
	}
	s.lock()
	defer s.unlock()
	for _, key := range keys {
		if !slices.Contains(s.protected, key) { // a source may be mounted again and again
			s.protected = append(s.protected, key)
		}
	}
}

// Remove drops an entry. After the next Sync, no restart brings it back.
func (s *Store) Remove(key policy.Key) {
	if s == nil {
		return
	}
	s.lock()
	defer s.unlock()
	s.remove(key)
}

func (s *Store) remove(key policy.Key) {
	if place, ok := s.queue.Find(key); ok {
		s.queue.Remove(key)
		s.bury(s.segments[place.Segment], policy.Object{Key: key, Offset: place.Offset, Size: place.Size})
	}
}

// Stats leaves the figures about reads to the caller, who knows what a use is.
func (s *Store) Stats() stats.Flash {
	if s == nil {
		return stats.Flash{Healthy: true}
	}
	defer s.rlock().Unlock()
	c := s.counts
	c.Policy, c.Directory, c.CapacityBytes = s.opts.Policy, s.opts.Dir, s.opts.Size
	c.UsedBytes, c.Entries = s.used, int64(s.queue.Len())
	_, c.PinnedBytes = s.queue.Pinned()
	c.Healthy = s.writable() && s.watchdog.stuck.Load() == 0
	if c.InsertedBytes > 0 {
		c.WriteAmplification = float64(c.WrittenBytes) / float64(c.InsertedBytes)
	}
	return c
}

// Close saves everything and frees the directory. Later calls keep nothing.
func (s *Store) Close() error {
	if s == nil {
		return nil
	}
	close(s.stop)
	if !s.await(s.stopped, patience) {
		return errors.New("the cache's disk does not answer, so the last seconds of caching may be lost")
	}
	return nil
}
