// Package arena is where the bytes of every block live: runs of whole pages
// outside Go's heap, which are freed by hand.
//
// A free run is spare while its pages are still resident, and blank once they
// have been given back. Spare runs are reused first, and given back as far as
// the limit demands. So fragmentation wastes addresses, but never memory.
//
// Fresh memory comes in huge pages where the kernel has them. A block within
// one costs one page fault where small pages cost 64, and direct I/O moves it
// as one piece, which can nearly double the speed of a virtual disk.
package arena

import (
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// chunkSize is how much is mapped at a time, and the largest buffer that the arena holds.
const chunkSize = 8 << 20

var page = os.Getpagesize()

// Cost is the memory that a buffer of n bytes occupies.
func Cost(n int) int64 { return int64(pagesFor(n) * page) }

func pagesFor(n int) int { return max((n+page-1)/page, 1) }

// An Arena is safe for concurrent use. No call takes longer in a larger one.
type Arena struct {
	resident atomic.Int64 // bytes in use or spare; written under mu

	mu           sync.Mutex // guards the rest, and all runs
	limit        int64
	spare, blank freeList
	abandoned    []*Buffer
	swept        int // of those, in Sweep's rounds
}

// A Buffer is page-aligned. Its bytes must not be touched after Free.
type Buffer struct {
	Bytes []byte
	arena *Arena // nil if Bytes is on the heap after all
	run   *run
}

// New returns an Arena that keeps no spare memory beyond a total of limit.
func New(limit int64) *Arena {
	return &Arena{limit: limit, spare: newFreeList(), blank: newFreeList()}
}

// Resident is the most memory that the arena now occupies.
func (a *Arena) Resident() int64 { return a.resident.Load() }

// Used is the part of that which is in buffers.
func (a *Arena) Used() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.Resident() - int64(a.spare.pages*page)
}

// Get returns a buffer of n bytes with any content. Keeping the buffers in use
// under the limit is the caller's job.
func (a *Arena) Get(n int) *Buffer {
	a.mu.Lock()
	defer a.mu.Unlock()
	pages := pagesFor(n)
	r := a.spare.atLeast(pages)
	if r == nil {
		a.shed(Cost(n))
		if r = a.blank.atLeast(pages); r == nil && n <= chunkSize {
			r = a.grow()
		}
	}
	if r == nil {
		return &Buffer{Bytes: make([]byte, n)}
	}
	from := r.list
	if from.remove(r); r.pages > pages {
		from.add(r.split(pages))
	}
	if from == &a.blank {
		a.resident.Add(Cost(n))
	}
	return &Buffer{r.bytes()[:n], a, r}
}

// grow returns a new chunk as one free run, or nil if the kernel has none to give.
func (a *Arena) grow() *run {
	memory, err := unix.Mmap(-1, 0, chunkSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil
	}
	r := &run{chunk: &chunk{memory: memory}, pages: chunkSize / page}
	if a.Resident()+chunkSize > a.limit {
		_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // it fails only where there are none
		a.blank.add(r)
		return r
	}
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // only advice
	r.chunk.huge = true
	a.resident.Add(chunkSize) // one touch may bring in much more than a page
	a.spare.add(r)
	return r
}

// Cost is the memory that the buffer occupies.
func (b *Buffer) Cost() int64 { return Cost(len(b.Bytes)) }

// Trim cuts a buffer that nobody else has seen down to its first n bytes.
func (b *Buffer) Trim(n int) {
	shrinks := Cost(n) < b.Cost()
	if b.Bytes = b.Bytes[:n]; shrinks && b.arena != nil {
		b.arena.mu.Lock()
		defer b.arena.mu.Unlock()
		b.arena.free(b.run.split(pagesFor(n)))
	}
}

// Free gives a buffer back.
func (b *Buffer) Free() {
	if b.arena != nil {
		b.arena.mu.Lock()
		defer b.arena.mu.Unlock()
		b.arena.free(b.run)
		b.Bytes, b.run = nil, nil
	}
}

func (a *Arena) free(r *run) {
	a.spare.join(r)
	a.shed(0)
}

// Abandon gives up a buffer that a stuck system call may still write to. Its
// memory is given back, and its addresses are never used again.
func (b *Buffer) Abandon() {
	if b.arena != nil {
		b.arena.mu.Lock()
		defer b.arena.mu.Unlock()
		b.arena.giveBack(b.run)
		b.arena.abandoned = append(b.arena.abandoned, b)
	}
}

// Sweep gives back what stuck calls have written to abandoned buffers since, some at each call.
func (a *Arena) Sweep() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for range min(len(a.abandoned), 256) {
		a.swept = (a.swept + 1) % len(a.abandoned)
		_ = unix.Madvise(a.abandoned[a.swept].run.bytes(), unix.MADV_DONTNEED)
	}
}

// SetLimit replaces the limit.
func (a *Arena) SetLimit(limit int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.limit = limit
	a.shed(0)
}

// shed gives back spare runs until need more bytes fit under the limit. The
// shortest go first, being the least likely to fit a request.
func (a *Arena) shed(need int64) {
	for a.spare.pages > 0 && a.Resident()+need > a.limit {
		r := a.spare.atLeast(1)
		a.spare.remove(r)
		a.giveBack(r)
		if r = a.blank.join(r); r.pages == chunkSize/page && unix.Munmap(r.chunk.memory) == nil {
			a.blank.remove(r)
		}
	}
}

func (a *Arena) giveBack(r *run) {
	// Neither call can fail on a live mapping, except for want of huge pages.
	if r.chunk.huge {
		r.chunk.huge = false
		_ = unix.Madvise(r.chunk.memory, unix.MADV_NOHUGEPAGE) // or the kernel would fill the hole again
	}
	_ = unix.Madvise(r.bytes(), unix.MADV_DONTNEED)
	a.resident.Add(-int64(r.pages * page))
}
