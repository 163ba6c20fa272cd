package flash

import (
	"slices"

	"github.com/emberfs/emberfs/internal/disk"
)

// batchSize is how much a batch holds before it is written.
const batchSize = 1536 << 10

// A bufferPool is the memory of batches. While much is written its buffers are
// in huge pages, and while little is they are hardly resident. The store's lock guards it.
type bufferPool struct {
	total, size int
	free        []buffer
	recent      int  // bytes written in this round of the keeper
	busy        bool // this round or the last wrote a buffer's worth
	unmap       func()
}

type buffer struct {
	mem            []byte
	resident, huge bool
}

func newBufferPool(bytes int64, maxEntry int) (bufferPool, error) {
	size := (disk.BufferSize(batchSize+maxEntry) + disk.HugePage - 1) / disk.HugePage * disk.HugePage
	p := bufferPool{total: max(3, int(bytes)/size), size: size}
	all, unmap, err := disk.Map(p.total * size)
	for mem := range slices.Chunk(all, size) {
		p.free = append(p.free, buffer{mem: mem})
	}
	p.unmap = unmap
	return p, err
}

func (p *bufferPool) take() buffer {
	b := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	if p.busy && !b.huge {
		disk.Discard(b.mem, true)
	}
	return buffer{b.mem, true, b.huge || p.busy}
}

func (p *bufferPool) give(b buffer, written int) {
	p.free = append(p.free, b)
	p.recent += written
	p.busy = p.busy || p.recent >= p.size
}

// endRound gives the memory of free buffers back if the round wrote little.
func (p *bufferPool) endRound() {
	p.busy, p.recent = p.recent >= p.size, 0
	for i, b := range p.free {
		if b.resident && !p.busy {
			disk.Discard(b.mem, false)
			p.free[i] = buffer{mem: b.mem}
		}
	}
}
