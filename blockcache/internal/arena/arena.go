// Package arena hands out equal buffers from huge pages, outside Go's heap.
//
// A buffer within one huge page is one stretch of physical memory. It costs
// one page fault where small pages cost 66, and direct I/O moves it as one
// piece, which can nearly double the speed of a virtual disk. Where the kernel
// has no huge pages to give, the arena works on small ones.
package arena

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	hugePage  = 2 << 20
	slabBytes = 8 << 20
)

// An Arena is safe for concurrent use.
type Arena struct {
	size, perSlab, slabSize int
	grew                    func()
	resident                atomic.Int64

	mu        sync.Mutex // guards the rest, and all slabs
	slabs     []*slab    // buffers are taken from the front, so that the back empties
	abandoned []*Buffer
	swept     int // of those, in Tidy's rounds
}

type slab struct {
	memory []byte
	// Free buffers, whose pages are still there or have been given back.
	warm, cold []*Buffer
	lastUse    time.Time
}

// A Buffer is page-aligned. Its bytes must not be touched after Free.
type Buffer struct {
	Bytes []byte
	arena *Arena
	slab  *slab // nil if Bytes is on the heap after all
}

// New returns an Arena of buffers of at least size bytes. It calls grew,
// holding no lock, each time that Resident has risen.
func New(size int, grew func()) *Arena {
	size = roundUp(size, os.Getpagesize())
	perSlab := max(slabBytes/size, 4)
	return &Arena{size: size, perSlab: perSlab, slabSize: roundUp(perSlab*size, hugePage), grew: grew}
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

// Cost is the memory that one buffer stands for.
func (a *Arena) Cost() int64 { return int64(a.slabSize / a.perSlab) }

// Resident is the most memory that the arena now occupies.
func (a *Arena) Resident() int64 { return a.resident.Load() }

// Get returns a buffer with any content.
func (a *Arena) Get() *Buffer {
	a.mu.Lock()
	b, grown := a.take()
	a.mu.Unlock()
	if grown {
		a.grew()
	}
	return b
}

func (a *Arena) take() (b *Buffer, grown bool) {
	for _, s := range a.slabs {
		if len(s.warm) > 0 {
			return pop(&s.warm), false
		}
	}
	for _, s := range a.slabs {
		if len(s.cold) > 0 {
			a.resident.Add(a.Cost())
			return pop(&s.cold), len(s.cold) == 0
		}
	}
	memory, err := unix.Mmap(-1, 0, a.slabSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return &Buffer{Bytes: make([]byte, a.size)}, false
	}
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // only advice
	s := &slab{memory: memory}
	for i := a.perSlab - 1; i >= 0; i-- {
		s.warm = append(s.warm, &Buffer{memory[i*a.size:][:a.size:a.size], a, s})
	}
	a.slabs = append(a.slabs, s)
	a.resident.Add(int64(a.perSlab) * a.Cost())
	return pop(&s.warm), true
}

func pop(stack *[]*Buffer) *Buffer {
	b := (*stack)[len(*stack)-1]
	*stack = (*stack)[:len(*stack)-1]
	return b
}

// Free gives a buffer back.
func (b *Buffer) Free() {
	if b.slab != nil {
		b.arena.mu.Lock()
		defer b.arena.mu.Unlock()
		b.slab.warm, b.slab.lastUse = append(b.slab.warm, b), time.Now()
	}
}

// Abandon gives up a buffer that a stuck system call may still write to. Its
// memory is given back, and its addresses are never used again.
func (b *Buffer) Abandon() {
	if b.slab != nil {
		b.arena.mu.Lock()
		defer b.arena.mu.Unlock()
		b.release()
		b.arena.abandoned = append(b.arena.abandoned, b)
	}
}

func (b *Buffer) release() {
	// Neither call can fail on a live mapping, except for want of huge pages.
	_ = unix.Madvise(b.slab.memory, unix.MADV_NOHUGEPAGE) // or the kernel would fill the hole again
	_ = unix.Madvise(b.Bytes, unix.MADV_DONTNEED)
	b.arena.resident.Add(-b.arena.Cost())
}

// Shrink gives free buffers' memory back until Resident is at most limit, or none is left.
func (a *Arena) Shrink(limit int64) {
	if a.Resident() <= limit {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unmapEmpty(func(*slab) bool { return a.Resident() > limit })
	for _, s := range slices.Backward(a.slabs) {
		for len(s.warm) > 0 && a.Resident() > limit {
			b := pop(&s.warm)
			b.release()
			s.cold = append(s.cold, b)
		}
	}
}

// Tidy gives back the slabs that have been unused for a while, and what stuck
// calls have written to abandoned buffers since.
func (a *Arena) Tidy(unusedFor time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unmapEmpty(func(s *slab) bool { return time.Since(s.lastUse) >= unusedFor })
	for range min(len(a.abandoned), 256) {
		a.swept = (a.swept + 1) % len(a.abandoned)
		_ = unix.Madvise(a.abandoned[a.swept].Bytes, unix.MADV_DONTNEED)
	}
}

func (a *Arena) unmapEmpty(wanted func(*slab) bool) {
	a.slabs = slices.DeleteFunc(a.slabs, func(s *slab) bool {
		if len(s.warm)+len(s.cold) < a.perSlab || !wanted(s) || unix.Munmap(s.memory) != nil {
			return false
		}
		a.resident.Add(-int64(len(s.warm)) * a.Cost())
		return true
	})
}
