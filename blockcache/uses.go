package blockcache

import (
	"sync"

	"github.com/emberfs/emberfs/policy"
)

const (
	// passesKept is how many blocks' latest passes are remembered, at least.
	passesKept = 8192
	// loadAfter is how many reads of single frames make a block worth loading
	// whole, so that RAM can have it. By then they have cost about as much.
	loadAfter = 16
)

// A pass is one use of a block: reads that do not overlap, in any order. The
// policies hear of a pass once, however the kernel cuts it up, and hear nothing
// of read-ahead. Otherwise every scan would look popular.
type pass struct {
	read       uint64 // a bit for each 64th of the block whose first byte has been read
	counted    bool
	origin     tier // that supplies this pass
	loadedFrom tier // of a load that no read has followed yet
	frameReads uint8
}

// uses remembers recent passes in two generations, and forgets the older when the newer is full.
type uses struct {
	mu           sync.Mutex
	newer, older map[policy.Key]pass
}

func (u *uses) get(key policy.Key) pass {
	if p, ok := u.newer[key]; ok {
		return p
	}
	return u.older[key]
}

func (u *uses) set(key policy.Key, p pass) {
	if u.newer == nil || len(u.newer) >= passesKept {
		u.older, u.newer = u.newer, map[policy.Key]pass{}
	}
	u.newer[key] = p
}

// loaded notes that the next read of a block owes its bytes to a lower tier, wherever it finds them.
func (u *uses) loaded(key policy.Key, origin tier) {
	u.mu.Lock()
	defer u.mu.Unlock()
	p := u.get(key)
	if origin == remote {
		p = pass{}
	}
	p.loadedFrom = origin
	u.set(key, p)
}

// touch adds a read to its pass.
func (u *uses) touch(key policy.Key, slices uint64, found tier, framesOnly bool) (origin tier, newPass, worthLoading bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	p := u.get(key)
	if newPass = !p.counted || p.read&slices != 0; newPass {
		p.read, p.counted, p.origin = 0, true, found
	}
	if p.loadedFrom != nowhere {
		p.origin, p.loadedFrom = p.loadedFrom, nowhere
	}
	p.read |= slices
	if framesOnly {
		p.frameReads = (p.frameReads + 1) % loadAfter
		worthLoading = p.frameReads == 0
	}
	u.set(key, p)
	return p.origin, newPass, worthLoading
}

// slicesOf returns the 64ths of a block whose first bytes lie in a piece.
func slicesOf(p *piece, blockSize int) uint64 {
	slice := blockSize / 64
	first, end := (p.offset+slice-1)/slice, (p.offset+len(p.dest)+slice-1)/slice
	return (1<<(end-first) - 1) << first
}

// noteRead does the accounts for a piece that has been read.
func (c *Cache) noteRead(f *File, p *piece) {
	found := p.found
	if p.flight != nil && c.ram.has(p.Key) {
		found = inRAM // unless this pass loaded it, which touch knows
	}
	origin, newPass, worthLoading := c.uses.touch(p.Key, slicesOf(p, c.opts.BlockSize), found, p.content == nil)
	c.served[origin].Add(int64(len(p.dest)))
	if worthLoading && c.opts.RAMSize > 0 {
		f.prefetch(p.index, p.index+1, onFlash, forPromotion)
	}
	if !newPass {
		return
	}
	c.used[origin].Add(1)
	if origin == inRAM {
		c.ram.hit(p.Key)
	}
	if origin != remote {
		c.opts.Flash.Hit(p.Key)
	}
	c.traceUse(p)
}
