package blockcache

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

const (
	loadOverhead = 1 << 10
	// minCharge also pays for the goroutine and the connection behind a tiny block.
	minCharge = 16 << 10

	// A prefetched block that nobody has read is protected from other prefetches
	// for this long, unless the prefetcher abandons it sooner.
	protectedFor = time.Minute
	// If flash has the block, losing it costs only a read from there, so it is
	// protected just long enough for a fast reader to get through its window.
	protectedOnFlashFor = 250 * time.Millisecond
	// An unprotected block stays until its room is wanted, or for this long.
	idleFor = 30 * time.Second
)

var errClosed = errors.New("the cache is closed")

// largestRead is room for the blocks of any one of the kernel's reads, which is at
// most 1 MiB, and so lies in two blocks of that size or more.
func largestRead(blockSize int) int64 { return max(4<<20, 2*charge(blockSize)) }

// A queue has loads that nobody holds, the oldest first.
type queue struct {
	list.List
	bytes int64
}

func (q *queue) oldest() *load {
	if q.Len() == 0 {
		return nil
	}
	return q.Front().Value.(*load)
}

// inFlight bounds the memory of the loads of all sources, and guards each Cache's table of them.
type inFlight struct {
	opts *Options
	ram  *ramTier

	// For callers that do not take mu.
	present       []atomic.Int32 // loads, counted by the hash of their keys
	prefetchLimit atomic.Int64   // the bytes that prefetches may take in all
	prefetchRoom  atomic.Int64   // the part of that which is still to be had
	sources       atomic.Int32   // Caches that share the room

	mu              sync.Mutex // let go with unlock
	used, limit     int64
	withRAM         int64 // the memory of the loads and the RAM tier
	reserved        int64 // the part of that which the RAM tier stays out of; at least used
	warming         int64 // the part of used that is for warm and pin
	pending         int64 // the part of used that waits for a source
	protected, idle queue
	backlog         int64         // see takeBacklog
	freed           chan struct{} // non-nil while someone waits for room
}

func (t *inFlight) init(o *Options, ram *ramTier) {
	t.mu.Lock()
	defer t.unlock()
	t.opts, t.ram = o, ram
	t.present = make([]atomic.Int32, 4*max(o.Budget.InFlight, o.Staging)/int64(o.BlockSize)+16<<10)
	t.limit, t.reserved, t.withRAM = o.Staging, o.Staging, o.Staging+o.RAMSize
}

func (t *inFlight) unlock() {
	limit := t.limitFor(forReadAhead, true)
	t.prefetchLimit.Store(limit)
	t.prefetchRoom.Store(limit - t.used + t.idle.bytes)
	t.mu.Unlock()
}

func (t *inFlight) presence(key policy.Key) *atomic.Int32 {
	return &t.present[digest.Spread(key)>>32*uint64(len(t.present))>>32]
}

// mayHave is false only of a block that has no load. It takes no lock.
func (t *inFlight) mayHave(key policy.Key) bool { return t.presence(key).Load() > 0 }

// find reports whether a block has a load, and if so whether it has arrived.
func (t *inFlight) find(c *Cache, key policy.Key) (found, arrived bool) {
	if !t.mayHave(key) {
		return false, false
	}
	t.mu.Lock()
	defer t.unlock()
	l := c.loads[key]
	return l != nil, l != nil && l.state != loading
}

func (t *inFlight) close(c *Cache) {
	t.mu.Lock()
	defer t.unlock()
	c.closed = true
	t.wake()
}

// clear drops those of a Cache's loads that nobody holds.
func (t *inFlight) clear(c *Cache) {
	t.mu.Lock()
	defer t.unlock()
	for _, l := range c.loads {
		if l.holds == 0 {
			t.drop(l)
		}
	}
}

// age lets go of blocks whose reader has not come.
func (t *inFlight) age() {
	t.mu.Lock()
	defer t.unlock()
	now := t.opts.Clock.Now()
	for e := t.protected.Front(); e != nil; {
		l := e.Value.(*load)
		e = e.Next()
		if age := now.Sub(l.since); age > protectedFor || l.keptIn != 0 && age > protectedOnFlashFor {
			t.enqueue(l, &t.idle)
		}
	}
	for l := t.idle.oldest(); l != nil && now.Sub(l.since) > idleFor; l = t.idle.oldest() {
		t.drop(l)
	}
	t.wake()
}

// abandon ends a prefetched block's protection, now or when it arrives.
func (t *inFlight) abandon(c *Cache, key policy.Key) {
	t.mu.Lock()
	defer t.unlock()
	if l := c.loads[key]; l != nil && l.purpose.isPrefetch() {
		l.unread = 0
		if l.queue == &t.protected {
			t.enqueue(l, &t.idle)
		}
	}
}

// takeBacklog returns the most bytes that have piled up unread, since the last
// call, while a reader waited for a prefetched block. That is head-of-line
// blocking: they take up room, and do nothing to keep the link full.
func (t *inFlight) takeBacklog() (bytes int64) {
	t.mu.Lock()
	defer t.unlock()
	bytes, t.backlog = t.backlog, 0
	return bytes
}

// resize sets the limit, and the memory that the loads and the RAM tier have together.
func (t *inFlight) resize(limit, withRAM int64) {
	t.mu.Lock()
	defer t.unlock()
	// Loads stuck on the source keep their room, or they would fill what is kept for flash.
	busy := t.used - t.idle.bytes
	t.limit = max(limit, min(t.limit, busy+max(busy/4, 2*largestRead(t.opts.BlockSize))))
	for t.used > t.limit && t.idle.Len() > 0 {
		t.drop(t.idle.oldest())
	}
	t.withRAM = withRAM
	t.reserve(max(t.used, min(t.reserved, t.limit), min(t.opts.Staging, t.limit)))
}

// The methods below are called with mu held.

// reserve has the RAM tier leave so many bytes to the loads.
func (t *inFlight) reserve(bytes int64) {
	t.reserved = bytes
	t.ram.resize(min(max(t.withRAM-bytes, 0), t.opts.RAMSize))
}

// step is the room that each kind of load leaves to the next more urgent one.
func (t *inFlight) step() int64 { return max(largestRead(t.opts.BlockSize), t.limit/10) }

// limitFor leaves room for the more urgent kinds of load: a stalled source cannot
// hold up reads from flash, stalled files those that answer, nor prefetches a reader.
// The first step that warming takes comes on top, so busy readers cannot starve it.
func (t *inFlight) limitFor(why purpose, fromSource bool) int64 {
	step := t.step()
	limit := t.limit
	if fromSource && why != forProbedReader {
		// The limit waits for the loads under way (see resize), so new ones must not keep it up when memory is short.
		limit = min(limit, t.withRAM)
	}
	limit += min(t.warming, step)
	switch {
	case why == forBulkPrefetch || why == forWarming:
		return limit - 3*step
	case !why.isReader():
		return limit - 2*step
	case !fromSource:
		return limit
	case why == forProbedReader:
		return limit - step/2
	}
	return limit - step
}

// withinShare keeps a source that hangs, or is slow, from taking the room of the
// others. Its pending bytes may not exceed the room that is still free, which
// is the dynamic threshold of a switch's shared buffer (Choudhury and Hahne, 1998).
// So one source gets half of the room, two get a third each, and some is always left.
func (t *inFlight) withinShare(c *Cache, need, limit int64, why purpose) bool {
	if t.sources.Load() == 1 || c.pending == 0 || why == forProbedReader || why == forWarming {
		return true // the last two have a little room of their own
	}
	return c.pending+need <= limit-t.pending-need
}

// makeRoom drops loads until need more bytes fit under limit, if that can be
// done. Only a reader may displace protected blocks.
func (t *inFlight) makeRoom(need, limit int64, why purpose) bool {
	if why == forWarming && (t.warming == 0 || t.warming+need <= t.step()) {
		return true
	}
	busy := t.used - t.idle.bytes
	if why.isReader() {
		busy -= t.protected.bytes
	}
	if busy > 0 && busy+need > limit {
		return false
	}
	for t.used+need > limit && t.idle.Len() > 0 {
		t.drop(t.idle.oldest())
	}
	for t.used+need > limit && t.protected.Len() > 0 {
		t.drop(t.protected.Back().Value.(*load)) // the newest is the furthest from its reader
	}
	return true
}

// awaitRoom lets go of mu until there may be more room.
func (t *inFlight) awaitRoom(ctx context.Context) error {
	if t.freed == nil {
		t.freed = make(chan struct{})
	}
	freed := t.freed
	t.unlock()
	defer t.mu.Lock()
	return await(ctx, freed)
}

func (t *inFlight) wake() {
	if t.freed != nil {
		close(t.freed)
		t.freed = nil
	}
}

// add enters a new load, with one hold for the goroutine that runs it.
func (t *inFlight) add(l *load) {
	l.holds, l.ready, l.stored = 1, make(chan struct{}), make(chan struct{})
	if !l.purpose.isPrefetch() {
		l.claims = 1
	}
	if l.purpose.isReader() || l.purpose.isPrefetch() {
		l.unread = l.Length
	}
	l.file.cache.loads[l.Key] = l
	t.countPending(l, l.charge)
	t.presence(l.Key).Add(1)
	t.account(l, l.charge)
	if t.used > t.reserved {
		t.reserve(t.used + t.used/32)
	}
}

// account counts bytes that a load takes, or gives back.
func (t *inFlight) account(l *load, bytes int64) {
	t.used += bytes
	if l.purpose == forWarming {
		t.warming += bytes
	}
}

// countPending is told the charge of a load as it enters the state loading, and the negative as it leaves.
func (t *inFlight) countPending(l *load, bytes int64) {
	if l.storedSize == 0 {
		t.pending += bytes
		l.file.cache.pending += bytes
	}
}

func (t *inFlight) hold(l *load) *load {
	l.holds++
	t.enqueue(l, nil)
	return l
}

// release ends a hold, and wakes those who wait for room.
func (t *inFlight) release(l *load) {
	t.putBack(l)
	if l.holds == 0 {
		t.wake()
	}
}

// putBack ends a hold. After the last, the load stays only while it may be of use.
func (t *inFlight) putBack(l *load) {
	l.holds--
	switch {
	case l.holds > 0:
	case !t.has(l), l.purpose == forWarming, l.keptIn.has(inRAM), l.unread <= 0 && l.keptIn != 0:
		t.drop(l)
	case l.unread > 0 && (l.purpose == forReadAhead || l.purpose == forBulkPrefetch && l.keptIn == 0):
		t.enqueue(l, &t.protected)
	default:
		t.enqueue(l, &t.idle)
	}
}

// enqueue moves a load to the back of q, or with nil out of its queue.
func (t *inFlight) enqueue(l *load, q *queue) {
	if l.queue != nil {
		l.queue.Remove(l.element)
		l.queue.bytes -= l.charge
	}
	l.queue = q
	if q != nil {
		l.element, l.since = q.PushBack(l), t.opts.Clock.Now()
		q.bytes += l.charge
	}
}

// fail ends the loading goroutine's hold on a load that has no block.
func (t *inFlight) fail(l *load, err error) {
	l.state, l.err = failed, err
	t.countPending(l, -l.charge)
	t.hide(l)
	close(l.ready)
	close(l.stored)
	t.release(l)
}

// has is false of a load that has failed, or whose block has been evicted.
func (t *inFlight) has(l *load) bool { return l.file.cache.loads[l.Key] == l }

// hide keeps new readers from finding a load.
func (t *inFlight) hide(l *load) {
	if t.has(l) {
		delete(l.file.cache.loads, l.Key)
		t.presence(l.Key).Add(-1)
	}
}

// drop ends a load that nobody holds.
func (t *inFlight) drop(l *load) {
	t.enqueue(l, nil)
	t.hide(l)
	t.account(l, -l.charge)
	if l.content != nil {
		l.content.release()
	}
}
