package flash

import (
	"os"
	"slices"
	"sort"
	"sync"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// A batch is the next write to one segment. Its entries are given their places
// under the store's lock until it is flushed, and are copied in outside the lock.
type batch struct {
	buffer
	segment *segment
	offset  int64 // in the segment; a whole number of pages
	length  int
	entries []batchEntry
	flushed bool

	readers sync.WaitGroup // of the buffer; added to under a stripe, while the segment lists the batch
	written chan struct{}  // closed when the write is over, however it went
}

type batchEntry struct {
	key    policy.Key
	end    int             // in the buffer
	copied *sync.WaitGroup // its bytes are there
}

// A copying is the bytes that one goroutine owes to batches.
type copying struct {
	copies []struct{ to, from []byte }
	done   sync.WaitGroup
}

func (c *copying) add(to []byte, parts [][]byte) {
	for _, part := range parts {
		c.copies, to = append(c.copies, struct{ to, from []byte }{to, part}), to[len(part):]
		c.done.Add(1)
	}
}

func (c *copying) finish() {
	for _, owed := range c.copies {
		copy(owed.to, owed.from)
	}
	n := len(c.copies)
	c.copies = nil // the batch points here, and must not keep the caller's memory
	c.done.Add(-n)
}

// batchAt returns the batch that holds an offset, or nil if that is on disk. The caller holds a stripe.
func (g *segment) batchAt(offset int64) *batch {
	for _, b := range g.batches {
		if offset >= b.offset && offset < b.offset+int64(b.length) {
			return b
		}
	}
	return nil
}

// read copies a part of one entry, after it has unlocked the caller's stripe.
func (b *batch) read(offset int64, to []byte, held *stripe) {
	from := int(offset - b.offset)
	i := sort.Search(len(b.entries)-1, func(i int) bool { return b.entries[i].end > from })
	copied := b.entries[i].copied
	b.readers.Add(1)
	defer b.readers.Done()
	held.Unlock()
	copied.Wait()
	copy(to, b.mem[from:])
}

// append makes room for an entry at the place that the queue has just given it,
// and leaves its bytes to c. The caller holds the lock and has seen a free buffer.
func (s *Store) append(key policy.Key, place policy.Place, parts [][]byte, c *copying) {
	g := s.segment(place.Segment)
	b := g.lastBatch()
	if b == nil || b.flushed {
		b = &batch{buffer: s.buffers.take(), segment: g, offset: int64(place.Offset), written: make(chan struct{})}
		s.filling, g.batches = append(s.filling, b), append(g.batches, b)
	}
	c.add(b.mem[b.length:], parts)
	b.length += int(place.Size)
	b.entries = append(b.entries, batchEntry{key, b.length, &c.done})
	s.counts.WrittenBytes += int64(place.Size)

	s.resize(g, int64(place.Offset)+int64(place.Size), g.entries+1)
	s.record(g, indexRecord{key, place.Offset, place.Size})
	g.unsynced = true

	if b.length >= batchSize {
		s.flush(b)
	}
	s.flushSealed()
	if len(s.filling) > s.buffers.total-2 { // or all buffers would sit half full
		s.flush(slices.MaxFunc(s.filling, func(a, b *batch) int { return a.length - b.length }))
	}
}

func (s *Store) flushSealed() {
	for i := len(s.filling) - 1; i >= 0; i-- {
		if b := s.filling[i]; b.segment.sealed {
			s.flush(b)
		}
	}
}

// flush pads a batch and lets it be written. The caller holds the lock.
func (s *Store) flush(b *batch) {
	s.filling = slices.DeleteFunc(s.filling, func(other *batch) bool { return other == b })
	padded := disk.RoundUp(b.length)
	clear(b.mem[b.length:padded])
	s.counts.WrittenBytes += int64(padded - b.length)
	b.length, b.flushed = padded, true
	s.queue.Pad(b.segment.id, uint32(b.offset)+uint32(padded))
	if b == b.segment.batches[0] {
		s.writes <- b // never blocks: the channel has a place for each buffer
	}
}

// flushAll flushes a segment, and returns its unwritten batches. The caller holds the lock.
func (s *Store) flushAll(g *segment) []*batch {
	if b := g.lastBatch(); b != nil && !b.flushed {
		s.flush(b)
	}
	return slices.Clone(g.batches)
}

func awaitWritten(batches []*batch) {
	for _, b := range batches {
		<-b.written
	}
}

// write is a writer goroutine. Writers work on different segments: one segment's
// batches go in order, as file systems make writes that extend a file take turns anyway.
func (s *Store) write() {
	for b := range s.writes {
		for _, e := range b.entries {
			e.copied.Wait()
		}
		err := s.withData(b.segment, os.O_CREATE, func(f disk.File) error {
			_, err := f.WriteAt(b.mem[:b.length], b.offset)
			return err
		})
		s.finishBatch(b, err)
		b.readers.Wait()
		s.lock()
		s.buffers.give(b.buffer, b.length)
		s.madeProgress()
		s.unlock()
		close(b.written)
	}
}

// finishBatch sends a batch's readers to the disk, and starts the segment's next write.
func (s *Store) finishBatch(b *batch, err error) {
	s.lock()
	defer s.unlock()
	g := b.segment
	if g.batches = slices.Delete(g.batches, 0, 1); len(g.batches) > 0 && g.batches[0].flushed {
		s.writes <- g.batches[0]
	}
	switch {
	case g.forgotten:
	case err != nil:
		s.dropBatch(b, err)
	default:
		s.health.wrote()
	}
}

// dropBatch removes the entries of a failed write. The caller holds the lock.
func (s *Store) dropBatch(b *batch, err error) {
	s.counts.DroppedWrites += int64(len(b.entries))
	s.writeFailed(err)
	s.lost = err
	g := b.segment
	if b.offset == 0 {
		s.forget(g)
		return
	}
	for _, e := range b.entries {
		if place, _ := s.queue.Find(e.key); place.Segment == g.id {
			s.remove(e.key)
		}
	}
	s.queue.Seal(g.id)
	s.flushSealed()
}
