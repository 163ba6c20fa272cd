package disk

import (
	"fmt"
	"unsafe"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"
)

const (
	// Page is the alignment of offsets, lengths and memory in direct I/O.
	Page = directio.BlockSize
	// HugePage is the size of a page that direct I/O pins and moves in one piece.
	HugePage = 2 << 20
)

// RoundUp rounds n up to whole pages.
func RoundUp[N int | int64](n N) N { return (n + Page - 1) / Page * Page }

// Buffer returns aligned memory in which n bytes can be read from any offset.
func Buffer(n int) []byte {
	size := BufferSize(n)
	// The allocator aligns large objects anyway, and AlignedBlock always spends a page on it.
	if b := make([]byte, size); uintptr(unsafe.Pointer(&b[0]))%directio.AlignSize == 0 {
		return b
	}
	return directio.AlignedBlock(size)
}

// BufferSize is the length of Buffer(n).
func BufferSize(n int) int { return RoundUp(n) + Page }

// Map returns n bytes outside the heap that start at a huge page. They become
// resident as they are written, a small page at a time.
func Map(n int) (mem []byte, unmap func(), err error) {
	all, err := unix.Mmap(-1, 0, n+HugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, nil, fmt.Errorf("no memory for buffers: %w", err)
	}
	mem = all[-uintptr(unsafe.Pointer(&all[0]))%HugePage:][:n:n]
	Discard(mem, false)
	return mem, func() { _ = unix.Munmap(all) }, nil
}

// Discard gives a part of what Map returned back to the kernel, and says in
// which pages it is to come again.
func Discard(mem []byte, huge bool) {
	advice := unix.MADV_NOHUGEPAGE
	if huge {
		advice = unix.MADV_HUGEPAGE
	}
	_ = unix.Madvise(mem, unix.MADV_DONTNEED) // both are only advice
	_ = unix.Madvise(mem, advice)
}
