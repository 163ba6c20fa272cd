package blockcache

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

const (
	flightOverhead = 1 << 10
	// minCharge also pays for the goroutine and the connection behind a tiny block.
	minCharge = 16 << 10
	// A block read ahead is spared for unreadFor; after that it stays until its
	// room is wanted, or for idleFor.
	unreadFor = 2 * time.Second
	idleFor   = 30 * time.Second
)

var errClosed = errors.New("the cache is closed")

// A purpose is why a block is loaded.
type purpose uint8

const (
	forReader purpose = iota
	forReadAhead
	forPromotion // to RAM
	forWarming
)

// A flight is one load of one block, and the block's place in memory until it
// has been read and kept.
type flight struct {
	frame.Block
	file    *File
	index   int64
	purpose purpose

	ready   chan struct{} // closed once the next three are set
	content *content      // the flight holds a reference
	origin  tier
	err     error

	settled chan struct{} // closed once the tiers have had their offer, or the load has failed

	// Guarded by staging.mu.
	charge     int64
	holds      int  // by its loader or keeper, and by readers waiting for it
	unread     int  // bytes
	kept       bool // a tier has it
	evicted    bool // the user wants it in no tier
	storedSize int  // 0 until it has been packed
	untraced   int  // uses before that
	queue      *queue
	element    *list.Element
	since      time.Time
}

// A queue holds flights that nobody holds, the oldest first.
type queue struct {
	list.List
	bytes int64
}

func (q *queue) oldest() *flight {
	if q.Len() == 0 {
		return nil
	}
	return q.Front().Value.(*flight)
}

// staging is the table of flights and their budget.
type staging struct {
	// Each kind of load leaves room for the more urgent kinds: a stalled source
	// cannot hold up reads from flash, nor read-ahead a reader.
	budget, remoteLimit, aheadLimit int64

	mu           sync.Mutex
	loan         int64 // from the RAM tier, on top of each limit
	flights      map[policy.Key]*flight
	used         int64
	unread, idle queue
	freed        chan struct{} // non-nil while someone waits for room
	closed       bool
}

func (s *staging) init(budget int64, blockSize int) {
	step := max(4<<20, 3*int64(blockSize)) // room for any one read
	s.budget = max(budget, 4*step)
	s.remoteLimit, s.aheadLimit = s.budget-step, s.budget-2*step
	s.flights = map[policy.Key]*flight{}
}

func (s *staging) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.wake()
}

// clear drops the flights that nobody holds.
func (s *staging) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range []*queue{&s.idle, &s.unread} {
		for q.Len() > 0 {
			s.drop(q.oldest())
		}
	}
}

// roomAhead is what read-ahead may still take.
func (s *staging) roomAhead() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.aheadLimit + s.loan - s.used + s.idle.bytes
}

// borrow sets the loan, and returns how much of the RAM tier's memory staging may now occupy.
func (s *staging) borrow(loan int64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Flights stuck on the source keep what they borrowed, or they would fill the room kept for flash.
	s.loan = max(loan, min(s.loan, s.used-s.idle.bytes-s.remoteLimit))
	for s.used > s.budget+s.loan && s.idle.Len() > 0 {
		s.drop(s.idle.oldest())
	}
	return max(s.loan, s.used-s.budget)
}

// age lets go of blocks whose reader has not come.
func (s *staging) age() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := s.unread.oldest(); f != nil && time.Since(f.since) > unreadFor; f = s.unread.oldest() {
		s.enqueue(f, &s.idle)
	}
	for f := s.idle.oldest(); f != nil && time.Since(f.since) > idleFor; f = s.idle.oldest() {
		s.drop(f)
	}
	s.wake()
}

// The methods below are called with mu held.

// makeRoom drops flights until need more bytes fit under limit, if that can be
// done. Only a reader may displace what was read ahead.
func (s *staging) makeRoom(need, limit int64, p purpose) bool {
	if need == 0 {
		return true
	}
	limit += s.loan
	busy := s.used - s.idle.bytes
	if p == forReader {
		busy -= s.unread.bytes
	}
	if busy > 0 && busy+need > limit {
		return false
	}
	for s.used+need > limit && s.idle.Len() > 0 {
		s.drop(s.idle.oldest())
	}
	for s.used+need > limit && s.unread.Len() > 0 {
		s.drop(s.unread.Back().Value.(*flight)) // the newest is the furthest from its reader
	}
	return true
}

// awaitRoom lets go of mu until there may be more room.
func (s *staging) awaitRoom(ctx context.Context) error {
	if s.freed == nil {
		s.freed = make(chan struct{})
	}
	freed := s.freed
	s.mu.Unlock()
	defer s.mu.Lock()
	return await(ctx, freed)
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

func (s *staging) wake() {
	if s.freed != nil {
		close(s.freed)
		s.freed = nil
	}
}

// add starts a flight, with one hold for its loader.
func (s *staging) add(file *File, index, charge int64, p purpose) *flight {
	f := &flight{
		Block: file.block(index), file: file, index: index, purpose: p, charge: charge, holds: 1,
		ready: make(chan struct{}), settled: make(chan struct{}),
	}
	if p == forReader || p == forReadAhead {
		f.unread = f.Length
	}
	s.flights[f.Key] = f
	s.used += charge
	return f
}

func (s *staging) hold(f *flight) {
	f.holds++
	s.enqueue(f, nil)
}

// release ends a hold, and wakes those who wait for room.
func (s *staging) release(f *flight) {
	if s.putBack(f); f.holds == 0 {
		s.wake()
	}
}

// putBack ends a hold. After the last, the flight stays only while it may be of use.
func (s *staging) putBack(f *flight) {
	if f.holds--; f.holds > 0 {
		return
	}
	switch {
	case s.flights[f.Key] != f, f.unread <= 0 && f.kept:
		s.drop(f)
	case f.unread > 0 && f.purpose == forReadAhead:
		s.enqueue(f, &s.unread)
	default:
		s.enqueue(f, &s.idle)
	}
}

// enqueue moves a flight to the back of q, or with nil out of its queue.
func (s *staging) enqueue(f *flight, q *queue) {
	if f.queue != nil {
		f.queue.Remove(f.element)
		f.queue.bytes -= f.charge
	}
	if f.queue = q; q != nil {
		f.element, f.since = q.PushBack(f), time.Now()
		q.bytes += f.charge
	}
}

// hide keeps new readers from finding a flight.
func (s *staging) hide(f *flight) {
	if s.flights[f.Key] == f {
		delete(s.flights, f.Key)
	}
}

// drop ends a flight that nobody holds.
func (s *staging) drop(f *flight) {
	s.enqueue(f, nil)
	s.hide(f)
	s.used -= f.charge
	if f.content != nil {
		f.content.release()
	}
}
