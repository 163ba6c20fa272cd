package blockcache

import (
	"container/list"
	"context"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/frame"
)

// A purpose is why a block is loaded.
type purpose uint8

const (
	forReader       purpose = iota
	forProbedReader         // a reader whose file has just answered, while others do not (see stall.go)
	forWarming              // to put it on flash
	forMemory               // to put it in RAM
	forReadAhead            // a prefetch that waits in memory for its reader
	forBulkPrefetch         // a prefetch that leaves memory once it is on flash
)

func (p purpose) isReader() bool { return p <= forProbedReader }

func (p purpose) isPrefetch() bool { return p >= forReadAhead }

// A state is how far a load has come. The block can be read while it is storing, parked or done.
//
//	loading ──> storing ──> done
//	   │          ↓  ↑
//	   ↓        parked
//	failed
type state uint8

const (
	loading state = iota // from flash, the shared tier or the source
	storing              // it is being compressed and offered to the tiers
	parked               // a prefetch for which a tier had no free room; its first reader has it offered again
	done                 // the tiers have taken it or turned it down
	failed
)

// A load is one block on its way into memory, shared by all who want it. It is
// also the block's place there until it has been read and stored.
type load struct {
	frame.Block
	blockRef
	file    *File
	purpose purpose
	awaited chan struct{} // shared by the loads of one request; closed, under inFlight.mu, once a reader waits for one

	ready      chan struct{} // closed on leaving the state loading, once the next four are set
	content    *content      // the load holds a reference; replaced under inFlight.mu when it is parked
	origin     tier
	err        error
	readBefore bool // lately, by any reader

	// deferred says that the block is still to be queued for compression with the
	// mount's codec. Only the goroutine that is storing the block uses it.
	deferred bool

	// Guarded by inFlight.mu.
	state       state
	stored      chan struct{} // closed on leaving the state storing, or on failing
	keptIn      tierSet
	claims      int // how often anyone but the prefetcher has asked for it
	holds       int // by the goroutine that loads or stores it, and by readers that wait for it
	unread      int // bytes
	charge      int64
	encodedSize int // 0 until it is known
	untraced    int // uses before that

	queue   *queue // nil while it is held
	element *list.Element
	since   time.Time // in that queue
}

// A blockRef names a block of a file that is to be loaded.
type blockRef struct {
	index      int64
	storedSize int // on flash; 0 if it is not there
}

// wait says what a reader of the block would now wait for.
func (l *load) wait() blocks.Wait {
	switch {
	case isClosed(l.ready):
		return blocks.NoWait
	case l.storedSize > 0:
		return blocks.ForFlash
	}
	return blocks.Late
}

// await waits for one of the load's channels, and returns why it failed if it did.
func (l *load) await(ctx context.Context, stage <-chan struct{}) error {
	if err := await(ctx, stage); err != nil {
		return err
	}
	return l.err
}

func await(ctx context.Context, done <-chan struct{}) error {
	if isClosed(done) {
		return nil // without asking for ctx.Done, which may start a watcher
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// join starts loads for the missing blocks, and gives each piece that is not in
// RAM a hold on its block's load. It does nothing if there is no room for
// them all. The caller holds inFlight.mu.
func (c *Cache) join(file *File, pieces []piece, missing []blockRef, why purpose) bool {
	t := &c.inFlight
	for i := range pieces { // first, or making room could drop these loads
		if p := &pieces[i]; p.found != inRAM && c.loads[p.Key] != nil {
			p.load = t.hold(c.loads[p.Key])
		}
	}
	if !c.hasRoom(file, missing, why) {
		for i := range pieces {
			if p := &pieces[i]; p.load != nil {
				t.putBack(p.load) // not release, or waiting readers would wake each other for ever
				p.load = nil
			}
		}
		return false
	}
	c.launch(file, missing, why)

	var unparked []offer
	for i := range pieces {
		p := &pieces[i]
		if p.found == nowhere && p.load == nil {
			p.load = t.hold(c.loads[p.Key])
		}
		l := p.load
		if l == nil {
			continue
		}
		l.claims++
		if l.keptIn != 0 {
			p.found = onFlash // unless this is its first use, which notePiece finds out
		}
		// A prefetch has no share of the link, so warm must not queue as one.
		urgent := why.isReader() || why == forWarming && l.purpose.isPrefetch()
		if urgent && !isClosed(l.awaited) {
			close(l.awaited)
		}
		if l.state == parked {
			l.state, l.stored = storing, make(chan struct{})
			unparked = append(unparked, offer{load: t.hold(l), encoded: l.content.retain(), taken: l.keptIn})
		}
	}
	if len(unparked) > 0 {
		c.goroutines.Go(func() { c.offer(unparked) })
	}
	return true
}

// leave ends the holds on the pieces' loads.
func (c *Cache) leave(pieces []piece, read bool) {
	locked := false
	for i := range pieces {
		p := &pieces[i]
		if p.load == nil {
			continue
		}
		if !locked {
			c.inFlight.mu.Lock()
			locked = true
		}
		if read {
			p.load.unread -= len(p.dest)
		}
		c.inFlight.release(p.load)
		p.load = nil
	}
	if locked {
		c.inFlight.unlock()
	}
}
