package blockcache

import (
	"errors"
	"sync"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

// maxRange is the most that one request asks of the source.
const maxRange = 4 << 20

// A load is a block that needs a flight.
type load struct {
	index      int64
	storedSize int // on flash; 0 if it is not there
}

// charge is the most memory that a flight for a block of this length takes.
func (c *Cache) charge(length int) int64 {
	size := frame.RawSize(length)
	if c.memory.suits(size) {
		return c.memory.arena.Cost() + flightOverhead
	}
	return int64(max(size+size/8+2*flightOverhead+8<<10, minCharge))
}

// launch starts flights for all the loads, which are in ascending order, or
// for none if there is no room. The caller holds staging.mu.
func (c *Cache) launch(f *File, loads []load, why purpose) bool {
	s := &c.staging
	need, limit := int64(0), s.budget
	for _, l := range loads {
		need += c.charge(f.block(l.index).Length)
		if l.storedSize == 0 {
			limit = s.remoteLimit
		}
	}
	if why != forReader {
		limit = s.aheadLimit
	}
	if s.closed || !s.makeRoom(need, limit, why) {
		return false
	}
	var stored, remotes []*flight
	for _, l := range loads {
		fl := s.add(f, l.index, c.charge(f.block(l.index).Length), why)
		if fl.storedSize = l.storedSize; l.storedSize > 0 {
			stored = append(stored, fl)
		} else {
			remotes = append(remotes, fl)
		}
	}
	for _, run := range runs(stored) {
		c.loaders.Go(func() { c.loadFromFlash(run) })
	}
	for _, run := range runs(remotes) {
		c.loaders.Go(func() { c.loadRemote(run) })
	}
	return true
}

// runs cuts flights into the runs of consecutive blocks that one request can fetch.
func runs(flights []*flight) (all [][]*flight) {
	for len(flights) > 0 {
		n, size := 1, flights[0].Length
		for ; n < len(flights) && flights[n].index == flights[n-1].index+1 && size+flights[n].Length <= maxRange; n++ {
			size += flights[n].Length
		}
		all, flights = append(all, flights[:n]), flights[n:]
	}
	return all
}

// loadFromFlash goes on to the source for the blocks on which flash lets it down.
func (c *Cache) loadFromFlash(run []*flight) {
	keys, contents, buffers := make([]policy.Key, len(run)), make([]*content, len(run)), make([][]byte, len(run))
	for i, f := range run {
		keys[i], contents[i] = f.Key, c.memory.allocateForDisk(f.Block)
		buffers[i] = contents[i].data
	}
	var lost []*flight
	var entries [][]byte
	var err error
	for i, f := range run {
		stuck := errors.Is(err, flash.ErrStuck)
		if len(entries) == 0 && !stuck {
			entries, err = c.opts.Flash.ReadRun(keys[i:], buffers[i:])
		}
		if err != nil {
			c.memory.discard(contents[i], errors.Is(err, flash.ErrStuck))
			lost, entries = append(lost, f), nil
			continue
		}
		contents[i].data, entries = entries[0], entries[1:]
		if !c.acceptFromFlash(f, contents[i]) {
			lost = append(lost, f)
		}
	}
	inParallel(runs(lost), c.loadRemote)
}

// acceptFromFlash takes over a content, and reports whether it was intact.
func (c *Cache) acceptFromFlash(f *flight, content *content) bool {
	if f.Verify(content.data) != nil {
		content.release()
		c.opts.Flash.Damaged(f.Key)
		return false
	}
	content = c.memory.compact(content)
	c.arrived(f, content, onFlash)
	if c.suitsRAM(f, true) {
		c.ram.offer(content)
	}
	c.settle(f, len(content.data), true)
	return true
}

func inParallel(runs [][]*flight, load func([]*flight)) {
	var loads sync.WaitGroup
	for _, run := range runs {
		loads.Go(func() { load(run) })
	}
	loads.Wait()
}

// loadRemote loads a run from the shared tier where it can, and the rest from the source.
func (c *Cache) loadRemote(run []*flight) {
	if c.opts.Shared == nil {
		c.fetch(run)
		return
	}
	keys := make([]policy.Key, len(run))
	for i, f := range run {
		keys[i] = f.Key
	}
	var arrivals []*flight
	found := func(i int, stored []byte) bool {
		f := run[i]
		if len(stored) > frame.RawSize(f.Length) || f.Verify(stored) != nil {
			return false
		}
		content := c.memory.allocate(f.Block, len(stored), true)
		copy(content.data, stored)
		c.arrived(f, content, remote)
		arrivals = append(arrivals, f)
		return true
	}
	c.opts.Shared.Load(c.ctx, keys, found, func(indexes []int) {
		missing := make([]*flight, len(indexes))
		for i, index := range indexes {
			missing[i] = run[index]
		}
		inParallel(runs(missing), c.fetch)
	})
	if len(arrivals) > 0 {
		c.fetched <- arrivals
	}
}

// fetch reads a run from the source, and hands on each block as it arrives.
func (c *Cache) fetch(run []*flight) {
	file := run[0].file
	if last := file.recentFailure(); last != nil && last.slow {
		c.fail(run, last.err)
		return
	}
	contents, buffers := make([]*content, len(run)), make([][]byte, len(run))
	for i, f := range run {
		contents[i] = c.memory.allocate(f.Block, f.Length, false)
		buffers[i] = contents[i].data
	}
	start, filled := time.Now(), 0
	from := backing.Range{Path: file.path, Version: file.version, FileSize: file.size, Offset: run[0].index * file.blockSize()}
	err := c.opts.Source.Read(c.ctx, from, buffers, func(i int) {
		c.arrived(run[i], contents[i], remote)
		filled = i + 1
	})
	if filled > 0 {
		c.fetched <- run[:filled]
	}
	if err != nil {
		for _, content := range contents[filled:] {
			c.memory.discard(content, errors.Is(err, backing.ErrStuck))
		}
		file.failure.Store(&failure{err, time.Now(), time.Since(start) > failureMemory/2})
		c.fail(run[filled:], err)
	}
}

func (c *Cache) arrived(f *flight, content *content, origin tier) {
	c.uses.loaded(f.Key, origin)
	f.content, f.origin = content, origin
	close(f.ready)
}

func (c *Cache) fail(flights []*flight, err error) {
	c.staging.mu.Lock()
	for _, f := range flights {
		f.err = err
		c.staging.hide(f)
		close(f.ready)
		close(f.settled)
		c.staging.release(f)
	}
	c.staging.mu.Unlock()
	if c.opts.Shared != nil {
		for _, f := range flights {
			c.opts.Shared.Abandon(f.Key)
		}
	}
}
