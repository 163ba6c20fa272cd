package blockcache

import (
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/budget"
)

const (
	// A link is full only while its speed times the time of a request is under way.
	// That time is taken to be minRequestTime, which a cloud store needs for the largest, or on a far link a few latencies.
	minRequestTime      = 120 * time.Millisecond
	latenciesPerRequest = 3
	// flashRequestTime is the same time for flash.
	flashRequestTime = 25 * time.Millisecond
	// The buffers grow to backlogGain times what piles up behind a straggler. A pile that
	// took all the room for prefetches, which is 80% of the buffers, so more than doubles them.
	backlogGain = 3
)

// memory divides the budget between in-flight buffers, the RAM tier and the rest of the
// process. The rest takes what it takes; the buffers get what keeps the source's
// link full; and the RAM tier has all that is left.
type memory struct {
	*Cache
	measured   time.Time
	health     backing.Health
	fromFlash  int64
	onTheWay   int64 // bytes that the buffers are to hold, lately
	lastLoaded time.Time
	offHeap    int64
}

func (m *memory) divide(health backing.Health) {
	o := &m.opts
	together, lent := o.RAMSize+o.Staging, m.scratch.bytes.Load()+o.Shared.Held()
	if o.Resident != nil {
		promised := o.RAMSize + budget.Allowance + budget.IndexBytes*o.Flash.Stats().Entries
		rest := o.Resident() - m.OffHeap() + lent
		together = min(together, max(promised-rest-o.Budget.Headroom, 4*largestRead(o.BlockSize)))
	}
	m.measure(health)
	m.inFlight.resize(min(max(min(m.onTheWay, o.Budget.InFlight), o.Staging), together), together)

	// Spare memory saves page faults while blocks are loaded, and is given back when none are.
	if o.Clock.Since(m.lastLoaded) > idleFor {
		m.arena.SetLimit(0)
	}
	m.arena.SetLimit(together + lent)
	m.arena.Sweep()
	before := m.offHeap
	m.offHeap = m.OffHeap()
	if o.Grew != nil && m.offHeap > before {
		o.Grew()
	}
}

// measure goes by the speeds since the last call, so the buffers grow until the link, and not memory, sets them.
func (m *memory) measure(health backing.Health) {
	now, fromFlash := m.opts.Clock.Now(), m.Cache.fromFlash.Load()
	seconds := max(now.Sub(m.measured), tidyEvery).Seconds()
	sourceSpeed, flashSpeed := float64(health.Bytes-m.health.Bytes)/seconds, float64(fromFlash-m.fromFlash)/seconds
	link := m.link()
	requestTime := max(minRequestTime, latenciesPerRequest*(link.IdleLatency+link.Queueing))
	covered := int64(sourceSpeed*requestTime.Seconds() + flashSpeed*flashRequestTime.Seconds())
	m.onTheWay = max((m.onTheWay+covered)/2, m.onTheWay*31/32) // one burst is no measure, and one pause even less
	m.onTheWay = max(m.onTheWay, backlogGain*m.inFlight.takeBacklog())
	m.measured, m.health, m.fromFlash = now, health, fromFlash
	if covered > 0 {
		m.lastLoaded = now
	}
}
