// Package flash keeps entries in append-only segments in a directory, in the
// order that a policy.Queue gives them.
//
// An entry is opaque here. Its own checksums, which the caller verifies, are
// bound to its key, so no write has to reach the disk before another: whatever
// a crash tears, loses or reorders is a miss.
//
// No method waits on the disk for long. Three goroutines do the writing: the
// writer appends batches, the reclaimer frees segments, and the keeper makes
// all of it durable. When they fall behind, Put waits; when they stall or fail,
// it drops the entry.
package flash

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"os"
	"sync"
	"sync/atomic"
	"time"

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

	// patience is how long a start, a stop or a Sync waits for the disk.
	patience = 10 * time.Second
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

	lock     *os.File // the directory, held with flock; the keeper's
	loaded   bool     // the keeper's
	writes   chan *batch
	reclaim  chan struct{}      // wakes the reclaimer
	syncs    chan chan struct{} // asks the keeper for a checkpoint
	stop     chan struct{}
	stopped  chan struct{}
	moving   []byte      // the reclaimer's buffer
	buffered atomic.Bool // the file system refuses direct I/O
	watchdog watchdog

	checkpointing sync.Mutex // held through a checkpoint, and taken before mu
	filesMu       sync.Mutex
	openFiles     []*segment // oldest first; guarded by filesMu

	mu          stripedLock // guards the rest, and is never held during I/O
	queue       *policy.Queue
	segments    map[policy.SegmentID]*segment
	dirty       map[*segment]struct{} // have something for the next checkpoint
	filling     []*batch              // at most one for each active segment
	doomed      []*segment            // forgotten, with files still to delete
	buffers     bufferPool
	lastFlushed chan struct{} // the written channel of the newest flushed batch
	used        int64         // on disk, or promised to batches and indexes on their way there
	progress    chan struct{} // closed and replaced when a buffer or space comes free
	attached    bool          // the directory is ours and has been loaded
	pinned      []policy.Key
	orderStale  bool
	health      health
	counts      stats.Flash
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
		mu:       make(stripedLock, o.Budget.Shards/4),
		watchdog: watchdog{posts: make([]post, o.Budget.Shards)},
		reclaim:  make(chan struct{}, 1),
		syncs:    make(chan chan struct{}),
		stop:     make(chan struct{}),
		stopped:  make(chan struct{}),
		segments: map[policy.SegmentID]*segment{},
		dirty:    map[*segment]struct{}{},
		buffers:  newBufferPool(o.MaxEntry),
		progress: make(chan struct{}),
		health:   health{log: o.Log.With("directory", o.Dir)},
	}
	s.writes = make(chan *batch, s.buffers.total)
	s.limit = o.Size - o.Size/512 - 64<<10 // for the directory itself and the file system's rounding
	s.putLimit = s.limit - o.SegmentSize - int64(o.MaxEntry) - 64<<10
	s.target = s.putLimit - o.SegmentSize - int64(o.MaxEntry)
	var err error
	if s.queue, err = s.newQueue(1); err != nil {
		return nil, err
	}
	started := make(chan error, 1)
	go s.keep(started)
	go s.watch()
	select {
	case err = <-started:
	case <-time.After(patience):
		s.trouble(errStalled)
	}
	if err != nil {
		return nil, err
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
	defer s.mu.rlock(key).Unlock()
	place, ok := s.queue.Find(key)
	return int(place.Size), ok
}

// Hit tells the policy that an entry was used.
func (s *Store) Hit(key policy.Key) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue.Hit(key)
}

// Pin counts hits on keys before each eviction, so that their entries stay. It is for a few small ones.
func (s *Store) Pin(keys ...policy.Key) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pinned = append(s.pinned, keys...)
}

// Remove drops an entry. After the next Sync, no restart brings it back.
func (s *Store) Remove(key policy.Key) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(key)
}

func (s *Store) remove(key policy.Key) {
	if place, ok := s.queue.Find(key); ok {
		s.queue.Remove(key)
		s.record(s.segments[place.Segment], indexRecord{key: key, offset: place.Offset})
	}
}

// Sync returns when everything put and removed so far is durable, or the disk has stalled.
func (s *Store) Sync() {
	if s == nil {
		return
	}
	done, timeout := make(chan struct{}), time.After(patience)
	select {
	case s.syncs <- done:
		select {
		case <-done:
		case <-timeout:
		}
	case <-s.stopped:
	case <-timeout:
	}
}

// Stats leaves the figures about reads to the caller, who knows what a use is.
func (s *Store) Stats() stats.Flash {
	if s == nil {
		return stats.Flash{Healthy: true}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.counts
	c.Policy, c.Directory, c.CapacityBytes = s.opts.Policy, s.opts.Dir, s.opts.Size
	c.UsedBytes, c.Entries = s.used, int64(s.queue.Len())
	c.Healthy = s.attached && !s.health.failing && !s.health.stalled && s.watchdog.stuck.Load() == 0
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
	select {
	case <-s.stopped:
		return nil
	case <-time.After(patience):
		return errors.New("the cache's disk does not answer, so the last seconds of caching may be lost")
	}
}
