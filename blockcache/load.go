package blockcache

import (
	"errors"
	"slices"
	"sync"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache/internal/pattern"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/urgency"
	"github.com/emberfs/emberfs/policy"
)

// A load is a block that needs a flight.
type load struct {
	index      int64
	storedSize int // on flash; 0 if it is not there
}

// charge is the most memory that a flight for a block of this length takes.
func charge(length int) int64 {
	return max(arena.Cost(disk.BufferSize(frame.RawSize(length)))+flightOverhead, minCharge)
}

// hasRoom makes room in staging for all of the loads, if it can. The caller holds staging.mu.
func (c *Cache) hasRoom(f *File, loads []load, why purpose) bool {
	need, fromSource := int64(0), false
	for _, l := range loads {
		need, fromSource = need+charge(f.block(l.index).Length), fromSource || l.storedSize == 0
	}
	s := &c.staging
	return !s.closed && (need == 0 || s.makeRoom(need, s.limitFor(why, fromSource), why))
}

// requests cuts loads, which are in ascending order, into the runs of
// consecutive blocks that one request can bring from one tier.
func (f *File) requests(loads []load) (runs [][]load) {
	for most := max(pattern.MaxRange/int(f.blockSize()), 1); len(loads) > 0; {
		n := 1
		for n < min(len(loads), most) && loads[n].index == loads[n-1].index+1 && (loads[n].storedSize > 0) == (loads[0].storedSize > 0) {
			n++
		}
		runs, loads = append(runs, loads[:n]), loads[n:]
	}
	return runs
}

// launch starts flights for which there is room. The caller holds staging.mu.
func (c *Cache) launch(file *File, loads []load, why purpose) {
	for _, loads := range file.requests(loads) {
		run := make([]*flight, 0, len(loads))
		for _, l := range loads {
			run = append(run, c.newFlight(file, l, why, run))
		}
		c.start(run)
	}
}

// newFlight enters a flight that is to be loaded with those of a run. The caller holds staging.mu.
func (c *Cache) newFlight(file *File, l load, why purpose, run []*flight) *flight {
	b := file.block(l.index)
	f := &flight{Block: b, load: l, file: file, purpose: why, charge: charge(b.Length), formSize: l.storedSize}
	if len(run) > 0 {
		f.awaited = run[0].awaited
	} else {
		f.awaited = make(chan struct{})
	}
	c.staging.add(f)
	return f
}

func (c *Cache) start(run []*flight) {
	if len(run) == 0 {
		return
	}
	c.goroutines.Go(func() {
		if run[0].storedSize > 0 {
			c.loadFromFlash(run)
		} else if c.loadRemote(run); run[0].purpose.isGuess() {
			c.opts.Scheduler.Landed()
		}
	})
}

// loadFromFlash goes on to the source for the blocks on which flash lets a reader down.
func (c *Cache) loadFromFlash(run []*flight) {
	keys, contents, buffers := make([]policy.Key, len(run)), make([]*content, len(run)), make([][]byte, len(run))
	for i, f := range run {
		keys[i], contents[i] = f.Key, c.allocate(f.Block, disk.BufferSize(f.storedSize), true)
		buffers[i] = contents[i].data
	}
	var arrivals, lost []*flight
	var entries [][]byte
	var err error
	for i, f := range run {
		if len(entries) == 0 && !errors.Is(err, flash.ErrStuck) {
			entries, err = c.opts.Flash.ReadRun(keys[i:], buffers[i:])
		}
		if err != nil {
			contents[i].discard(errors.Is(err, flash.ErrStuck))
			lost, entries = append(lost, f), nil
			continue
		}
		stored := entries[0]
		if entries = entries[1:]; f.Verify(stored) != nil {
			contents[i].release()
			c.damaged(f.Block, len(stored))
			lost = append(lost, f)
			continue
		}
		contents[i].narrow(stored)
		c.fromFlash.Add(int64(len(stored)))
		f.form, f.askedFlash, f.onFlash = contents[i].retain(), true, true
		c.arrived(f, contents[i], onFlash)
		arrivals = append(arrivals, f)
	}
	c.offer(arrivals)
	inRuns(c.awaitedOf(lost), c.loadRemote)
}

// awaitedOf ends those of some flights that nobody waits for, and returns the rest.
func (c *Cache) awaitedOf(flights []*flight) []*flight {
	if len(flights) == 0 {
		return nil
	}
	c.staging.mu.Lock()
	defer c.staging.unlock()
	return slices.DeleteFunc(flights, func(f *flight) bool {
		alone := f.holds == 1
		if alone {
			c.staging.fail(f, errFramesUnread)
		}
		return alone
	})
}

// inRuns loads each row of consecutive blocks among some flights of one run, all at once.
func inRuns(flights []*flight, load func([]*flight)) {
	var loads sync.WaitGroup
	for len(flights) > 0 {
		n := 1
		for n < len(flights) && flights[n].file == flights[0].file && flights[n].index == flights[n-1].index+1 {
			n++
		}
		run := flights[:n]
		flights = flights[n:]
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
		c.arrived(f, c.copyOf(f.Block, stored), remote)
		arrivals = append(arrivals, f)
		return true
	}
	c.opts.Shared.Load(c.ctx, keys, found, func(indexes []int) {
		missing := make([]*flight, len(indexes))
		for i, index := range indexes {
			missing[i] = run[index]
		}
		inRuns(missing, c.fetch)
	})
	c.keepLater(arrivals)
}

// fetch reads a run from the source, and hands on each block as it arrives.
func (c *Cache) fetch(run []*flight) {
	file, awaited, size := run[0].file, run[0].awaited, int64(0)
	if last := file.recentFailure(); last != nil && last.slow {
		c.fail(run, last.err)
		return
	}
	for _, f := range run {
		size += int64(f.Length)
	}
	if err := c.opts.Scheduler.Pace(c.ctx, size, awaited); err != nil {
		c.fail(run, err)
		return
	}
	contents, buffers := make([]*content, len(run)), make([][]byte, len(run))
	for i, f := range run {
		contents[i] = c.allocate(f.Block, f.Length, false)
		buffers[i] = contents[i].data
	}
	start, filled := c.opts.Clock.Now(), 0
	from := backing.Range{Path: file.path, Version: file.version, FileSize: file.size, Offset: run[0].index * file.blockSize()}
	err := c.opts.Source.Read(urgency.With(c.ctx, awaited), from, buffers, func(i int) {
		c.arrived(run[i], contents[i], remote)
		filled = i + 1
	})
	c.keepLater(run[:filled])
	if err != nil {
		for _, content := range contents[filled:] {
			content.discard(errors.Is(err, backing.ErrStuck))
		}
		now := c.opts.Clock.Now()
		file.failure.Store(&failure{err, now, now.Sub(start) > failureMemory/2})
		c.fail(run[filled:], err)
	}
}

func (c *Cache) arrived(f *flight, content *content, origin tier) {
	c.noteLoad(f, origin)
	f.content, f.origin = content, origin
	close(f.ready)
}

func (c *Cache) fail(flights []*flight, err error) {
	c.staging.mu.Lock()
	for _, f := range flights {
		c.staging.fail(f, err)
	}
	c.staging.unlock()
	if c.opts.Shared != nil {
		for _, f := range flights {
			c.opts.Shared.Abandon(f.Key)
		}
	}
}
