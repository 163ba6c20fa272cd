package blockcache

import (
	"sync/atomic"

	"github.com/emberfs/emberfs/blockcache/internal/arena"
	"github.com/emberfs/emberfs/internal/frame"
)

// A content is a block's bytes in memory, which never change once loaded.
// Whoever reads them holds a reference, and the last release frees them.
type content struct {
	frame.Block
	data   []byte
	stored bool  // data is the stored form, verified; otherwise it is plain
	memory int64 // that it occupies
	home   *memory
	buffer *arena.Buffer // that data lies in; nil if it is on the heap
	refs   atomic.Int32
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
	if c.refs.Add(-1) == 0 {
		c.home.free(c)
	}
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
