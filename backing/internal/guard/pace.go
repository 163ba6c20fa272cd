package guard

import (
	"slices"
	"time"
)

const (
	// Each request earns a share of a second request. Guesses leave a reserve to readers.
	creditPerRequest = 0.04
	firstCredit      = 8
	maxCredit        = 16
	readersReserve   = 4
	// A guess must be this many times as late as a request that is awaited.
	guessPatience = 2

	// Beyond this share of late requests, they are no stragglers: everything is slow.
	maxLateShare = 0.2
	// Second requests rest this long after the store has asked for fewer.
	throttleRest = 5 * time.Second

	minSamples = 8
	// A shorter body arrives in a burst, which says nothing about its speed.
	minTimedBody = 128 << 10
	// No second request can save less than this.
	minDelay = 10 * time.Millisecond
	// A shorter wait, on a store close by, is as likely to be a hiccup of either machine.
	minLongWait = 40 * time.Millisecond
)

// A Kind groups requests that take about as long as each other.
type Kind int

const (
	// Short is a request that the store answers without much work.
	Short Kind = iota
	// FullPage asks for as many names as the store will list.
	FullPage
	// Inherited is the open body of a second request that has won.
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

// A standing is how far one request has come.
type standing struct {
	kind    Kind
	inBody  bool
	awaited bool
	wait    time.Duration // until the body began
	elapsed time.Duration // since it was sent, or since its body began
	still   time.Duration // since it last moved

	received, length int64 // of the body
}

// A pace knows how fast the source usually is, and decides which requests are
// stragglers and whether a second request is affordable. It has no lock or clock.
type pace struct {
	waits  [Inherited]samples // nanoseconds until a reply
	speeds samples            // bytes a nanosecond

	credit    float64
	lateShare float64       // a moving average over requests
	lag       time.Duration // how late this process has lately been for its own timers
	restUntil int64
}

func (p *pace) usualWait() time.Duration { return time.Duration(p.waits[Short].quantile(0.5)) }

// longWait is the wait for a reply that is well beyond the usual spread, or 0 if that is unknown.
func (p *pace) longWait(kind Kind) time.Duration {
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

// lateness is 1 or more for a request that a second one would probably beat.
func (p *pace) lateness(s standing) float64 {
	long := float64(p.longWait(Short))
	if s.kind == FullPage {
		long = float64(p.longWait(FullPage))
	}
	if long == 0 {
		return 0
	}
	// While the processors are short, a reply may be here already and unread.
	elapsed, still := float64(s.elapsed-2*p.lag), float64(s.still-2*p.lag)
	if !s.inBody {
		return elapsed / long
	}
	speed := p.speeds.quantile(0.25)
	if s.awaited { // while a reader waits, a new request has less company than most
		speed = p.speeds.quantile(0.75)
	}
	if speed == 0 {
		return still / (2 * long)
	}
	received, left := float64(max(s.received, 1)), float64(s.length-s.received)
	anew := float64(p.usualWait()) + left/speed
	if max(left*elapsed/received, still) < 1.5*anew {
		return 0
	}
	return max(elapsed/(long/2+3*received/speed), still/(2*long))
}

// overdue is how long it should take at most until a second request has overtaken the first.
func (p *pace) overdue(s standing) time.Duration {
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
func (p *pace) learn(s standing) {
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

// note counts a request as on time, or as late. Each is counted once.
func (p *pace) note(late bool) {
	p.credit = min(p.credit+creditPerRequest, maxCredit)
	p.lateShare -= p.lateShare / 32
	if late {
		p.lateShare += 1.0 / 32
	}
}

// spend reports whether a straggler gets a second request, and pays for it.
func (p *pace) spend(now int64, lateness float64, awaited bool) bool {
	needed, reserve := 1.0, 0.0
	if !awaited {
		needed, reserve = guessPatience, readersReserve
	}
	if lateness < needed || p.credit < reserve+1 || p.lateShare > maxLateShare || now < p.restUntil {
		return false
	}
	p.credit--
	return true
}
