package guard

import (
	"slices"
	"time"
)

const (
	// Hedged requests are paid for from a token bucket. Each request adds
	// creditPerRequest to it, and each hedge takes 1. A prefetch may not take the
	// last readersReserve, which are kept for requests that a reader waits for.
	creditPerRequest = 0.04
	firstCredit      = 8
	maxCredit        = 16
	readersReserve   = 4
	// A prefetch is hedged only when it is this many times as late as a reader's request would have to be.
	prefetchLateness = 2

	// If more than this share of recent requests are late, the whole store is slow,
	// and hedging would only add to its load.
	maxLateShare = 0.2

	// A quantile of fewer samples than this counts as unknown.
	minSamples = 8
	// A shorter body arrives in a burst, which says nothing about its speed.
	minTimedBody = 128 << 10
	// The check for stragglers runs at intervals from half of this to ten times it.
	minDelay = 10 * time.Millisecond
	// No reply is late before this long. On a nearby store, a shorter delay is as
	// likely to come from scheduling on either machine.
	minLongWait = 40 * time.Millisecond
)

// A Kind groups requests that take about as long as each other.
type Kind int

const (
	// Short is a request that the store answers without much work.
	Short Kind = iota
	// FullPage asks for as many names as the store will list.
	FullPage
	// Inherited goes on reading the open body of a hedged request that has won.
	// It has no wait for a reply to measure.
	Inherited
)

// samples are the latest values of one measure.
type samples struct {
	ring   [128]float64
	count  int
	sorted []float64 // empty while out of date
}

func (s *samples) add(v float64) {
	s.ring[s.count%len(s.ring)] = v
	s.count++
	s.sorted = s.sorted[:0]
}

// quantile is 0 until there are enough samples.
func (s *samples) quantile(q float64) float64 {
	if s.count < minSamples {
		return 0
	}
	if len(s.sorted) == 0 {
		s.sorted = append(s.sorted, s.ring[:min(s.count, len(s.ring))]...)
		slices.Sort(s.sorted)
	}
	return s.sorted[int(q*float64(len(s.sorted)-1))]
}

// A progress is how far one request has come.
type progress struct {
	kind    Kind
	inBody  bool          // the body has begun to arrive
	awaited bool          // a reader waits for it, so it is no mere prefetch
	wait    time.Duration // until the body began
	elapsed time.Duration // since it was sent, or since its body began
	still   time.Duration // since anything last arrived

	received, length int64 // of the body
}

// A hedgePolicy tracks the source's usual latency and throughput, and decides which
// requests are stragglers and whether a hedge is affordable. It has no lock or clock.
type hedgePolicy struct {
	waits  [Inherited]samples // nanoseconds until a reply
	speeds samples            // bytes a nanosecond

	credit    float64       // the token bucket
	lateShare float64       // a moving average over requests
	lag       time.Duration // how late this process's own timers have lately fired
}

func (p *hedgePolicy) usualWait() time.Duration { return time.Duration(p.waits[Short].quantile(0.5)) }

// longWait is the wait for a reply that is well beyond the usual spread, or 0 if that is unknown.
func (p *hedgePolicy) longWait(kind Kind) time.Duration {
	waits := &p.waits[kind]
	median := waits.quantile(0.5)
	switch {
	case waits.count >= minSamples:
		return time.Duration(max(2*median, 1.5*waits.quantile(0.9), float64(minLongWait)))
	case kind == FullPage:
		return 5 * p.longWait(Short)
	default:
		return 0
	}
}

// lateness is the time that a request has taken, over the most that it should
// have. From 1 on, a hedged request would probably finish first.
func (p *hedgePolicy) lateness(s progress) float64 {
	long := float64(p.longWait(Short))
	if s.kind == FullPage {
		long = float64(p.longWait(FullPage))
	}
	if long == 0 {
		return 0
	}
	// When this process is starved of CPU, a reply may have arrived and be unread.
	elapsed, still := float64(s.elapsed-2*p.lag), float64(s.still-2*p.lag)
	if !s.inBody {
		return elapsed / long
	}
	speed := p.speeds.quantile(0.25)
	if s.awaited { // few requests share the link while a reader is blocked, so expect a fast one
		speed = p.speeds.quantile(0.75)
	}
	if speed == 0 {
		return still / (2 * long)
	}
	received, left := float64(max(s.received, 1)), float64(s.length-s.received)
	// Hedge only if the rest, at the speed so far, takes well longer than a new request for it.
	anew := float64(p.usualWait()) + left/speed
	if max(left*elapsed/received, still) < 1.5*anew {
		return 0
	}
	return max(elapsed/(long/2+3*received/speed), still/(2*long))
}

// overdue is how long a hedged request gets to overtake the original, before it is hedged itself.
func (p *hedgePolicy) overdue(s progress) time.Duration {
	wait := p.longWait(Short)
	if s.kind == FullPage {
		wait = p.longWait(FullPage)
	}
	if speed := p.speeds.quantile(0.5); speed > 0 {
		wait += time.Duration(float64(s.length-s.received) / speed / 2)
	}
	return 2 * (wait + p.lag)
}

// learn takes the samples from a request that has ended.
func (p *hedgePolicy) learn(s progress) {
	if !s.inBody {
		s.wait = s.elapsed
	}
	if s.kind != Inherited {
		p.waits[s.kind].add(float64(s.wait))
	}
	if s.received >= minTimedBody {
		p.speeds.add(float64(s.received) / float64(max(s.elapsed, 1)))
	}
}

// note counts a request as on time or late, and adds its credit. Each is counted once.
func (p *hedgePolicy) note(late bool) {
	p.credit = min(p.credit+creditPerRequest, maxCredit)
	p.lateShare -= p.lateShare / 32
	if late {
		p.lateShare += 1.0 / 32
	}
}

// spend reports whether a straggler may be hedged, and if so takes the credit for it.
func (p *hedgePolicy) spend(lateness float64, awaited bool) bool {
	needed, reserve := 1.0, 0.0
	if !awaited {
		needed, reserve = prefetchLateness, readersReserve
	}
	if lateness < needed || p.credit < reserve+1 || p.lateShare > maxLateShare {
		return false
	}
	p.credit--
	return true
}
