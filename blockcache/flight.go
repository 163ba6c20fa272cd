package blockcache

import (
	"container/list"
	"context"
	"time"

	"github.com/emberfs/emberfs/internal/frame"
)

// A purpose is why a block is loaded.
type purpose uint8

const (
	forReader  purpose = iota
	forWarming         // to flash
	forMemory          // from flash for RAM, or at a caller's word
	forSoon            // a guess that waits in memory for its reader
	forLater           // a guess that need not, once it is on flash
)

func (p purpose) isGuess() bool { return p >= forSoon }

// A flight is one load of one block, and the block's place in memory until it
// has been read and kept.
type flight struct {
	frame.Block
	load
	file    *File
	purpose purpose
	awaited chan struct{} // of all that are loaded together; closed, under staging.mu, once a reader waits for one

	ready   chan struct{} // closed once the next three are set
	content *content      // the flight holds a reference; replaced under staging.mu while nobody wants it
	origin  tier
	err     error

	// These belong to the goroutine that keeps the block, and pass on with settled.
	form       *content // in which the tiers are to hold it; held
	draft      draftKind
	askedFlash bool
	onFlash    bool
	inRAM      bool

	// Guarded by staging.mu.
	settled  chan struct{} // closed once the tiers have had their offer or are owed it, or the load has failed
	number   int64         // in the order of launching
	charge   int64
	holds    int  // by its loader or keeper, and by readers waiting for it
	unread   int  // bytes
	wanted   bool // it is no guess, or no longer
	owed     bool // a tier without free room gets its offer once the block is wanted
	kept     bool // a tier has it
	evicted  bool // the user wants it in no tier
	formSize int  // 0 until it has been packed
	untraced int  // uses before that
	queue    *queue
	element  *list.Element
	since    time.Time
}

// await waits for one of the flight's channels, and returns why the load failed if it did.
func (f *flight) await(ctx context.Context, stage <-chan struct{}) error {
	if err := await(ctx, stage); err != nil {
		return err
	}
	return f.err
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

// board gives a flight to each piece that is not in RAM and has one or needs
// one. It does nothing if there is no room for the loads. The caller holds staging.mu.
func (c *Cache) board(file *File, pieces []piece, loads []load, why purpose) bool {
	s := &c.staging
	for i := range pieces { // or making room could drop them
		if p := &pieces[i]; p.found != inRAM && s.flights[p.Key] != nil {
			p.flight = s.hold(s.flights[p.Key])
		}
	}
	if !c.hasRoom(file, loads, why) {
		for i := range pieces {
			if p := &pieces[i]; p.flight != nil {
				s.putBack(p.flight) // not release, or waiting readers would wake each other for ever
				p.flight = nil
			}
		}
		return false
	}
	c.launch(file, loads, why)

	var owed []*flight
	for i := range pieces {
		p := &pieces[i]
		if p.found == nowhere && p.flight == nil {
			p.flight = s.hold(s.flights[p.Key])
		}
		f := p.flight
		if f == nil {
			continue
		}
		f.file.lastWanted = f.number
		if f.wanted = true; f.kept {
			p.found = onFlash // unless this is its first use, which uses knows
		}
		if why == forReader && !isClosed(f.awaited) {
			close(f.awaited)
		}
		if f.owed {
			f.owed, f.settled, f.form = false, make(chan struct{}), f.content.retain()
			owed = append(owed, s.hold(f))
		}
	}
	if len(owed) > 0 {
		c.goroutines.Go(func() { c.offer(owed) })
	}
	return true
}

// leave ends the holds on the pieces' flights.
func (c *Cache) leave(pieces []piece, read bool) {
	locked := false
	for i := range pieces {
		p := &pieces[i]
		if p.flight == nil {
			continue
		}
		if !locked {
			c.staging.mu.Lock()
			locked = true
		}
		if read {
			p.flight.unread -= len(p.dest)
		}
		c.staging.release(p.flight)
		p.flight = nil
	}
	if locked {
		c.staging.unlock()
	}
}
