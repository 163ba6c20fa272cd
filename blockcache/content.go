package blockcache

import (
	"sync/atomic"

	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/frame"
)

// A content is a block's bytes in the arena, which never change once loaded.
// Whoever reads them holds a reference, and the last release frees them.
type content struct {
	frame.Block
	data      []byte // within buffer
	isEncoded bool   // data is encoded, and verified; otherwise it is plain
	buffer    *arena.Buffer
	refs      atomic.Int32
}

// allocate returns a content with one reference, whose n bytes the caller is to fill.
func (c *common) allocate(b frame.Block, n int, isEncoded bool) *content {
	buffer := c.arena.Get(n)
	made := &content{Block: b, data: buffer.Bytes, isEncoded: isEncoded, buffer: buffer}
	made.refs.Store(1)
	return made
}

// copyOf returns a content with one reference that holds a block as it is stored.
func (c *common) copyOf(b frame.Block, stored []byte) *content {
	made := c.allocate(b, len(stored), true)
	copy(made.data, stored)
	return made
}

// pack returns a content with one reference that holds a block compressed, or nil if that is not worth it.
func (c *common) pack(packer *frame.Packer, b frame.Block, plain []byte) *content {
	made := c.allocate(b, b.PackedLimit(), true)
	made.data = packer.PackInto(made.data, b, plain)
	if made.data == nil {
		made.release()
		return nil
	}
	made.buffer.Trim(len(made.data))
	return made
}

// retain adds a reference, for a caller that can rely on another's.
func (c *content) retain() *content {
	c.refs.Add(1)
	return c
}

func (c *content) release() {
	if c.refs.Add(-1) == 0 {
		c.buffer.Free()
	}
}

// discard ends a content that failed to load. If stuck, a system call may still write to it.
func (c *content) discard(stuck bool) {
	if stuck {
		c.buffer.Abandon()
	} else {
		c.release()
	}
}

// narrow makes data a part of itself, in a content that nobody else has seen.
// A small one is moved to the front, as the page that this frees is much of it.
func (c *content) narrow(part []byte) {
	if c.data = part; len(part) < 64<<10 {
		c.buffer.Trim(copy(c.buffer.Bytes, part))
		c.data = c.buffer.Bytes
	}
}

// storedSize is the block's size on flash.
func (c *content) storedSize() int {
	if c.isEncoded {
		return len(c.data)
	}
	return frame.RawSize(c.Length)
}

// parts returns the encoded block, in slices that point into data.
func (c *content) parts() [][]byte {
	if c.isEncoded {
		return [][]byte{c.data}
	}
	return c.Raw(c.data)
}

// slices appends the len(dest) plain bytes from offset to out, using dest only to decompress.
func (c *content) slices(out [][]byte, dest []byte, offset int) ([][]byte, error) {
	if c.isEncoded {
		return c.Slices(out, c.data, dest, offset)
	}
	return append(out, c.data[offset:offset+len(dest)]), nil
}
