package blockcache

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// loadAfter is how many small reads from flash make a block worth loading whole,
// so that RAM can have it. By then they have cost about as much.
const loadAfter = 16

// A use of a block is reads that do not overlap, in any order. The policies
// hear of a use once, however the kernel cuts it up, and hear nothing of
// prefetches. Otherwise every scan would look popular.
type use struct {
	read       uint64 // a bit for each 64th of the block whose first byte has been read
	tag        uint32 // of the block's key; 0 in an empty place
	origin     tier   // that supplies this use; nowhere before the first
	loadedFrom tier   // of a load that no read has followed yet
	frameReads uint8
}

const useSize = 16

// uses remembers the latest use of the blocks that were read last.
type uses []useShard

type useShard struct {
	mu      sync.Mutex
	buckets [][8]use // each with the latest first
	number  int      // among the shards
	_       [24]byte // a cache line for each
}

// useCounts are one Cache's, by tier. They fill a cache line.
type useCounts struct{ used, served [tierCount]int64 }

func newUses(b budget.Budget) uses {
	u := make(uses, b.Shards)
	for i := range u {
		u[i].number = i
		u[i].buckets = make([][8]use, max(b.Uses/useSize/8/int64(b.Shards), 1))
		clear(u[i].buckets) // or the first thousand reads would each pay for a page fault
	}
	return u
}

// lock returns a block's record, which is new if it had none, and the locked shard that guards it.
func (u uses) lock(key policy.Key) (*use, *useShard) {
	hash := digest.Spread(key)
	s, tag := &u[hash&uint64(len(u)-1)], uint32(hash>>8)|1
	s.mu.Lock()
	bucket, found := &s.buckets[hash>>40*uint64(len(s.buckets))>>24], use{tag: tag}
	at := len(bucket) - 1
	for i := range bucket {
		if bucket[i].tag == tag {
			found, at = bucket[i], i
			break
		}
	}
	copy(bucket[1:at+1], bucket[:])
	bucket[0] = found
	return &bucket[0], s
}

func (u uses) totals(counts []useCounts) (used, served [tierCount]int64) {
	for i := range u {
		s := &u[i]
		s.mu.Lock()
		for t := range tierCount {
			used[t], served[t] = used[t]+counts[i].used[t], served[t]+counts[i].served[t]
		}
		s.mu.Unlock()
	}
	return used, served
}

// noteLoad notes that the next read of a block owes its bytes to a lower tier, wherever it finds them.
func (c *Cache) noteLoad(l *load, origin tier) {
	if l.purpose == forWarming || l.purpose == forMemory && origin == onFlash {
		return
	}
	if origin == remote && !l.purpose.isPrefetch() {
		c.marks.take(l.Key) // of an earlier prefetch, which was dropped unread
	}
	u, s := c.uses.lock(l.Key)
	defer s.mu.Unlock()
	u.loadedFrom, l.readBefore = origin, u.read != 0
	if origin == remote {
		u.origin = nowhere
	}
}

// slicesOf returns the 64ths of a block whose first bytes lie in a piece.
func slicesOf(p *piece, blockSize int) uint64 {
	slice := blockSize / 64
	first, end := (p.offset+slice-1)/slice, (p.offset+len(p.dest)+slice-1)/slice
	return (1<<(end-first) - 1) << first
}

// notePiece does the accounts for a piece that has been read, and adds it to the read's outcome.
func (c *Cache) notePiece(f *File, p *piece, outcome *blocks.Outcome) {
	slices, promote := slicesOf(p, c.opts.BlockSize), false
	u, s := c.uses.lock(p.Key)
	isNew := u.origin == nowhere || u.read&slices != 0
	if isNew {
		u.read, u.origin = 0, p.found
	}
	if u.loadedFrom != nowhere {
		u.origin, u.loadedFrom = u.loadedFrom, nowhere
	}
	if isNew {
		// A mark lasts, where the record of a use is soon forgotten.
		if by, prefetched := c.marks.take(p.Key); prefetched {
			u.origin = remote
			outcome.Prefetched[by] += int64(p.Length)
		}
		c.useCounts[s.number].used[u.origin]++
	}
	if p.content == nil && len(p.dest) < p.Length {
		u.frameReads++
		if u.frameReads >= loadAfter {
			promote, u.frameReads = true, 0
		}
	}
	u.read |= slices
	origin := u.origin
	c.useCounts[s.number].served[origin] += int64(len(p.dest))
	s.mu.Unlock()

	if promote && c.opts.RAMSize > 0 {
		f.loadIntoRAM(p.index)
	}
	if origin == remote {
		outcome.Fresh += int64(len(p.dest))
	}
	if !isNew {
		return
	}
	if origin == remote {
		outcome.Blocks, outcome.BlockBytes = outcome.Blocks+1, outcome.BlockBytes+int64(p.Length)
	} else {
		c.opts.Flash.Hit(p.Key)
	}
	if origin == inRAM {
		c.ram.noteHit(p.Key)
	}
	c.traceUse(p)
}

// A counter is spread over cache lines, so that readers do not slow each other.
type counter []struct {
	atomic.Int64
	_ [56]byte
}

func (c counter) add(n int64) { c[rand.Uint32()&uint32(len(c)-1)].Add(n) }

func (c counter) total() (n int64) {
	for i := range c {
		n += c[i].Load()
	}
	return n
}
