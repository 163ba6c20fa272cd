package blockcache

import (
	"bytes"
	"sync/atomic"

	"github.com/emberfs/emberfs/blockcache/internal/arena"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// memory is where contents live: those of about a whole block in an arena, and
// packed or short ones on the heap, at their own size.
type memory struct {
	arena  *arena.Arena
	budget int64 // of the RAM tier and staging together
	onHeap atomic.Int64
}

func newMemory(blockSize int, budget int64, grew func()) *memory {
	return &memory{arena: arena.New(disk.BufferSize(frame.RawSize(blockSize)), grew), budget: budget}
}

// suits reports whether n bytes fill enough of an arena's buffer to be left in one.
func (m *memory) suits(n int) bool { return int64(n) >= m.arena.Cost()*3/4 }

// allocate returns a content with one reference, whose n bytes the caller is to fill.
func (m *memory) allocate(b frame.Block, n int, stored bool) *content {
	if m.suits(n) {
		buffer := m.arena.Get()
		return m.adopt(b, buffer.Bytes[:n], stored, buffer)
	}
	return m.adopt(b, append([]byte(nil), make([]byte, n)...), stored, nil) // append shows the allocator's rounding as capacity
}

// allocateForDisk returns a content whose data is aligned room to read its stored form into.
func (m *memory) allocateForDisk(b frame.Block) *content {
	if m.suits(frame.RawSize(b.Length)) {
		buffer := m.arena.Get()
		return m.adopt(b, buffer.Bytes, true, buffer)
	}
	return m.adopt(b, disk.Buffer(frame.RawSize(b.Length)), true, nil)
}

// compact replaces a content that nobody else has seen by one that wastes no memory.
func (m *memory) compact(c *content) *content {
	if c.buffer != nil && m.suits(len(c.data)) {
		return c
	}
	defer c.release()
	return m.adopt(c.Block, bytes.Clone(c.data), c.stored, nil)
}

// adopt returns a content with one reference. Its data lies in buffer, or with nil on the heap.
func (m *memory) adopt(b frame.Block, data []byte, stored bool, buffer *arena.Buffer) *content {
	c := &content{Block: b, data: data, stored: stored, home: m, buffer: buffer, memory: m.arena.Cost()}
	c.refs.Store(1)
	if buffer == nil {
		c.memory = int64(cap(data))
		m.arena.Shrink(m.budget - m.onHeap.Add(c.memory)) // its free buffers make way
	}
	return c
}

func (m *memory) free(c *content) {
	if c.buffer != nil {
		c.buffer.Free()
	} else {
		m.onHeap.Add(-c.memory)
	}
}

// discard ends a content that failed to load. If stuck, a system call may still write to it.
func (m *memory) discard(c *content, stuck bool) {
	if stuck && c.buffer != nil {
		c.buffer.Abandon()
	} else {
		c.release()
	}
}
