package congestion

import "time"

// A Limit is what holds requests back. The values appear in a mount's statistics.
type Limit string

// The limits.
const (
	Nothing     Limit = "nothing"
	Congestion  Limit = "congestion"  // the window, which a rise in latency, a throttle or a timeout has narrowed
	Speed       Limit = "link speed"  // as much is in flight as the link delivers within maxDrainTime
	Throttling  Limit = "throttling"  // the pacer
	Connections Limit = "connections" // the most requests that the budget allows

	// These two are not the controller's. A request meets them before it comes here.
	Bandwidth Limit = "max-bandwidth"
	Memory    Limit = "memory" // for in-flight buffers
)

// Limits are all but Nothing.
var Limits = []Limit{Congestion, Speed, Throttling, Connections, Bandwidth, Memory}

// A Link describes the way to a source at one moment.
type Link struct {
	IdleLatency time.Duration // of a round trip
	Queueing    time.Duration // what the latest round trips took beyond that
	Speed       float64       // bytes a second that it is known to manage; 0 if unknown
	Window      int64         // bytes that may be in flight before background work waits
	Rate        float64       // requests a second that are allowed; 0 for any number

	InFlightBytes    int64
	InFlightRequests int
	Queued           int
	HeldBy           Limit
	Throttles        int64 // replies, since the start

	// So much prefetching is worth having queued or in flight. More would be out of date before its turn.
	PrefetchBytes    int64
	PrefetchRequests int
}

// A Reporter is a source that has a Controller.
type Reporter interface{ Link() Link }

func (s *scheduler) link(now time.Time) Link {
	m, total := &s.meter, s.total()
	l := Link{
		IdleLatency: m.idle, Queueing: m.queueingLately(now), Speed: m.speed(), Window: int64(s.limit()),
		InFlightBytes: total.bytes, InFlightRequests: total.requests, HeldBy: Nothing, Throttles: s.throttleCount,
		PrefetchBytes: int64(m.capacity()), PrefetchRequests: s.maxRequests,
	}
	if s.pacer.active(now) {
		l.Rate, l.HeldBy = s.pacer.rate(now), Throttling
		l.PrefetchRequests = int(min(l.Rate*m.maxDrainTime().Seconds(), float64(s.maxRequests)))
	}
	for c, queue := range s.queues {
		if len(queue) > 0 {
			l.Queued += len(queue)
			l.HeldBy, _ = s.holdsBack(now, class(c))
		}
	}
	return l
}
