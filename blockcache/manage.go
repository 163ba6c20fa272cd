package blockcache

import (
	"context"
	"errors"

	"github.com/emberfs/emberfs/blockcache/internal/pattern"
	"github.com/emberfs/emberfs/internal/frame"
)

var errNotKept = errors.New("the flash tier could not keep it; the mount's log says why")

// WarmStep is the most that one call of Warm covers.
func (f *File) WarmStep() int64 { return max(pattern.MaxRange/f.blockSize(), 1) * f.blockSize() }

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
		if err == nil && p.flight != nil && p.flight.purpose == forWarming {
			fetched += int64(p.Length)
		}
		p.letGo()
	}
	return fetched, err
}

func (c *Cache) warm(ctx context.Context, p *piece) error {
	content := p.content
	if f := p.flight; f != nil {
		c.staging.mu.Lock()
		settled := f.settled
		c.staging.unlock()
		if err := f.await(ctx, settled); err != nil {
			return err
		}
		content = f.content
	}
	if !c.isOnFlash(p.Block) && !c.opts.Flash.Put(p.Key, content.parts()...) {
		return errNotKept
	}
	return nil
}

func (c *Cache) isOnFlash(b frame.Block) bool {
	_, ok := c.opts.Flash.Size(b.Key)
	return ok
}

// HasEnds reports whether the tiers hold the file's first and last block. It is a quick guess at whether they hold all.
func (f *File) HasEnds() bool {
	has := func(b frame.Block) bool { return f.cache.isOnFlash(b) || f.cache.ram.has(b.Key) }
	return has(f.block(0)) && has(f.block(f.blocksIn(f.size)-1))
}

// Cached returns how many of the file's bytes each tier holds.
func (f *File) Cached(ctx context.Context) (ram, flash int64, err error) {
	c := f.cache
	for index := range f.blocksIn(f.size) {
		b := f.block(index)
		c.staging.mu.Lock()
		var settled <-chan struct{}
		if fl := c.staging.flights[b.Key]; fl != nil && isClosed(fl.ready) {
			settled = fl.settled
		}
		c.staging.unlock()
		if settled != nil { // it has been read, so the user expects to see it
			if err := await(ctx, settled); err != nil {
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
		c.staging.mu.Lock()
		if fl := c.staging.flights[key]; fl != nil {
			fl.evicted = true
			c.staging.hold(fl)
			c.staging.hide(fl)
			c.staging.release(fl)
		}
		c.ram.remove(key)
		c.opts.Flash.Remove(key)
		c.staging.unlock()
	}
}
