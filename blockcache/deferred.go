package blockcache

import (
	"context"
	"errors"
	"sync"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// A blockRun is blocks of one length with consecutive keys.
type blockRun struct {
	frame.Block
	count int
}

const blockRunSize = 32

func (r blockRun) at(i int) frame.Block {
	r.Key.Lo += uint64(i)
	return r.Block
}

// deferred lists the cached blocks that are still to be compressed with the
// mount's codec, the oldest first. Those beyond the limit stay as they are.
type deferred struct {
	limit int

	mu   sync.Mutex
	runs []blockRun
}

func (d *deferred) full() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.runs) >= d.limit
}

func (d *deferred) add(r blockRun) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if n := len(d.runs); n > 0 && d.runs[n-1].at(d.runs[n-1].count) == r.Block {
		d.runs[n-1].count += r.count
	} else if n < d.limit {
		d.runs = append(d.runs, r)
	}
}

// take returns up to n of the oldest.
func (d *deferred) take(n int) (taken []frame.Block) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(taken) < n && len(d.runs) > 0 {
		first := &d.runs[0]
		taken, *first = append(taken, first.Block), blockRun{first.at(1), first.count - 1}
		if first.count == 0 {
			d.runs = d.runs[1:]
		}
	}
	return taken
}

// takeDeferred leaves the blocks for later while flash could not take them back.
func (c *common) takeDeferred(n int) []frame.Block {
	if !c.opts.Flash.Stats().Healthy {
		return nil
	}
	return c.deferred.take(n)
}

// compressDeferred works off the list whenever the codec is keeping up with new blocks.
func (c *common) compressDeferred(ctx context.Context) {
	tick := c.opts.Clock.NewTicker(behindFor)
	defer tick.Stop()
	for ctx.Err() == nil {
		var batch []frame.Block
		if !c.codecIsBehind() {
			batch = c.takeDeferred(max(blocks.MaxRequest/c.opts.BlockSize, 1))
		}
		if len(batch) == 0 {
			select {
			case <-tick.Chan():
			case <-ctx.Done():
			}
			continue
		}
		packer := <-c.packers.configured
		c.recompress(batch, packer)
		c.packers.configured <- packer
	}
}

// recompress replaces blocks, in each tier that still has them, by smaller encodings.
func (c *common) recompress(batch []frame.Block, packer *frame.Packer) {
	if len(batch) == 0 {
		return
	}
	plain := c.arena.Get(max(c.opts.BlockSize, frame.Size))
	defer plain.Free()
	var entries []flash.Entry
	for _, b := range batch {
		old := c.reread(b, plain.Bytes[:b.Length])
		if old == nil {
			continue
		}
		smaller := c.pack(packer, b, plain.Bytes[:b.Length])
		if smaller != nil {
			defer smaller.release()
		}
		if smaller != nil && smaller.storedSize() < old.storedSize() {
			entries = append(entries, flash.Entry{Key: b.Key, Parts: smaller.parts(), Repacked: true})
			c.ram.replace(smaller)
			c.countEncoded(smaller)
		} else {
			c.countEncoded(old)
		}
		old.release()
	}
	c.opts.Flash.PutRun(entries)
}

// reread fills plain from a cached block, and returns a reference to it as it is encoded, or nil. That is no use of it.
func (c *common) reread(b frame.Block, plain []byte) *content {
	encoded := c.ram.get(b.Key)
	if encoded == nil {
		size, ok := c.opts.Flash.Size(b.Key)
		if !ok {
			return nil
		}
		encoded = c.allocate(b, disk.BufferSize(size), true)
		stored, err := c.opts.Flash.Read(b.Key, 0, size, encoded.data)
		if err != nil {
			encoded.discard(errors.Is(err, flash.ErrStuck))
			return nil
		}
		encoded.data = stored
	}
	if !encoded.isEncoded {
		copy(plain, encoded.data)
	} else if b.CopyFrom(plain, 0, encoded.data) != nil {
		encoded.release()
		return nil
	}
	return encoded
}
