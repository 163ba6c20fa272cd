// Package blockcache is the read path: it finds a file's blocks in RAM, on
// flash, in the shared tier or at the source, reads ahead, and keeps what it
// fetched.
//
// A block that is not in RAM is loaded by a flight, which all its readers
// share. Flights live in the staging area, which is the mount's one budget for
// blocks on the move. Readers get a fetched block at once; workers then
// compress it and offer it to the tiers.
//
// Locks are taken in this order: putting or File.mu, staging.mu, then any one of the rest.
package blockcache

import (
	"context"
	"io"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/shared"
	"github.com/emberfs/emberfs/internal/stats"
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
	Staging   int64 // bytes for blocks on the move, apart from a loan from the RAM tier
	Codec     frame.Codec
	Trace     io.Writer // gets a line for each use of a block; nil for none
	Log       *slog.Logger
	Grew      func() // if set, is called when OffHeap has grown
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

// A Cache is safe for concurrent use.
type Cache struct {
	opts     Options
	memory   *memory
	ram      *ramTier
	staging  staging
	uses     uses
	trace    *tracer
	fetched  chan []*flight // runs to be kept
	putting  sync.Mutex     // keeps a run together on flash, so that one request reads it back
	partials chan struct{}  // bounds the reads of single frames from flash

	ctx     context.Context // of all fetches, so that no reader can cancel another's
	cancel  context.CancelFunc
	loaders sync.WaitGroup
	workers sync.WaitGroup

	used, served            [tierCount]atomic.Int64 // uses of blocks, and bytes
	reads, failures         atomic.Int64
	plainBytes, storedBytes atomic.Int64
}

// New starts a Cache.
func New(o Options) (*Cache, error) {
	ram, err := newRAMTier(o.RAMPolicy, o.RAMSize)
	if err != nil {
		return nil, err
	}
	c := &Cache{
		opts:     o,
		ram:      ram,
		trace:    newTracer(o.Trace, o.Log),
		partials: make(chan struct{}, 64),
	}
	c.staging.init(o.Staging, o.BlockSize)
	c.memory = newMemory(o.BlockSize, o.RAMSize+c.staging.budget, func() {
		if o.Grew != nil {
			o.Grew()
		}
	})
	c.fetched = make(chan []*flight, c.staging.budget/minCharge) // a place for every flight there can be
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for range min(max(runtime.NumCPU(), 2), 8) {
		c.workers.Go(c.keepFetched)
	}
	c.workers.Go(c.tidy)
	return c, nil
}

const tidyEvery = 200 * time.Millisecond

func (c *Cache) tidy() {
	tick := time.NewTicker(tidyEvery)
	defer tick.Stop()
	for loan := (loan{cache: c}); ; {
		select {
		case <-c.ctx.Done():
			return
		case <-tick.C:
			loan.adjust()
			c.staging.age()
			c.memory.arena.Tidy(idleFor)
			c.trace.flush()
		}
	}
}

// Close ends the fetches, and hands every block that has arrived to the tiers.
func (c *Cache) Close() {
	c.staging.close()
	c.cancel()
	c.loaders.Wait()
	close(c.fetched)
	c.workers.Wait()
	c.trace.flush()
	c.staging.clear()
	c.ram.clear()
	c.memory.arena.Tidy(0)
}

// OffHeap is the memory that the cache holds unknown to the garbage collector.
func (c *Cache) OffHeap() int64 { return c.memory.arena.Resident() }

// Stats fills in the figures about reads and tiers.
func (c *Cache) Stats(s *stats.Snapshot) {
	s.Reads = stats.Reads{Requests: c.reads.Load(), Errors: c.failures.Load()}
	for t := range tierCount {
		s.Reads.Bytes += c.served[t].Load()
	}
	s.RAM = stats.Tier{Policy: c.opts.RAMPolicy, CapacityBytes: c.opts.RAMSize}
	s.RAM.UsedBytes, s.RAM.Entries = c.ram.use()
	s.RAM.Hits, s.RAM.ServedBytes = c.used[inRAM].Load(), c.served[inRAM].Load()
	s.Flash = c.opts.Flash.Stats()
	s.Flash.Hits, s.Flash.Misses, s.Flash.ServedBytes = c.used[onFlash].Load(), c.used[remote].Load(), c.served[onFlash].Load()
	s.RAM.Misses = s.Flash.Hits + s.Flash.Misses
	if c.opts.Shared != nil {
		s.Shared = new(c.opts.Shared.Stats())
	}
	s.Compression = stats.Compression{Codec: c.opts.Codec.String(), PlainBytes: c.plainBytes.Load(), StoredBytes: c.storedBytes.Load()}
	if s.Compression.StoredBytes > 0 {
		s.Compression.Ratio = float64(s.Compression.PlainBytes) / float64(s.Compression.StoredBytes)
	}
}
