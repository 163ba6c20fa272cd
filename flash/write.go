package flash

import (
	"os"
	"slices"
	"time"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

const (
	batchSize   = 1536 << 10 // a batch is written once it holds this much
	bufferBytes = 12 << 20   // all batches together, unless entries are huge
	putPatience = time.Second
)

// A batch is the next write to one segment. Entries are appended to it under
// Store.mu until it is flushed; from then on nobody changes it.
type batch struct {
	segment *segment
	offset  int64 // in the segment; a whole number of pages
	data    []byte
	keys    []policy.Key
	written chan struct{} // closed when the write is over, however it went
}

// A bufferPool bounds the memory of batches. Store.mu guards it.
type bufferPool struct {
	total int
	free  [][]byte
}

func newBufferPool(maxEntry int) bufferPool {
	size := disk.BufferSize(batchSize + maxEntry)
	p := bufferPool{total: max(3, bufferBytes/size)}
	for b := range slices.Chunk(disk.HugeBuffer(p.total*size), size) {
		p.give(b)
	}
	return p
}

func (p *bufferPool) take() []byte {
	b := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	return b
}

func (p *bufferPool) give(b []byte) { p.free = append(p.free, b[:0]) }

// Admit asks the admission filter, once for each miss, whether to Put an entry.
func (s *Store) Admit(key policy.Key, size int) bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	admitted := s.queue.Admit(key, uint32(size))
	if !admitted {
		s.counts.Refused++
	}
	return admitted
}

// Put stores a copy of the parts, end to end, in place of any entry with this
// key. It reports whether it did.
func (s *Store) Put(key policy.Key, parts ...[]byte) bool {
	if s == nil {
		return false
	}
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := size > 0 && size <= s.opts.MaxEntry && s.awaitRoom(size, s.putLimit)
	s.remove(key)
	if !kept {
		s.counts.DroppedWrites++
		return false
	}
	s.append(key, s.queue.Insert(key, uint32(size)), parts)
	s.counts.InsertedBytes += int64(size)
	if s.used > s.target {
		s.wakeReclaimer()
	}
	return true
}

// fits reports whether an entry keeps disk use within limit, even in a segment of its own.
func (s *Store) fits(size int, limit int64) bool { return s.used+diskUse(int64(size), 1) <= limit }

// awaitRoom waits briefly for a buffer and for space. After one wait has run
// out, nobody waits until the disk moves again. The caller holds mu, which is
// let go meanwhile.
func (s *Store) awaitRoom(size int, limit int64) bool {
	var timeout <-chan time.Time
	for s.attached && !s.health.pausing() {
		if len(s.buffers.free) > 0 && s.fits(size, limit) {
			return true
		}
		s.wakeReclaimer()
		if s.health.stalled {
			break
		}
		if timeout == nil {
			timeout = time.After(putPatience)
		}
		progress := s.progress
		s.mu.Unlock()
		select {
		case <-progress:
			s.mu.Lock()
		case <-timeout:
			s.mu.Lock()
			s.health.stalled = true
			s.health.warn(errStalled)
		}
	}
	return false
}

// madeProgress wakes those who wait for room. The caller holds mu.
func (s *Store) madeProgress() {
	s.health.stalled = false
	close(s.progress)
	s.progress = make(chan struct{})
}

// append copies an entry to the place that the queue has just given it. The
// caller holds mu and has seen that a buffer is spare.
func (s *Store) append(key policy.Key, place policy.Place, parts [][]byte) {
	g := s.segment(place.Segment)
	i := slices.IndexFunc(s.filling, func(b *batch) bool { return b.segment == g })
	if i < 0 {
		b := &batch{segment: g, offset: int64(place.Offset), data: s.buffers.take(), written: make(chan struct{})}
		i, s.filling, g.batches = len(s.filling), append(s.filling, b), append(g.batches, b)
	}
	b := s.filling[i]
	for _, part := range parts {
		b.data = append(b.data, part...)
	}
	b.keys = append(b.keys, key)
	s.counts.WrittenBytes += int64(place.Size)

	s.used -= g.diskUse()
	g.end, g.entries = int64(place.Offset)+int64(place.Size), g.entries+1
	s.used += g.diskUse()
	s.record(g, indexRecord{key, place.Offset, place.Size})

	if len(b.data) >= batchSize {
		s.flush(b)
	}
	s.flushSealed()
	if len(s.filling) > s.buffers.total-2 { // or all buffers would sit half full
		s.flush(slices.MaxFunc(s.filling, func(a, b *batch) int { return len(a.data) - len(b.data) }))
	}
}

// segment returns the segment with this id, new if need be. The caller holds mu.
func (s *Store) segment(id policy.SegmentID) *segment {
	g := s.segments[id]
	if g == nil {
		g = &segment{id: id}
		s.segments[id], s.orderStale = g, true
		s.used += g.diskUse()
	}
	return g
}

// noteSealed is the queue's callback. It may come before the append that
// filled the segment, so flushing is left to flushSealed.
func (s *Store) noteSealed(id policy.SegmentID) { s.segment(id).sealed = true }

func (s *Store) flushSealed() {
	for i := len(s.filling) - 1; i >= 0; i-- {
		if b := s.filling[i]; b.segment.sealed {
			s.flush(b)
		}
	}
}

// flush pads a batch and hands it to the writer. The caller holds mu.
func (s *Store) flush(b *batch) {
	s.filling = slices.DeleteFunc(s.filling, func(other *batch) bool { return other == b })
	padding := disk.RoundUp(len(b.data)) - len(b.data)
	b.data = append(b.data, make([]byte, padding)...)
	s.counts.WrittenBytes += int64(padding)
	s.queue.Pad(b.segment.id, uint32(b.offset)+uint32(len(b.data)))
	s.lastFlushed = b.written
	s.writes <- b // never blocks: the channel has a place for each buffer
}

// write is the writer goroutine.
func (s *Store) write() {
	for b := range s.writes {
		g := b.segment
		err := s.withData(g, os.O_CREATE, func(f disk.File) error {
			_, err := f.WriteAt(b.data, b.offset)
			return err
		})
		s.mu.Lock()
		g.batches = slices.DeleteFunc(g.batches, func(other *batch) bool { return other == b })
		switch {
		case g.forgotten:
		case err != nil:
			s.dropBatch(b, err)
		default:
			s.dirty[g] = struct{}{}
			s.health.wrote()
		}
		s.buffers.give(b.data)
		s.madeProgress()
		s.mu.Unlock()
		close(b.written)
	}
}

// dropBatch removes the entries of a failed write. The caller holds mu.
func (s *Store) dropBatch(b *batch, err error) {
	s.counts.Errors++
	s.counts.DroppedWrites += int64(len(b.keys))
	s.health.writeFailed(err)
	g := b.segment
	if b.offset == 0 {
		s.forget(g)
		return
	}
	for _, key := range b.keys {
		if place, _ := s.queue.Find(key); place.Segment == g.id {
			s.remove(key)
		}
	}
	s.queue.Seal(g.id)
	s.flushSealed()
}
