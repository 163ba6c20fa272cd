package blockcache

import (
	"context"
	"errors"
	"sync"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
)

// partialLimit is the size under which a read takes only its own frames from flash.
const partialLimit = 64 << 10

// partialBuffers hold the frames that such a read lies in.
var (
	partialSpan    = frame.RawSize(partialLimit + 2*frame.Size)
	partialBuffers = sync.Pool{New: func() any { return new(disk.Buffer(partialSpan)) }}
)

var errPartialFailed = errors.New("the frames could not be read from flash")

// A Reply is the result of a Read. Its slices point into cached blocks and into
// the Read's dest, and are valid until Release.
type Reply struct {
	Slices [][]byte
	Size   int
	held   []*content
}

// Release lets the cache reuse the reply's memory.
func (r *Reply) Release() {
	for _, c := range r.held {
		c.release()
	}
	r.Slices, r.held = nil, nil
}

// A piece is the part of a read that lies in one block. Once located it has a
// content, a flight, or neither if its frames are to be read from flash.
type piece struct {
	frame.Block
	index  int64
	offset int // in the block
	dest   []byte

	found      tier
	content    *content // held
	flight     *flight  // held
	storedSize int      // on flash
}

// Read returns the len(dest) bytes at offset, or fewer only at the end of the
// file. Cancelling ctx ends this reader's wait, but no fetch.
func (f *File) Read(ctx context.Context, dest []byte, offset int64) (Reply, error) {
	if offset >= f.size || len(dest) == 0 {
		return Reply{}, nil
	}
	dest = dest[:min(int64(len(dest)), f.size-offset)]
	s, sequential := f.follow(offset, int64(len(dest)))
	reply, err := f.read(ctx, dest, offset, s, sequential || len(dest) >= partialLimit)
	if errors.Is(err, errPartialFailed) {
		reply, err = f.read(ctx, dest, offset, s, true)
	}
	f.cache.reads.Add(1)
	if err == nil {
		f.delivered(s, int64(len(dest)))
	} else if !errors.Is(err, context.Canceled) {
		f.cache.failures.Add(1)
	}
	return reply, err
}

func (f *File) read(ctx context.Context, dest []byte, offset int64, s *stream, wholeBlocks bool) (reply Reply, err error) {
	c, pieces := f.cache, f.split(dest, offset)
	if err := c.locate(ctx, f, pieces, wholeBlocks, forReader); err != nil {
		return Reply{}, err
	}
	f.readAhead(s)
	reply.Size = len(dest)
	for i := 0; i < len(pieces) && err == nil; i++ {
		reply.Slices, err = c.fill(ctx, &pieces[i], reply.Slices)
	}
	for i := range pieces {
		if p := &pieces[i]; p.content != nil {
			reply.held = append(reply.held, p.content)
		}
		if err == nil {
			c.noteRead(f, &pieces[i])
		}
	}
	c.leave(pieces, err == nil)
	if err != nil {
		reply.Release()
		return Reply{}, err
	}
	return reply, nil
}

func (f *File) split(dest []byte, offset int64) []piece {
	pieces := make([]piece, 0, f.blocksIn(offset+int64(len(dest)))-offset/f.blockSize())
	for len(dest) > 0 {
		p := piece{index: offset / f.blockSize(), offset: int(offset % f.blockSize())}
		p.Block = f.block(p.index)
		p.dest = dest[:min(len(dest), p.Length-p.offset)]
		pieces = append(pieces, p)
		dest, offset = dest[len(p.dest):], offset+int64(len(p.dest))
	}
	return pieces
}

// locate finds each piece's block, and starts flights for those not in memory.
// It takes all or nothing: readers that waited for room while holding flights
// could hold the whole budget between them.
func (c *Cache) locate(ctx context.Context, f *File, pieces []piece, wholeBlocks bool, why purpose) error {
	s := &c.staging
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.closed {
		var loads []load
		for i := range pieces {
			if l, needed := c.find(&pieces[i], wholeBlocks); needed {
				loads = append(loads, l)
			}
		}
		if c.launch(f, loads, why) {
			for i := range pieces {
				if p := &pieces[i]; p.flight == nil && p.found == nowhere {
					p.flight = s.flights[p.Key]
					s.hold(p.flight)
				}
			}
			return nil
		}
		for i := range pieces {
			p := &pieces[i]
			if p.content != nil {
				p.content.release()
			}
			if p.flight != nil {
				s.putBack(p.flight) // not release, or waiting readers would wake each other for ever
			}
			p.content, p.flight, p.found = nil, nil, nowhere
		}
		if err := s.awaitRoom(ctx); err != nil {
			return err
		}
	}
	return errClosed
}

// find looks for a piece's block tier by tier, and says whether it has to be
// loaded. The caller holds staging.mu, so a block cannot slip from its flight
// into a tier unseen.
func (c *Cache) find(p *piece, wholeBlock bool) (l load, needed bool) {
	if p.flight = c.staging.flights[p.Key]; p.flight != nil {
		c.staging.hold(p.flight)
		return l, false
	}
	if p.content = c.ram.get(p.Key); p.content != nil {
		p.found = inRAM
		return l, false
	}
	p.storedSize, _ = c.opts.Flash.Size(p.Key)
	if p.storedSize > 0 && !wholeBlock && 2*len(p.dest) < p.Length {
		p.found = onFlash
		return l, false
	}
	return load{p.index, p.storedSize}, true
}

// fill appends a located piece's bytes to out.
func (c *Cache) fill(ctx context.Context, p *piece, out [][]byte) ([][]byte, error) {
	if f := p.flight; f != nil {
		if err := await(ctx, f.ready); err != nil {
			return out, err
		}
		if f.err != nil {
			return out, f.err
		}
		f.content.retain()
		p.content, p.found = f.content, f.origin
	}
	if p.content != nil {
		return p.content.slices(out, p.dest, p.offset)
	}
	return append(out, p.dest), c.readFrames(p)
}

// readFrames fills a piece from flash without loading the rest of its block.
func (c *Cache) readFrames(p *piece) error {
	c.partials <- struct{}{}
	defer func() { <-c.partials }()
	buf := partialBuffers.Get().(*[]byte)
	err := p.Copy(p.dest, p.offset, p.storedSize, func(offset, n int) ([]byte, error) {
		if n > partialSpan {
			return nil, frame.ErrDamaged
		}
		return c.opts.Flash.Read(p.Key, offset, n, *buf)
	})
	if errors.Is(err, frame.ErrDamaged) {
		c.opts.Flash.Damaged(p.Key)
	}
	if err != nil {
		return errPartialFailed
	}
	partialBuffers.Put(buf) // not after an error, when a stuck read may still write to it
	return nil
}

// leave ends the holds on the pieces' flights.
func (c *Cache) leave(pieces []piece, read bool) {
	c.staging.mu.Lock()
	defer c.staging.mu.Unlock()
	for i := range pieces {
		if f := pieces[i].flight; f != nil {
			if read {
				f.unread -= len(pieces[i].dest)
			}
			c.staging.release(f)
		}
	}
}
