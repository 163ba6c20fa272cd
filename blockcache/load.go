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
	var remotes []*flight
	for _, l := range loads {
		fl := s.add(f, l.index, c.charge(f.block(l.index).Length), why)
		if l.storedSize > 0 {
			c.loaders.Go(func() { c.loadFromFlash(fl, l.storedSize) })
		} else {
			remotes = append(remotes, fl)
		}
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

// loadFromFlash goes on to the source if flash lets it down.
func (c *Cache) loadFromFlash(f *flight, size int) {
	content, err := c.readStored(f.Block, size)
	if errors.Is(err, frame.ErrDamaged) {
		c.opts.Flash.Damaged(f.Key)
	}
	if err != nil {
		c.loadRemote([]*flight{f})
		return
	}
	c.arrived(f, content, onFlash)
	if f.purpose != forReadAhead || f.file.size <= c.opts.RAMSize { // a stream too long for RAM would only pass through it
		c.ram.offer(content)
	}
	c.settle(f, size, true)
}

func (c *Cache) readStored(b frame.Block, size int) (*content, error) {
	if size > frame.RawSize(b.Length) {
		return nil, frame.ErrDamaged
	}
	content := c.memory.allocateForDisk(b, size)
	data, err := c.opts.Flash.Read(b.Key, 0, size, content.data)
	if err == nil {
		err = b.Verify(data)
	}
	if err != nil {
		c.memory.discard(content, errors.Is(err, flash.ErrStuck))
		return nil, err
	}
	content.data = data
	return c.memory.compact(content), nil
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
	found := func(i int, stored []byte) bool {
		f := run[i]
		if len(stored) > frame.RawSize(f.Length) || f.Verify(stored) != nil {
			return false
		}
		content := c.memory.allocate(f.Block, len(stored), true)
		copy(content.data, stored)
		c.arrived(f, content, remote)
		c.fetched <- f
		return true
	}
	c.opts.Shared.Load(c.ctx, keys, found, func(indexes []int) {
		missing := make([]*flight, len(indexes))
		for i, index := range indexes {
			missing[i] = run[index]
		}
		var fetches sync.WaitGroup
		for _, run := range runs(missing) {
			fetches.Go(func() { c.fetch(run) })
		}
		fetches.Wait()
	})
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
		c.fetched <- run[i]
		contents[i], filled = nil, i+1
	})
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
