// Package shm keeps what the kernel believes about a mount in shared memory, which
// outlives the process: the requests under way, and a table of the inodes and
// open folders. The next server maps the same file and goes on.
//
// A process may be killed between any two instructions, so each change takes
// effect by one store, after all that it refers to has been written. Whatever
// can be derived, such as free lists, is not kept here.
//
// The file is a row of chunks, in the machine's byte order. In format 1:
//
//	chunk 0   | "emberfs\n" | format u32 | incomplete u32 | seed u64 | kernel u64 | background u64 | each later chunk's kind u8 ... | trailer |
//	requests  | Slot ... |
//	records   | Record ... |      numbered across such chunks, in their order
//	blobs     | bytes that records point at |
package shm

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	magic     = "emberfs\n"
	format    = 1
	chunkSize = 1 << 20
)

type kind uint8

const (
	unused kind = iota
	requests
	records
	blobs
)

// A Header is the start of the file.
type Header struct {
	magic      [8]byte
	format     uint32
	incomplete uint32 // not 0 if a chunk lies outside the file
	Seed       uint64 // random, and fixed for the life of a mount
	Kernel     uint64 // the capabilities that the kernel offered
	Background uint64 // the number of background requests that it was allowed
}

// A Trailer is the end of chunk 0. It grows towards the front, by fields
// that are 0 in the memory of a release that does not know them.
type Trailer struct {
	TTL atomic.Int64 // the kernel trusts no name for more nanoseconds than this; 0 if that is not known
}

type chunk = [chunkSize]byte

// Memory stays mapped for as long as it is reachable.
type Memory struct {
	*Header
	*Trailer
	File *os.File

	mu     sync.Mutex // guards the rest
	kinds  []kind
	chunks []*chunk // after chunk 0
}

// Create returns the memory of a new mount.
func Create() (*Memory, error) {
	fd, err := unix.MemfdCreate("emberfs", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make shared memory: %w", err)
	}
	m := &Memory{File: os.NewFile(uintptr(fd), "memory")}
	first, inFile := m.extend(0)
	m.setFirst(first)
	*m.Header = Header{magic: [8]byte([]byte(magic)), format: format, Seed: rand.Uint64()}
	if !inFile {
		m.incomplete = 1
	}
	return m, nil
}

// Check says why Open would refuse a file. The file may be in use.
func Check(file *os.File) error {
	var h Header
	_, err := file.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&h)), unsafe.Sizeof(h)), 0)
	switch {
	case err != nil || h.incomplete != 0:
		return errors.New("the mount's inodes are not all in shared memory, which a limit on file sizes (ulimit -f) causes")
	case string(h.magic[:]) != magic || h.format != format:
		return fmt.Errorf("the mount's inodes are in format %d, and this version reads format %d", h.format, format)
	}
	return nil
}

// Open takes over the memory of a server that has ended.
func Open(file *os.File) (*Memory, error) {
	if err := Check(file); err != nil {
		return nil, err
	}
	m := &Memory{File: file}
	first, err := m.mapChunk(int(file.Fd()), 0, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	for m.setFirst(first); m.kinds[len(m.chunks)] != unused; {
		c, err := m.mapChunk(int(file.Fd()), 1+len(m.chunks), unix.MAP_SHARED)
		if err != nil {
			return nil, err
		}
		m.chunks = append(m.chunks, c)
	}
	return m, nil
}

func (m *Memory) setFirst(c *chunk) {
	const start, end = unsafe.Sizeof(Header{}), chunkSize - unsafe.Sizeof(Trailer{})
	m.Header, m.Trailer = (*Header)(unsafe.Pointer(c)), (*Trailer)(unsafe.Pointer(&c[end]))
	m.kinds = unsafe.Slice((*kind)(&c[start]), end-start)
}

func (m *Memory) mapChunk(fd, number, flags int) (*chunk, error) {
	b, err := unix.Mmap(fd, int64(number)*chunkSize, chunkSize, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return nil, fmt.Errorf("cannot map shared memory: %w", err)
	}
	runtime.AddCleanup(m, func(b []byte) { _ = unix.Munmap(b) }, b)
	return (*chunk)(b), nil
}

// extend maps a new chunk. If the file may not grow, the mount goes on, though it cannot be handed over.
func (m *Memory) extend(number int) (c *chunk, inFile bool) {
	err := m.File.Truncate(int64(number+1) * chunkSize)
	if err == nil {
		if c, err = m.mapChunk(int(m.File.Fd()), number, unix.MAP_SHARED); err == nil {
			return c, true
		}
	}
	return new(chunk), false
}

// add returns a new chunk of zeros, and its number among all but chunk 0.
func (m *Memory) add(k kind) (*chunk, int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	number := len(m.chunks)
	c, inFile := m.extend(1 + number)
	if !inFile {
		m.incomplete = 1
	}
	m.kinds[number], m.chunks = k, append(m.chunks, c)
	return c, number
}

// each visits the chunks of a kind in their order.
func (m *Memory) each(k kind, visit func(c *chunk, number int)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for number, c := range m.chunks {
		if m.kinds[number] == k {
			visit(c, number)
		}
	}
}
