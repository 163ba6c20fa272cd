package blockcache

// This file keeps files that hang from holding up the rest. Their loads can take
// all the room that readers have, until they time out. A reader that finds it so
// asks the source for one byte of its own file, which takes no room. If that hangs
// too, the reader fails after one timeout, and not after one for each batch ahead
// of it. If it is answered, the reader may use room that the others may not.

import (
	"context"
	"slices"
	"time"
)

// stalledAfter is how long no block must have arrived. It is several times a
// cloud store's latency, and adds little to any timeout.
const stalledAfter = 250 * time.Millisecond

// awaitRoom waits until there may be room for some missing blocks, which a caller
// has wanted since a time. It returns the purpose to try again with. The caller holds inFlight.mu.
func (c *Cache) awaitRoom(ctx context.Context, f *File, missing []blockRef, why purpose, since time.Time) (purpose, error) {
	t := &c.inFlight
	first := slices.IndexFunc(missing, func(ref blockRef) bool { return ref.storedSize == 0 })
	stalled := min(c.opts.Clock.Since(since), c.opts.Clock.Since(c.arrivedAt)) >= stalledAfter
	if why != forReader || first < 0 || !stalled {
		return why, t.awaitRoom(ctx)
	}

	var err error
	done := make(chan struct{})
	c.goroutines.Go(func() {
		defer close(done)
		err = c.probeFor(f, missing[first:])
	})
	t.unlock()
	defer t.mu.Lock()
	if cancelled := await(ctx, done); cancelled != nil {
		return why, cancelled
	}
	if c.opts.Shared != nil { // which may have the blocks, whatever the source does
		return forProbedReader, nil
	}
	return forProbedReader, err
}

// probeFor reads the first byte of some blocks. A failure counts for them all, as that of their fetch would.
func (c *Cache) probeFor(f *File, refs []blockRef) error {
	start := c.opts.Clock.Now()
	if err := c.failures.recent(f.block(refs[0].index).Key, start); err != nil {
		return err
	}
	err := f.probe(c.ctx, refs[0].index)
	if err != nil {
		c.failures.add(f, refs, err, start, c.opts.Clock.Now())
	}
	return err
}

// probe reads the first byte of a block.
func (f *File) probe(ctx context.Context, index int64) error {
	if err := f.cache.opts.Scheduler.Pace(ctx, 1); err != nil {
		return err
	}
	return f.cache.opts.Source.Read(ctx, f.rangeAt(index*f.blockSize()), [][]byte{make([]byte, 1)}, func(int) {})
}
