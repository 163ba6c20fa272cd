package blockcache

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/policy"
)

// Tiers hold the blocks of any number of sources, inside one budget. A block's key
// includes its source, so the policies divide the room as they would between files.
type Tiers struct{ common *common }

// common is what the Caches on one Tiers share.
type common struct {
	opts     Options // without the per-source ones
	arena    *arena.Arena
	ram      *ramTier
	inFlight inFlight
	scratch  scratch
	packers  packers
	deferred deferred
	marks    marks
	uses     uses

	fromFlash               atomic.Int64 // bytes that loads have read from there
	plainBytes, storedBytes atomic.Int64

	stop   context.CancelFunc
	upkeep sync.WaitGroup

	attaching sync.Mutex // guards the rest; taken before all other locks
	caches    []*Cache
	lastName  string // of the Cache that was closed last
}

// NewTiers uses all the options but those that Attach does.
func NewTiers(o Options) (*Tiers, error) {
	o.Source, o.Name, o.Shared, o.Trace, o.Scheduler, o.Log = nil, "", nil, nil, nil, nil
	o.Budget = o.Budget.OrDefault(o.RAMSize, 0)
	o.Staging = max(cmp.Or(o.Staging, o.Budget.InFlightBase), 4*largestRead(o.BlockSize))
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	ram, err := newRAMTier(o.RAMPolicy, o.RAMSize, o.Budget.Shards)
	if err != nil {
		return nil, err
	}
	c := &common{opts: o, arena: cmp.Or(o.Arena, arena.New(0)), ram: ram, uses: newUses(o.Budget)}
	c.inFlight.init(&c.opts, c.ram)
	c.arena.SetLimit(o.RAMSize + o.Staging)
	c.scratch.slots = make([]scratchSlot, o.Budget.KernelRequests)
	c.packers.init(o.Codec, o.Budget)
	c.deferred.limit = int(o.Budget.Deferred / blockRunSize)
	c.marks.buckets = make([][16]atomic.Uint32, max(o.Budget.Marks/64, 1))
	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	c.upkeep.Go(func() { c.tidy(ctx) })
	c.upkeep.Go(func() { c.compressDeferred(ctx) })
	return &Tiers{c}, nil
}

// Attach starts a Cache for one more source. Of the options it uses Source, Name, Shared, Trace, Scheduler and Log.
func (t *Tiers) Attach(o Options) *Cache {
	all := t.common.opts
	all.Source, all.Name, all.Shared, all.Trace, all.Scheduler, all.Log = o.Source, o.Name, o.Shared, o.Trace, o.Scheduler, o.Log
	if all.Scheduler == nil {
		all.Scheduler = blocks.NewScheduler(0, all.Clock)
	}
	c := &Cache{
		common: t.common, opts: all, trace: newTracer(o.Trace, o.Log), loads: map[policy.Key]*load{},
		reads: make(counter, all.Budget.Shards), flashWait: make(counter, all.Budget.Shards), useCounts: make([]useCounts, all.Budget.Shards),
	}
	c.failures.byBlock = map[policy.Key]failure{}
	all.Scheduler.Cache = cachePort{c}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.goroutines.Go(func() { c.loadDeferred(o.Name) })
	if c.trace != nil {
		c.goroutines.Go(c.keepTraceFlushed)
	}

	c.attaching.Lock()
	defer c.attaching.Unlock()
	c.caches = append(c.caches, c)
	c.inFlight.sources.Store(int32(len(c.caches)))
	return c
}

// detach returns once the upkeep no longer uses the Cache.
func (c *Cache) detach() {
	c.attaching.Lock()
	defer c.attaching.Unlock()
	c.caches, c.lastName = slices.DeleteFunc(c.caches, func(other *Cache) bool { return other == c }), c.opts.Name
	c.inFlight.sources.Store(int32(len(c.caches)))
}

// Close frees the memory, once every Cache has been closed.
func (t *Tiers) Close() { t.common.closeTiers() }

func (c *common) closeTiers() {
	c.stop()
	c.upkeep.Wait()
	c.saveDeferred(c.lastName)
	c.ram.clear()
	c.scratch.clear()
	c.arena.SetLimit(0)
}

const tidyEvery = 100 * time.Millisecond

func (c *common) tidy(ctx context.Context) {
	tick := c.opts.Clock.NewTicker(tidyEvery)
	defer tick.Stop()
	for m := (memory{common: c, measured: c.opts.Clock.Now()}); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.Chan():
			c.inFlight.age()
			c.ram.tellHits()
			c.attaching.Lock()
			m.divide(c.caches)
			c.attaching.Unlock()
		}
	}
}
