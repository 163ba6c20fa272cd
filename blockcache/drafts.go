package blockcache

import (
	"errors"
	"sync"

	"github.com/emberfs/emberfs/blockcache/internal/pattern"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// A draft is a block that was kept in a hurry, and is to be compressed properly later.
type draftKind uint8

const (
	finished draftKind = iota
	raw                // s2 would shrink it
	rough              // s2 has had its try, and the mount's codec has not
)

// A draftRun is drafts of one length with consecutive keys.
type draftRun struct {
	frame.Block
	count int
}

const draftSize = 32

// drafts are the blocks that wait to be repacked, the oldest first. Beyond the
// limit they are not remembered, and stay as they are.
type drafts struct {
	limit int

	mu   sync.Mutex
	runs [rough + 1][]draftRun
}

func (d *drafts) full() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.runs[raw])+len(d.runs[rough]) >= d.limit
}

func (d *drafts) add(b frame.Block, kind draftKind) { d.addRun(draftRun{b, 1}, kind) }

func (d *drafts) addRun(r draftRun, kind draftKind) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if runs := d.runs[kind]; len(runs) > 0 {
		if last := &runs[len(runs)-1]; last.at(last.count) == r.Block {
			last.count += r.count
			return
		}
	}
	if len(d.runs[raw])+len(d.runs[rough]) < d.limit {
		d.runs[kind] = append(d.runs[kind], r)
	}
}

func (r draftRun) at(i int) frame.Block {
	r.Key.Lo += uint64(i)
	return r.Block
}

// take returns up to n of the oldest.
func (d *drafts) take(kind draftKind, n int) (blocks []frame.Block) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(blocks) < n && len(d.runs[kind]) > 0 {
		first := &d.runs[kind][0]
		blocks, *first = append(blocks, first.Block), draftRun{first.at(1), first.count - 1}
		if first.count == 0 {
			d.runs[kind] = d.runs[kind][1:]
		}
	}
	return blocks
}

// takeDrafts leaves them for later while flash could not take them back.
func (c *Cache) takeDrafts(kind draftKind, n int) []frame.Block {
	if !c.opts.Flash.Stats().Healthy {
		return nil
	}
	return c.drafts.take(kind, n)
}

// finishDrafts repacks drafts whenever the codec is keeping up.
func (c *Cache) finishDrafts() {
	c.loadDrafts()
	tick := c.opts.Clock.NewTicker(hurryFor)
	defer tick.Stop()
	for n := max(pattern.MaxRange/c.opts.BlockSize, 1); c.ctx.Err() == nil; {
		var blocks []frame.Block
		if !c.hurried() {
			blocks = c.takeDrafts(raw, n)
			blocks = append(blocks, c.takeDrafts(rough, n-len(blocks))...)
		}
		if len(blocks) == 0 {
			select {
			case <-tick.Chan():
			case <-c.ctx.Done():
			}
			continue
		}
		packer := <-c.packing.finishers
		c.repack(blocks, packer)
		c.packing.finishers <- packer
	}
}

// repack replaces blocks, in each tier that still has them, by smaller forms.
func (c *Cache) repack(blocks []frame.Block, packer *frame.Packer) {
	if len(blocks) == 0 {
		return
	}
	plain, kind := c.arena.Get(max(c.opts.BlockSize, frame.Size)), c.kindAfter(packer)
	defer plain.Free()
	var forms []*content
	for _, b := range blocks {
		form := c.reread(b, plain.Bytes[:b.Length])
		if form == nil {
			continue
		}
		if packed := packer.Pack(b, plain.Bytes[:b.Length]); packed != nil && len(packed) < form.storedSize() {
			form.release()
			form = c.copyOf(b, packed)
			forms = append(forms, form.retain())
		}
		if kind == finished {
			c.countPacked(form)
		} else {
			c.drafts.add(b, kind)
		}
		form.release()
	}

	entries := make([]flash.Entry, len(forms))
	for i, form := range forms {
		defer form.release()
		entries[i] = flash.Entry{Key: form.Key, Parts: form.parts(), Repacked: true}
		c.ram.replace(form)
	}
	c.opts.Flash.PutRun(entries)
}

// reread fills plain from a cached block, and returns a reference to its form, or nil. That is no use of it.
func (c *Cache) reread(b frame.Block, plain []byte) *content {
	form := c.ram.get(b.Key)
	if form == nil {
		size, ok := c.opts.Flash.Size(b.Key)
		if !ok {
			return nil
		}
		form = c.allocate(b, disk.BufferSize(size), true)
		stored, err := c.opts.Flash.Read(b.Key, 0, size, form.data)
		if err != nil {
			form.discard(errors.Is(err, flash.ErrStuck))
			return nil
		}
		form.data = stored
	}
	if !form.stored {
		copy(plain, form.data)
	} else if b.CopyFrom(plain, 0, form.data) != nil {
		form.release()
		return nil
	}
	return form
}
