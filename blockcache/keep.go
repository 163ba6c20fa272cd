package blockcache

import "github.com/emberfs/emberfs/internal/frame"

// After giveUpAfter blocks of a file in a row have not compressed, only one in retryEvery is tried.
const (
	giveUpAfter = 4
	retryEvery  = 16
)

// keepFetched is a worker: it compresses fetched blocks and offers them to the
// tiers. A block holds its place in staging until then, so when the disk or the
// compressor falls behind, read-ahead finds less room and slows down.
func (c *Cache) keepFetched() {
	packer := frame.Packer{Codec: c.opts.Codec}
	for run := range c.fetched {
		forms, admitted := make([]*content, len(run)), make([]bool, len(run))
		parts := make([][][]byte, len(run))
		for i, f := range run {
			forms[i] = c.pack(f, &packer)
			c.plainBytes.Add(int64(f.Length))
			c.storedBytes.Add(int64(forms[i].storedSize()))
			admitted[i] = f.purpose == forWarming || c.opts.Flash.Admit(f.Key, forms[i].storedSize())
			if c.opts.Shared != nil && !f.content.stored { // a stored form came from there
				parts[i] = forms[i].parts()
				c.opts.Shared.Store(f.Key, parts[i])
			}
		}
		c.putting.Lock()
		for i, f := range run {
			if admitted[i] && parts[i] == nil {
				parts[i] = forms[i].parts() // summing just before Put's copy saves a pass over memory
			}
			kept := admitted[i] && c.opts.Flash.Put(f.Key, parts[i]...)
			if c.suitsRAM(f, kept) && c.ram.offer(forms[i]) {
				kept = true
			}
			forms[i].release()
			c.settle(f, forms[i].storedSize(), kept)
		}
		c.putting.Unlock()
	}
}

// suitsRAM reports whether to offer the RAM tier a block. A stream that is too
// long for it would only pass through, so that is left to flash.
func (c *Cache) suitsRAM(f *flight, onFlash bool) bool {
	longStream := f.purpose == forReadAhead && f.file.size > c.opts.RAMSize
	return f.purpose != forWarming && (!longStream || !onFlash)
}

// pack returns a reference to the form in which the tiers are to hold a flight's block.
func (c *Cache) pack(f *flight, packer *frame.Packer) *content {
	if misses := &f.file.unpackable; !f.content.stored {
		if n := misses.Add(1); n <= giveUpAfter || n%retryEvery == 0 {
			if packed := packer.Pack(f.Block, f.content.data); packed != nil {
				misses.Store(0)
				return c.memory.adopt(f.Block, packed, true, nil)
			}
		}
	}
	f.content.retain()
	return f.content
}

// settle ends the loader's hold on a flight whose block has been offered to the tiers.
func (c *Cache) settle(f *flight, storedSize int, kept bool) {
	s := &c.staging
	s.mu.Lock()
	if f.evicted {
		c.ram.remove(f.Key)
		c.opts.Flash.Remove(f.Key)
	}
	charge := max(f.content.memory+flightOverhead, minCharge)
	s.used += charge - f.charge
	f.charge, f.kept, f.storedSize = charge, kept, storedSize
	untraced := f.untraced
	close(f.settled)
	s.release(f)
	s.mu.Unlock()
	for range untraced {
		c.trace.record(f.Key, storedSize)
	}
}
