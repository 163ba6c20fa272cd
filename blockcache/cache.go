// Package blockcache is the read path: it finds a file's blocks in RAM, on
// flash, in the shared tier or at the source, and keeps what it fetched. It
// predicts nothing; a mount's prefetcher drives it through internal/blocks.
//
// A read of blocks in RAM, or a small one from flash, is done by the reader
// alone and waits for no lock that all readers share. Any other block gets a
// load (load.go), which all its readers share. The table of loads (inflight.go)
// bounds their memory. Readers get a fetched block at once; only then is it
// compressed (compress.go) and offered to the tiers (keep.go).
//
// A Cache reads one source. The memory and the flash tier are its Tiers' (tiers.go),
// which the Caches of several sources may share.
//
// Locks are taken in this order: inFlight.mu, ramTier.mu, then any one of the rest.
package blockcache

import (
	"context"
	"io"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/shared"
	"github.com/emberfs/emberfs/internal/stats"
	"github.com/emberfs/emberfs/policy"
)

// Options configure a Cache, which closes none of the parts that it is given.
type Options struct {
	Source    backing.Source
	Name      string       // of the source, in the keys of its blocks
	Flash     *flash.Store // nil for none
	Shared    *shared.Tier // nil for none
	BlockSize int          // a multiple of 4 KiB
	RAMSize   int64
	RAMPolicy string
	Staging   int64 // bytes for in-flight buffers, apart from what the RAM tier gives up; 0 for the budget's
	Codec     frame.Codec
	Trace     io.Writer // gets a line for each use of a block; nil for none
	Log       *slog.Logger
	Grew      func() // if set, is called soon after OffHeap has grown

	Budget    budget.Budget     // zero derives it from RAMSize
	Scheduler *blocks.Scheduler // nil for one without a limit
	Clock     clockwork.Clock   // nil for the real one
	Arena     *arena.Arena      // that Shared borrows from too; nil for one of its own
	// Resident returns the memory of the whole process. If it is set, the RAM
	// tier shrinks as far as it takes to keep that within the budget.
	Resident func() int64
}

// A tier is where a block was found.
type tier uint8

const (
	nowhere tier = iota
	inRAM
	onFlash
	remote // the shared tier or the source
	tierCount
)

// A tierSet has a bit for each of some tiers.
type tierSet uint8

func setOf(t tier) tierSet { return 1 << t }

func (s tierSet) has(t tier) bool { return s&setOf(t) != 0 }

// A Cache is safe for concurrent use.
type Cache struct {
	*common
	opts      Options
	ownsTiers bool
	failures  failures
	trace     *tracer

	// Guarded by inFlight.mu. Caches share no load, so one's failure is never another's.
	loads     map[policy.Key]*load
	pending   int64     // the charge of those that wait for the source
	arrivedAt time.Time // of the last block from the source, in the room that all readers have
	closed    bool

	prefetching struct{ requests, bytes atomic.Int64 } // that are queued or in flight
	received    int64                                  // from the source, when memory was last divided
	ctx         context.Context                        // of all fetches, so that no reader can cancel another's
	cancel      context.CancelFunc
	goroutines  sync.WaitGroup

	reads      counter
	flashWait  counter // nanoseconds, of readers
	readErrors atomic.Int64
	useCounts  []useCounts // one for each shard of uses, which guards it
}

// New starts a Cache with Tiers of its own.
func New(o Options) (*Cache, error) {
	t, err := NewTiers(o)
	if err != nil {
		return nil, err
	}
	c := t.Attach(o)
	c.ownsTiers = true
	return c, nil
}

// Close ends the fetches, and hands every block that has been read to the tiers.
func (c *Cache) Close() {
	c.inFlight.close(c)
	c.cancel()
	c.goroutines.Wait()
	c.detach()
	c.trace.flush()
	c.inFlight.clear(c)
	if c.ownsTiers {
		c.closeTiers()
	}
}

// link returns what the source's congestion controller knows. A source from outside this module has none.
func (c *Cache) link() congestion.Link {
	if source, ok := c.opts.Source.(congestion.Reporter); ok {
		return source.Link()
	}
	return congestion.Link{HeldBy: congestion.Nothing, PrefetchBytes: math.MaxInt64, PrefetchRequests: c.opts.Budget.SourceRequests}
}

// OffHeap is the memory that the tiers hold unknown to the garbage collector.
func (c *Cache) OffHeap() int64 { return c.arena.Resident() }

func (c *Cache) linkStats() stats.Link {
	l := c.link()
	switch {
	case l.HeldBy != congestion.Nothing:
	case c.opts.Scheduler.AtLimit():
		l.HeldBy = congestion.Bandwidth
	case c.inFlight.prefetchRoom.Load() < charge(c.opts.BlockSize):
		l.HeldBy = congestion.Memory
	}
	return stats.Link{
		IdleLatencySeconds: l.IdleLatency.Seconds(), QueueingSeconds: l.Queueing.Seconds(),
		BytesPerSecond: int64(l.Speed), WindowBytes: l.Window, RequestsPerSecond: l.Rate,
		InFlightBytes: l.InFlightBytes, InFlightRequests: int64(l.InFlightRequests), QueuedRequests: int64(l.Queued),
		Throttles: l.Throttles, HeldBy: string(l.HeldBy),
	}
}

// Stats fills in the figures about reads, tiers and the link.
func (c *Cache) Stats(s *stats.Snapshot) {
	s.Source.Link = c.linkStats()
	s.Waits.DiskSeconds = time.Duration(c.flashWait.total()).Seconds()
	used, served := c.uses.totals(c.useCounts)
	s.Reads = stats.Reads{Requests: c.reads.total(), Bytes: served[inRAM] + served[onFlash] + served[remote], Errors: c.readErrors.Load()}
	s.RAM = stats.Tier{Policy: c.opts.RAMPolicy, CapacityBytes: c.opts.RAMSize}
	s.RAM.UsedBytes, s.RAM.Entries = c.ram.use()
	s.RAM.Hits, s.RAM.ServedBytes = used[inRAM], served[inRAM]
	s.Flash = c.opts.Flash.Stats()
	s.Flash.Hits, s.Flash.Misses, s.Flash.ServedBytes = used[onFlash], used[remote], served[onFlash]
	s.RAM.Misses = s.Flash.Hits + s.Flash.Misses
	if c.opts.Shared != nil {
		s.Shared = new(c.opts.Shared.Stats())
	}
	s.Compression = stats.Compression{Codec: c.opts.Codec.String(), PlainBytes: c.plainBytes.Load(), StoredBytes: c.storedBytes.Load()}
	if s.Compression.StoredBytes > 0 {
		s.Compression.Ratio = float64(s.Compression.PlainBytes) / float64(s.Compression.StoredBytes)
	}
}
