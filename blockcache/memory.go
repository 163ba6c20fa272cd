package blockcache

import (
	"time"

	"github.com/emberfs/emberfs/internal/budget"
)

const (
	// A link is full only while its speed times the time of a request is under way.
	// That time is taken to be minRequestTime, or on a far link a few latencies. A cloud store needs about 100 ms
	// for the largest request. The rest is headroom, so buffers that limit the speed grow at each measurement.
	minRequestTime      = 150 * time.Millisecond
	latenciesPerRequest = 3
	// flashRequestTime is the same time for flash.
	flashRequestTime = 25 * time.Millisecond
	// The buffers grow to backlogGain times what piles up behind a straggler. A pile that
	// took all the room for prefetches, which is 80% of the buffers, so more than doubles them.
	backlogGain = 3
)

// memory divides the budget between in-flight buffers, the RAM tier and the rest of the
// process. The rest takes what it takes; the buffers get what keeps the sources'
// links full; and the RAM tier has all that is left.
type memory struct {
	*common
	measured   time.Time
	fromFlash  int64
	onTheWay   int64 // bytes that the buffers are to hold, lately
	lastLoaded time.Time
	offHeap    int64
}

func (m *memory) divide(caches []*Cache) {
	o := &m.opts
	together, lent := o.RAMSize+o.Staging, m.scratch.bytes.Load()
	for _, c := range caches {
		lent += c.opts.Shared.Held()
	}
	if o.Resident != nil {
		promised := o.RAMSize + budget.Allowance + budget.IndexBytes*o.Flash.Stats().Entries
		rest := o.Resident() - m.arena.Resident() + lent
		together = min(together, max(promised-rest-o.Budget.Headroom, 4*largestRead(o.BlockSize)))
	}
	m.measure(caches)
	wanted := max(m.onTheWay, o.Staging)
	if len(caches) > 1 {
		wanted *= 2 // since one source may take only half; see withinShare
	}
	m.inFlight.resize(min(wanted, max(o.Budget.InFlight, o.Staging), together), together)

	// Spare memory saves page faults while blocks are loaded, and is given back when none are.
	if o.Clock.Since(m.lastLoaded) > idleFor {
		m.arena.SetLimit(0)
	}
	m.arena.SetLimit(together + lent)
	m.arena.Sweep()
	before := m.offHeap
	m.offHeap = m.arena.Resident()
	if o.Grew != nil && m.offHeap > before {
		o.Grew()
	}
}

// measure goes by the speeds since the last call, so the buffers grow until the link, and not memory, sets them.
func (m *memory) measure(caches []*Cache) {
	now, fromFlash := m.opts.Clock.Now(), m.common.fromFlash.Load()
	seconds := max(now.Sub(m.measured), tidyEvery).Seconds()
	covered := int64(float64(fromFlash-m.fromFlash) / seconds * flashRequestTime.Seconds())
	for _, c := range caches {
		received, link := c.opts.Source.Health().Bytes, c.link()
		requestTime := max(minRequestTime, latenciesPerRequest*(link.IdleLatency+link.Queueing))
		covered += int64(float64(received-c.received) / seconds * requestTime.Seconds())
		c.received = received
		c.opts.Scheduler.Received(received)
	}
	m.onTheWay = max(covered, backlogGain*m.inFlight.takeBacklog(), m.onTheWay*31/32) // it rises at once, and halves in about 2 s
	m.measured, m.fromFlash = now, fromFlash
	if covered > 0 {
		m.lastLoaded = now
	}
}
