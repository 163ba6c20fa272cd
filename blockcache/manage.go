package blockcache

import (
	"context"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// WarmStep is the most that one call of Warm covers.
func (f *File) WarmStep() int64 { return max(blocks.MaxRequest/f.blockSize(), 1) * f.blockSize() }

// Warm puts the WarmStep bytes from offset, a multiple of that, on flash,
// whatever the admission filter says. It returns how many it had to fetch.
func (f *File) Warm(ctx context.Context, offset int64) (fetched int64, err error) {
	c := f.cache
	var pieces []piece
	for index := offset / f.blockSize(); index < f.blocksIn(offset+f.WarmStep()); index++ {
		if b := f.block(index); !c.isOnFlash(b) {
			pieces = append(pieces, piece{Block: b, index: index})
		}
	}
	if err := c.locate(ctx, f, pieces, false, forWarming); err != nil {
		return 0, err
	}
	defer c.leave(pieces, false)
	for i := range pieces {
		p := &pieces[i]
		if err == nil {
			err = c.warm(ctx, p)
		}
		if err == nil && p.load != nil && p.load.purpose == forWarming {
			fetched += int64(p.Length)
		}
		p.letGo()
	}
	return fetched, err
}

func (c *Cache) warm(ctx context.Context, p *piece) error {
	content := p.content
	if l := p.load; l != nil {
		c.inFlight.mu.Lock()
		stored := l.stored
		c.inFlight.unlock()
		if err := l.await(ctx, stored); err != nil {
			return err
		}
		content = l.content
	}
	if !c.isOnFlash(p.Block) && !c.opts.Flash.Put(p.Key, content.parts()...) {
		return disk.ErrNotKept
	}
	return nil
}

func (c *common) isOnFlash(b frame.Block) bool {
	_, ok := c.opts.Flash.Size(b.Key)
	return ok
}

func (c *common) isCached(b frame.Block) bool { return c.isOnFlash(b) || c.ram.has(b.Key) }

// Prefetch starts loading the whole of a small file into RAM, if there is room for that.
func (f *File) Prefetch() {
	var indexes []int64
	for index := range f.blocksIn(f.size) {
		indexes = append(indexes, index)
	}
	f.loadIntoRAM(indexes...)
}

// Cached returns how many of the file's bytes each tier holds.
func (f *File) Cached(ctx context.Context) (ram, flash int64, err error) {
	c := f.cache
	for index := range f.blocksIn(f.size) {
		b := f.block(index)
		c.inFlight.mu.Lock()
		var stored <-chan struct{}
		if l := c.loads[b.Key]; l != nil && isClosed(l.ready) {
			stored = l.stored
		}
		c.inFlight.unlock()
		if stored != nil { // it has been read, so the user expects to see it
			if err := await(ctx, stored); err != nil {
				return 0, 0, err
			}
		}
		if c.ram.has(b.Key) {
			ram += int64(b.Length)
		}
		if c.isOnFlash(b) {
			flash += int64(b.Length)
		}
	}
	return ram, flash, nil
}

// Evict drops the file from this machine's tiers, blocks still on their way there included.
func (f *File) Evict() {
	c := f.cache
	for index := range f.blocksIn(f.size) {
		key := f.block(index).Key
		c.inFlight.mu.Lock()
		if l := c.loads[key]; l != nil {
			c.inFlight.hold(l)
			c.inFlight.hide(l)
			c.inFlight.release(l)
		}
		c.ram.remove(key)
		c.opts.Flash.Remove(key)
		c.inFlight.unlock()
	}
}
