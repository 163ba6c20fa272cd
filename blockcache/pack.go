package blockcache

import (
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/frame"
)

const (
	// After giveUpAfter blocks of a file in a row have not compressed, only one in retryEvery is tried.
	giveUpAfter = 4
	retryEvery  = 16

	// A block that has waited packPatience shows that the codec is slower than
	// the source. For hurryFor from then on, blocks are kept as drafts.
	packPatience = 30 * time.Millisecond
	hurryFor     = time.Second
)

// packing holds the compressors. Whoever takes one from a channel puts it back.
type packing struct {
	keepers    chan *frame.Packer // s2; one for each run that may be kept at once
	finishers  chan *frame.Packer // the mount's codec
	hurryUntil atomic.Pointer[time.Time]
}

func (p *packing) init(codec frame.Codec, b budget.Budget) {
	filled := func(codec frame.Codec, n int) chan *frame.Packer {
		packers := make(chan *frame.Packer, n)
		for range n {
			packers <- &frame.Packer{Codec: codec}
		}
		return packers
	}
	finishers := b.Packers
	if codec == frame.ZstdBest {
		finishers = b.LargePackers
	}
	p.keepers, p.finishers = filled(frame.S2, b.Keepers), filled(codec, finishers)
	p.hurryUntil.Store(&time.Time{})
}

func (c *Cache) hurried() bool { return c.opts.Clock.Now().Before(*c.packing.hurryUntil.Load()) }

// finisher returns a packer of the mount's codec for a run that arrived at some
// time, or nil if that would hold up readers.
func (c *Cache) finisher(arrived time.Time) *frame.Packer {
	p := &c.packing
	if c.hurried() {
		return nil
	}
	select {
	case packer := <-p.finishers:
		return packer
	default:
	}
	select {
	case packer := <-p.finishers:
		return packer
	case <-c.opts.Clock.After(packPatience - c.opts.Clock.Since(arrived)):
		p.hurryUntil.Store(new(c.opts.Clock.Now().Add(hurryFor)))
		return nil
	}
}

// roomy reports whether more than half of the lowest tier on this machine is free.
func (c *Cache) roomy() bool {
	if c.opts.Flash == nil {
		used, _ := c.ram.use()
		return used < c.opts.RAMSize/2
	}
	return c.opts.Flash.Free() > c.opts.Flash.Stats().CapacityBytes/2
}

// pack gives each flight its form. It returns the keeper that it took, which the caller puts back.
func (c *Cache) pack(run []*flight) (keeper *frame.Packer) {
	arrived, p := c.opts.Clock.Now(), &c.packing
	packs := c.opts.Codec != frame.None && !run[0].content.stored // a stored form is from the shared tier
	patient := run[0].purpose == forWarming || c.trace != nil     // no reader waits, or the trace needs true sizes

	var finisher *frame.Packer
	if packs && patient && c.opts.Codec != frame.S2 {
		finisher = <-p.finishers // first, or those who wait for it would hold all the keepers
	}
	keeper = <-p.keepers
	if packs && !patient {
		finisher = c.finisher(arrived)
	}
	packer, kind := finisher, finished
	if packs {
		roomy := c.roomy()
		if !roomy { // raw drafts must make way faster than new blocks come, or they would push those out
			c.repack(c.takeDrafts(raw, len(run)), keeper)
		}
		if finisher == nil {
			packer, kind = keeper, c.kindAfter(keeper)
			if roomy && !patient && c.opts.Shared == nil && !c.drafts.full() { // the shared tier never gets a block again
				kind = raw
			}
		}
	}
	for _, f := range run {
		if f.form, f.draft = c.formOf(f, packer, kind); f.draft == finished {
			c.countPacked(f.form)
		}
	}
	if finisher != nil {
		p.finishers <- finisher
	}
	return keeper
}

func (c *Cache) kindAfter(p *frame.Packer) draftKind {
	if p.Codec == c.opts.Codec {
		return finished
	}
	return rough
}

// formOf returns a reference to a block's form, and what is left to do with it.
func (c *Cache) formOf(f *flight, packer *frame.Packer, kind draftKind) (*content, draftKind) {
	misses := &f.file.unpackable
	if packer == nil {
		return f.content.retain(), finished
	}
	if n := misses.Add(1); n <= giveUpAfter || n%retryEvery == 0 {
		if kind == raw && packer.Promising(f.content.data) {
			misses.Store(0)
			return f.content.retain(), raw
		}
		if kind != raw {
			if packed := packer.Pack(f.Block, f.content.data); packed != nil {
				misses.Store(0)
				return c.copyOf(f.Block, packed), kind
			}
		}
	}
	if kind != finished && c.opts.Codec != frame.S2 { // zstd shrinks some of what s2 cannot
		return f.content.retain(), rough
	}
	return f.content.retain(), finished
}

func (c *Cache) countPacked(form *content) {
	c.plainBytes.Add(int64(form.Length))
	c.storedBytes.Add(int64(form.storedSize()))
}
