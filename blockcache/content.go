package blockcache

import (
	"sync"
	"sync/atomic"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// A content is a block's bytes in memory, which never change. Whoever reads
// them holds a reference, and the last release recycles the buffer.
type content struct {
	frame.Block
	data   []byte
	stored bool    // data is the stored form, verified; otherwise it is plain
	buffer *buffer // that data lies in; nil if data is left to the garbage collector
	refs   atomic.Int32
}

// newContent returns a content with one reference.
func newContent(b frame.Block, data []byte, stored bool, buf *buffer) *content {
	c := &content{Block: b, data: data, stored: stored, buffer: buf}
	c.refs.Store(1)
	return c
}

// retain fails if the last reference has already gone.
func (c *content) retain() bool {
	for n := c.refs.Load(); n > 0; n = c.refs.Load() {
		if c.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func (c *content) release() {
	if c.refs.Add(-1) == 0 && c.buffer != nil {
		c.buffer.recycle()
	}
}

// memory is what the bytes occupy.
func (c *content) memory() int64 {
	if c.buffer != nil {
		return int64(len(c.buffer.bytes))
	}
	return int64(cap(c.data))
}

// storedSize is the block's size on flash.
func (c *content) storedSize() int {
	if c.stored {
		return len(c.data)
	}
	return frame.RawSize(c.Length)
}

// parts returns the stored form, in pieces that point into data.
func (c *content) parts() [][]byte {
	if c.stored {
		return [][]byte{c.data}
	}
	return c.Raw(c.data)
}

// slices appends the len(dest) plain bytes from offset to out, using dest only to decompress.
func (c *content) slices(out [][]byte, dest []byte, offset int) ([][]byte, error) {
	if c.stored {
		return c.Slices(out, c.data, dest, offset)
	}
	return append(out, c.data[offset:offset+len(dest)]), nil
}

// A bufferPool recycles buffers that are aligned for direct I/O.
type bufferPool struct {
	size int
	pool sync.Pool
}

type buffer struct {
	bytes []byte
	home  *bufferPool
}

// newBufferPool makes buffers that hold length plain bytes in any form.
func newBufferPool(length int) *bufferPool {
	p := &bufferPool{size: disk.BufferSize(frame.RawSize(length))}
	p.pool.New = func() any { return &buffer{disk.Buffer(frame.RawSize(length)), p} }
	return p
}

func (p *bufferPool) get() *buffer { return p.pool.Get().(*buffer) }

func (b *buffer) recycle() { b.home.pool.Put(b) }

// suits reports whether n bytes fill enough of a buffer to be left in one.
func (p *bufferPool) suits(n int) bool { return n >= p.size*7/8 }

// allocate returns room for n bytes, and the buffer that it lies in, if any.
func (p *bufferPool) allocate(n int) ([]byte, *buffer) {
	if !p.suits(n) {
		return append([]byte(nil), make([]byte, n)...), nil // append reports the allocator's rounding as capacity
	}
	b := p.get()
	return b.bytes[:n], b
}
