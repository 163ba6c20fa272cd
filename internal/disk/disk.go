// Package disk is the narrow seam between the flash tier and its files, where
// tests put in faults, and the alignment rules of direct I/O.
package disk

import (
	"errors"
	"io"
	"os"
	"unsafe"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"
)

// A File is safe for concurrent use, Close included.
type File interface {
	// ReadAt stops short only at the end of the file.
	ReadAt(offset int64, buf []byte) (int, error)
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error
}

// An Opener opens a file with flags as for os.OpenFile, and for direct I/O if asked.
type Opener func(path string, flag int, direct bool) (File, error)

// Open is the Opener of the real disk. It creates files for their owner alone.
func Open(path string, flag int, direct bool) (File, error) {
	open := os.OpenFile
	if direct {
		open = directio.OpenFile
	}
	f, err := open(path, flag|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	return file{f}, nil
}

type file struct{ *os.File }

func (f file) ReadAt(offset int64, buf []byte) (int, error) {
	n, err := f.File.ReadAt(buf, offset)
	// Direct I/O may refuse the read that follows a short one, as it is not aligned.
	if errors.Is(err, io.EOF) || n > 0 && errors.Is(err, unix.EINVAL) {
		err = nil
	}
	return n, err
}

// Page is the alignment of offsets, lengths and memory in direct I/O.
const Page = directio.BlockSize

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

// HugeBuffer returns n aligned bytes in huge pages, as far as the kernel has
// them. Direct I/O pins and moves each of those in one piece.
func HugeBuffer(n int) []byte {
	b := Buffer(n)[:n]
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE) // only advice
	return b
}

// BufferSize is the length of Buffer(n).
func BufferSize(n int) int { return RoundUp(n) + Page }
