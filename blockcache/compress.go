package blockcache

import (
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/frame"
)

// A slow codec must not slow readers. While the mount's codec is behind, blocks
// are stored one level cheaper, with s2 in place of zstd and uncompressed in place
// of s2, and are compressed with the mount's codec later (deferred.go).
const (
	// A block that has waited maxCodecWait shows that the codec is slower than
	// the source. It then counts as behind for behindFor.
	maxCodecWait = 10 * time.Millisecond
	behindFor    = time.Second

	// After giveUpAfter blocks of a file in a row have not compressed, only one in retryEvery is tried.
	giveUpAfter = 4
	retryEvery  = 16
)

// packers are the compressors. Whoever takes one from a channel puts it back.
type packers struct {
	fallback    chan *frame.Packer // s2; one for each run that may be stored at once
	configured  chan *frame.Packer // the mount's codec; so few that readers keep half of the processors
	behindUntil atomic.Pointer[time.Time]
}

func (p *packers) init(codec frame.Codec, b budget.Budget) {
	filled := func(codec frame.Codec, n int) chan *frame.Packer {
		packers := make(chan *frame.Packer, n)
		for range n {
			packers <- &frame.Packer{Codec: codec}
		}
		return packers
	}
	configured := b.Packers
	if codec == frame.ZstdBest {
		configured = b.LargePackers
	}
	p.fallback, p.configured = filled(frame.S2, b.Keepers), filled(codec, configured)
	p.behindUntil.Store(&time.Time{})
}

func (c *common) codecIsBehind() bool {
	return c.opts.Clock.Now().Before(*c.packers.behindUntil.Load())
}

// configuredPacker returns a packer of the mount's codec for a run that arrived at
// some time, or nil if waiting for one would hold up readers.
func (c *common) configuredPacker(arrived time.Time) *frame.Packer {
	p := &c.packers
	if c.codecIsBehind() {
		return nil
	}
	select {
	case packer := <-p.configured:
		return packer
	default:
	}
	select {
	case packer := <-p.configured:
		return packer
	case <-c.opts.Clock.After(maxCodecWait - c.opts.Clock.Since(arrived)):
		p.behindUntil.Store(new(c.opts.Clock.Now().Add(behindFor)))
		return nil
	}
}

// halfEmpty reports whether more than half of the lowest tier on this machine is free.
func (c *common) halfEmpty() bool {
	if c.opts.Flash == nil {
		used, _ := c.ram.use()
		return used < c.opts.RAMSize/2
	}
	return c.opts.Flash.Free() > c.opts.Flash.Stats().CapacityBytes/2
}

// encode compresses a run's blocks. The caller calls release once it has stored
// them, which bounds the runs that are being stored.
func (c *Cache) encode(run []*load) (offers []offer, release func()) {
	arrived, p := c.opts.Clock.Now(), &c.packers
	compress := c.opts.Codec != frame.None && !run[0].content.isEncoded // the shared tier's blocks come compressed
	patient := run[0].purpose == forWarming || c.trace != nil           // no reader waits, or the trace needs true sizes

	var configured *frame.Packer
	if compress && patient && c.opts.Codec != frame.S2 {
		configured = <-p.configured // first, or those who wait for it would hold all the fallback ones
	}
	fallback := <-p.fallback
	if compress && !patient {
		configured = c.configuredPacker(arrived)
	}
	packer, deferred := configured, false
	if compress && configured == nil {
		packer = fallback
		// The shared tier never gets a block again, so what goes there is compressed now.
		deferred = c.opts.Codec != frame.S2 || !patient && c.halfEmpty() && c.opts.Shared == nil && !c.deferred.full()
	}
	if compress && c.opts.Codec == frame.S2 && !c.halfEmpty() {
		// Uncompressed blocks must make way as fast as new ones come, or they would push those out.
		c.recompress(c.takeDeferred(len(run)), fallback)
	}

	for _, l := range run {
		o := c.encodeBlock(l, packer, deferred)
		if !o.deferred {
			c.countEncoded(o.encoded)
		}
		offers = append(offers, o)
	}
	if configured != nil {
		p.configured <- configured
	}
	return offers, func() { p.fallback <- fallback }
}

// encodeBlock leaves a block as it is if packer is nil, or if s2 is the mount's codec and is deferred.
func (c *Cache) encodeBlock(l *load, packer *frame.Packer, deferred bool) offer {
	// A block that s2 cannot shrink is worth another try only if the mount's codec is zstd.
	mayShrinkLater := deferred && c.opts.Codec != frame.S2
	if n := l.file.incompressible.Add(1); packer != nil && (n <= giveUpAfter || n%retryEvery == 0) {
		if deferred && c.opts.Codec == frame.S2 {
			if mayShrinkLater = packer.Promising(l.content.data); mayShrinkLater {
				l.file.incompressible.Store(0)
			}
		} else if packed := c.pack(packer, l.Block, l.content.data); packed != nil {
			l.file.incompressible.Store(0)
			l.deferred = deferred
			return offer{load: l, encoded: packed}
		}
	}
	l.deferred = mayShrinkLater
	return offer{load: l, encoded: l.content.retain()}
}

func (c *common) countEncoded(encoded *content) {
	c.plainBytes.Add(int64(encoded.Length))
	c.storedBytes.Add(int64(encoded.storedSize()))
}
