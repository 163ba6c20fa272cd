package fusefs

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A read has its reply buffer for as long as it waits for the source, and most never
// write to it. So only maxPooled bytes come from a pool, which is fast. Beyond that
// a large buffer is freshly mapped, and takes no memory until it is written to.
const (
	maxPooled = 16 << 20 // over all the mounts of a process
	minMapped = 64 << 10 // a smaller one would cost more in system calls than it saves
)

var (
	// bufferPools are by the logarithm of the size. Go aligns a page and more to a page.
	bufferPools [33]sync.Pool
	pooledInUse atomic.Int64 // bytes, in buffers of minMapped and more
)

type replyBuffer struct {
	bytes  []byte
	mapped bool
}

func takeBuffer(size uint32) *replyBuffer {
	class := bits.Len32(max(size, 4096) - 1)
	length := 1 << class
	if length >= minMapped {
		if pooledInUse.Load() >= maxPooled {
			if bytes, err := unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err == nil {
				return &replyBuffer{bytes, true}
			}
		}
		pooledInUse.Add(int64(length))
	}
	if b, ok := bufferPools[class].Get().(*replyBuffer); ok {
		return b
	}
	return &replyBuffer{bytes: make([]byte, length)}
}

func (b *replyBuffer) release() {
	if b.mapped {
		_ = unix.Munmap(b.bytes) // it fails only for what is no mapping
		return
	}
	if len(b.bytes) >= minMapped {
		pooledInUse.Add(-int64(len(b.bytes)))
	}
	bufferPools[bits.Len(uint(len(b.bytes)-1))].Put(b)
}
