package blockcache

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/frame"
)

// A Reply is the result of a Read. Its slices point into cached blocks and into
// the Read's dest, and are valid until Release.
type Reply struct {
	Slices [][]byte
	Size   int
	// Halfway is set on the read that takes the bytes fetched and read past half of
	// the file's size, and again each time that they have grown by its size.
	//
	// Deprecated: Nothing in emberfs uses it.
	Halfway bool
	reading *reading
}

// Release lets the cache reuse the reply's memory.
func (r *Reply) Release() {
	if r.reading != nil {
		r.reading.release()
	}
	r.Slices, r.reading = nil, nil
}

// A reading is the state of one Read. They are reused, so that a hit allocates nothing.
type reading struct {
	pieces []piece
	slices [][]byte
}

var readings = sync.Pool{New: func() any { return new(reading) }}

func (r *reading) release() {
	for i := range r.pieces {
		r.pieces[i].letGo()
	}
	clear(r.pieces)
	clear(r.slices)
	r.pieces, r.slices = r.pieces[:0], r.slices[:0]
	readings.Put(r)
}

// A piece is the part of a read that lies in one block. Once located it has a
// content, a load, or neither if its frames are to be read from flash.
type piece struct {
	frame.Block
	index  int64
	offset int // in the block
	dest   []byte

	found      tier
	content    *content // held
	load       *load    // held
	missed     bool     // the load was started for this piece, and goes to the source
	storedSize int      // on flash
}

func (p *piece) letGo() {
	if p.content != nil {
		p.content.release()
	}
	p.content, p.found = nil, nowhere
}

// Read returns the len(dest) bytes at offset, or fewer only at the end of the
// file. Cancelling ctx ends this reader's wait, but no fetch.
//
// If ctx is a flash.Rescuer, small reads from flash are done on the caller's
// goroutine, which is faster but can be held by a stalled disk. The Rescuer is
// then told to have the read done again, which no longer touches that disk.
func (f *File) Read(ctx context.Context, dest []byte, offset int64) (Reply, error) {
	if offset >= f.size || len(dest) == 0 {
		return Reply{}, nil
	}
	dest = dest[:min(int64(len(dest)), f.size-offset)]
	r := readings.Get().(*reading)
	r.pieces = f.split(r.pieces, dest, offset)
	f.cache.reads.add(1)
	fresh, err := f.read(ctx, r, offset, int64(len(dest)))
	if err != nil {
		r.release()
		if !errors.Is(err, context.Canceled) {
			f.cache.readErrors.Add(1)
		}
		return Reply{}, err
	}
	halfway := fresh > 0 && (f.fresh.Add(fresh)+f.size/2)%f.size < fresh
	return Reply{r.slices, len(dest), halfway, r}, nil
}

func (f *File) split(pieces []piece, dest []byte, offset int64) []piece {
	for len(dest) > 0 {
		p := piece{index: offset / f.blockSize(), offset: int(offset % f.blockSize())}
		p.Block = f.block(p.index)
		p.dest = dest[:min(len(dest), p.Length-p.offset)]
		pieces = append(pieces, p)
		dest, offset = dest[len(p.dest):], offset+int64(len(p.dest))
	}
	return pieces
}

// read returns how many of the bytes came from the source.
func (f *File) read(ctx context.Context, r *reading, offset, n int64) (fresh int64, err error) {
	c := f.cache
	if err := c.locate(ctx, f, r.pieces, n <= frameReadLimit, forReader); err != nil {
		return 0, err
	}
	outcome := blocks.Outcome{Wait: waitFor(r.pieces)}
	observer, observed := ctx.(blocks.Observer)
	if observed {
		observer.Began(offset, n, outcome.Wait)
	}
	var began time.Time
	if outcome.Wait != blocks.NoWait {
		began = c.opts.Clock.Now()
	}
	err = c.fill(ctx, r)
	if errors.Is(err, errFramesUnread) {
		c.leave(r.pieces, false)
		if err = c.locate(ctx, f, r.pieces, false, forReader); err == nil {
			err = c.fill(ctx, r)
		}
	}
	if outcome.Wait >= blocks.Late {
		outcome.Waited = c.opts.Clock.Since(began)
	} else if outcome.Wait == blocks.ForFlash {
		c.flashWait.add(int64(c.opts.Clock.Since(began)))
	}
	for i := 0; err == nil && i < len(r.pieces); i++ {
		c.notePiece(f, &r.pieces[i], &outcome)
	}
	c.leave(r.pieces, err == nil)
	if observed {
		observer.Ended(outcome)
	}
	return outcome.Fresh, err
}

// waitFor returns the worst that a reader of located pieces will wait for.
func waitFor(pieces []piece) (wait blocks.Wait) {
	for i := range pieces {
		switch p := &pieces[i]; {
		case p.missed:
			return blocks.Miss
		case p.load != nil:
			wait = max(wait, p.load.wait())
		case p.content == nil:
			wait = max(wait, blocks.ForFlash)
		}
	}
	return wait
}

// locate finds each piece's block, and starts loads for those not in memory.
// With frames, blocks on flash need none. It takes all or nothing: readers that
// waited for room while holding loads could hold all the room between them.
func (c *Cache) locate(ctx context.Context, f *File, pieces []piece, frames bool, why purpose) error {
	if c.findAll(pieces, frames) {
		return nil
	}
	t, since := &c.inFlight, c.opts.Clock.Now()
	t.mu.Lock()
	defer t.unlock()
	for !c.closed {
		var missing []blockRef
		for i := range pieces {
			// Under mu, a block cannot slip from its load into a tier unseen.
			if p := &pieces[i]; !c.find(p, frames) && c.loads[p.Key] == nil {
				missing, p.missed = append(missing, blockRef{p.index, p.storedSize}), p.storedSize == 0
			}
		}
		if c.join(f, pieces, missing, why) {
			return nil
		}
		for i := range pieces {
			pieces[i].letGo()
		}
		var err error
		why, err = c.awaitRoom(ctx, f, missing, why, since)
		if err != nil {
			return err
		}
	}
	return errClosed
}

func (c *Cache) findAll(pieces []piece, frames bool) bool {
	for i := range pieces {
		if p := &pieces[i]; !c.find(p, frames) || p.found == onFlash && c.inFlight.mayHave(p.Key) {
			return false
		}
	}
	return true
}

// find reports whether a piece can be read without a load.
func (c *Cache) find(p *piece, frames bool) bool {
	p.letGo()
	if p.content = c.ram.get(p.Key); p.content != nil {
		p.found = inRAM
	} else if p.storedSize, _ = c.opts.Flash.Size(p.Key); p.storedSize > 0 && frames {
		p.found = onFlash
	}
	return p.found != nowhere
}

// fill gathers the bytes of located pieces.
func (c *Cache) fill(ctx context.Context, r *reading) (err error) {
	r.slices = r.slices[:0]
	for i := 0; i < len(r.pieces) && err == nil; i++ {
		p := &r.pieces[i]
		if l := p.load; l != nil {
			if err := l.await(ctx, l.ready); err != nil {
				return err
			}
			p.content = l.content.retain()
			if p.found == nowhere {
				p.found = l.origin
			}
		}
		if p.content != nil {
			r.slices, err = p.content.slices(r.slices, p.dest, p.offset)
		} else {
			r.slices, err = append(r.slices, p.dest), c.readFrames(ctx, p)
		}
	}
	return err
}
