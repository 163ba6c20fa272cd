package blockcache

import (
	"errors"
	"slices"
	"sync"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/urgency"
	"github.com/emberfs/emberfs/policy"
)

// A run, in this package, is the loads that one request brings.

// charge is the most memory that the load of a block of this length takes.
func charge(length int) int64 {
	return max(arena.Cost(disk.BufferSize(frame.RawSize(length)))+loadOverhead, minCharge)
}

func sizeOf(run []*load) (bytes int64) {
	for _, l := range run {
		bytes += int64(l.Length)
	}
	return bytes
}

// hasRoom makes room for loading all of some blocks, if it can. The caller holds inFlight.mu.
func (c *Cache) hasRoom(f *File, refs []blockRef, why purpose) bool {
	need, fromSource := int64(0), false
	for _, ref := range refs {
		need, fromSource = need+charge(f.block(ref.index).Length), fromSource || ref.storedSize == 0
	}
	t := &c.inFlight
	if c.closed || need == 0 {
		return !c.closed
	}
	limit := t.limitFor(why, fromSource)
	return (!fromSource || t.withinShare(c, need, limit, why)) && t.makeRoom(need, limit, why)
}

// launch starts loading blocks, given in ascending order, for which there is room.
// Consecutive ones from one tier share a request. The caller holds inFlight.mu.
func (c *Cache) launch(file *File, refs []blockRef, why purpose) {
	var run []*load
	for i, ref := range refs {
		full := int64(len(run)+1)*file.blockSize() > blocks.MaxRequest
		if i > 0 && (full || ref.index != refs[i-1].index+1 || (ref.storedSize > 0) != (refs[i-1].storedSize > 0)) {
			c.start(run)
			run = nil
		}
		run = c.extend(run, file, ref, why)
	}
	c.start(run)
}

// extend adds a new load to a run that has not been started. The caller holds inFlight.mu.
func (c *Cache) extend(run []*load, file *File, ref blockRef, why purpose) []*load {
	b := file.block(ref.index)
	l := &load{Block: b, blockRef: ref, file: file, purpose: why, charge: charge(b.Length), encodedSize: ref.storedSize}
	if len(run) > 0 {
		l.awaited = run[0].awaited
	} else {
		l.awaited = make(chan struct{})
		if why.isReader() { // before the fetch starts, or it could pass for background work
			close(l.awaited)
		}
	}
	c.inFlight.add(l)
	return append(run, l)
}

func (c *Cache) start(run []*load) {
	switch {
	case len(run) == 0:
	case run[0].storedSize > 0:
		c.goroutines.Go(func() { c.loadFromFlash(run) })
	case run[0].purpose.isPrefetch():
		c.prefetching.requests.Add(1)
		c.prefetching.bytes.Add(sizeOf(run))
		c.goroutines.Go(func() {
			defer c.prefetching.requests.Add(-1)
			defer c.prefetching.bytes.Add(-sizeOf(run))
			c.loadRemote(run)
		})
	default:
		c.goroutines.Go(func() { c.loadRemote(run) })
	}
}

// loadFromFlash goes on to the source for the blocks on which flash lets a reader down.
func (c *Cache) loadFromFlash(run []*load) {
	keys, contents, buffers := make([]policy.Key, len(run)), make([]*content, len(run)), make([][]byte, len(run))
	for i, l := range run {
		keys[i], contents[i] = l.Key, c.allocate(l.Block, disk.BufferSize(l.storedSize), true)
		buffers[i] = contents[i].data
	}
	var arrivals []offer
	var lost []*load
	var entries [][]byte
	var err error
	for i, l := range run {
		if len(entries) == 0 && !errors.Is(err, flash.ErrStuck) {
			entries, err = c.opts.Flash.ReadRun(keys[i:], buffers[i:])
		}
		if err != nil {
			contents[i].discard(errors.Is(err, flash.ErrStuck))
			lost, entries = append(lost, l), nil
			continue
		}
		stored := entries[0]
		entries = entries[1:]
		if l.Verify(stored) != nil {
			contents[i].release()
			c.damaged(l.Block, len(stored))
			lost = append(lost, l)
			continue
		}
		contents[i].narrow(stored)
		c.fromFlash.Add(int64(len(stored)))
		arrivals = append(arrivals, offer{load: l, encoded: contents[i].retain(), taken: setOf(onFlash)})
		c.arrived(l, contents[i], onFlash)
	}
	c.offer(arrivals)
	inRuns(c.awaitedOf(lost), c.loadRemote)
}

// awaitedOf ends those of some loads that nobody waits for, and returns the rest.
func (c *Cache) awaitedOf(loads []*load) []*load {
	if len(loads) == 0 {
		return nil
	}
	c.inFlight.mu.Lock()
	defer c.inFlight.unlock()
	return slices.DeleteFunc(loads, func(l *load) bool {
		alone := l.holds == 1
		if alone {
			c.inFlight.fail(l, errFramesUnread)
		}
		return alone
	})
}

// inRuns calls fetch for each row of consecutive blocks among some loads of one run, all at once.
func inRuns(loads []*load, fetch func([]*load)) {
	var fetches sync.WaitGroup
	for len(loads) > 0 {
		n := 1
		for n < len(loads) && loads[n].file == loads[0].file && loads[n].index == loads[n-1].index+1 {
			n++
		}
		run := loads[:n]
		loads = loads[n:]
		fetches.Go(func() { fetch(run) })
	}
	fetches.Wait()
}

// loadRemote loads a run from the shared tier where it can, and the rest from the source.
func (c *Cache) loadRemote(run []*load) {
	if c.opts.Shared == nil {
		c.fetch(run)
		return
	}
	keys := make([]policy.Key, len(run))
	for i, l := range run {
		keys[i] = l.Key
	}
	var arrivals []*load
	found := func(i int, stored []byte) bool {
		l := run[i]
		if len(stored) > frame.RawSize(l.Length) || l.Verify(stored) != nil {
			return false
		}
		c.arrived(l, c.copyOf(l.Block, stored), remote)
		arrivals = append(arrivals, l)
		return true
	}
	c.opts.Shared.Load(c.ctx, keys, found, func(indexes []int) {
		missing := make([]*load, len(indexes))
		for i, index := range indexes {
			missing[i] = run[index]
		}
		inRuns(missing, c.fetch)
	})
	c.keepLater(arrivals)
}

// fetch reads a run from the source, and hands on each block as it arrives.
func (c *Cache) fetch(run []*load) {
	file, ctx := run[0].file, urgency.With(c.ctx, run[0].awaited)
	if run[0].purpose == forWarming {
		ctx = urgency.Requested(ctx)
	}
	if err := c.failures.recent(run[0].Key, c.opts.Clock.Now()); err != nil {
		c.fail(run, err)
		return
	}
	if err := c.opts.Scheduler.Pace(ctx, sizeOf(run)); err != nil {
		c.fail(run, err)
		return
	}
	contents, buffers := make([]*content, len(run)), make([][]byte, len(run))
	for i, l := range run {
		contents[i] = c.allocate(l.Block, l.Length, false)
		buffers[i] = contents[i].data
	}
	start, filled := c.opts.Clock.Now(), 0
	err := c.opts.Source.Read(ctx, file.rangeAt(run[0].index*file.blockSize()), buffers, func(i int) {
		c.arrived(run[i], contents[i], remote)
		filled = i + 1
	})
	now := c.opts.Clock.Now()
	c.keepLater(run[:filled])
	if err == nil {
		return
	}
	var lost []blockRef
	for i := filled; i < len(run); i++ {
		contents[i].discard(errors.Is(err, backing.ErrStuck))
		lost = append(lost, run[i].blockRef)
	}
	file.failedAt.Store(&now)
	if urgency.IsAwaited(ctx) {
		c.failures.add(file, lost, err, start, now)
	}
	c.fail(run[filled:], err)
}

func (c *Cache) arrived(l *load, content *content, origin tier) {
	c.noteLoad(l, origin)
	c.inFlight.mu.Lock()
	defer c.inFlight.unlock()
	if hasReader := l.holds > 1; hasReader && l.purpose.isPrefetch() {
		c.inFlight.backlog = max(c.inFlight.backlog, c.inFlight.protected.bytes)
	}
	if origin == remote && l.purpose != forProbedReader && l.purpose != forWarming {
		c.arrivedAt = c.opts.Clock.Now()
	}
	c.inFlight.countPending(l, -l.charge)
	l.state, l.content, l.origin = storing, content, origin
	close(l.ready)
}

func (c *Cache) fail(loads []*load, err error) {
	c.inFlight.mu.Lock()
	for _, l := range loads {
		c.marks.take(l.Key)
		c.inFlight.fail(l, err)
	}
	c.inFlight.unlock()
	if c.opts.Shared != nil {
		for _, l := range loads {
			c.opts.Shared.Abandon(l.Key)
		}
	}
}
