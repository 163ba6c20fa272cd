package congestion

import (
	"math"
	"time"
)

const (
	// A store refuses a stray request now and then at any rate. It counts as throttling
	// once it refuses throttledShare of about the last refusalMemory, which takes four in a row.
	throttledShare = 0.2
	refusalMemory  = 16

	// After a cut the rate follows CUBIC (RFC 9438): from half of what the store
	// accepted, back to all of it in regainAfter, and from there up ever faster.
	regainAfter = 2 * time.Second
	// After liftAfter without a cut, the rate is some hundred times that, and pacing ends.
	liftAfter = 10 * regainAfter
	// minAccepted, in requests a second, keeps a store that accepts next to nothing under watch.
	minAccepted = 2

	// meterPeriod is the time over which accepted requests are counted, and the least between two cuts.
	meterPeriod = time.Second
	// pacingSlack is how much unused time may be made up for, since timers fire late.
	pacingSlack = 20 * time.Millisecond
)

// A pacer spaces requests out while the store is throttling.
type pacer struct {
	refusedShare float64 // a moving average over replies

	periodStart            time.Time
	thisPeriod, lastPeriod float64 // requests accepted

	cutAt    time.Time
	accepted float64   // requests a second, just before that
	freeAt   time.Time // when the next request is due
}

// rate is the requests a second that may be sent. It is infinite unless the store has throttled lately.
func (p *pacer) rate(now time.Time) float64 {
	if !p.active(now) {
		return math.Inf(1)
	}
	t := float64(now.Sub(p.cutAt))/float64(regainAfter) - 1
	return p.accepted * (1 + t*t*t/2)
}

func (p *pacer) active(now time.Time) bool { return p.accepted > 0 && now.Sub(p.cutAt) < liftAfter }

func (p *pacer) interval(now time.Time) time.Duration {
	return time.Duration(float64(time.Second) / p.rate(now))
}

// take books the next free time for one request, and returns it.
func (p *pacer) take(now time.Time) (due time.Time) {
	due = p.freeAt
	if earliest := now.Add(-pacingSlack); due.Before(earliest) {
		due = earliest
	}
	p.freeAt = due.Add(p.interval(due)) // by the rate as it will be then, so that a long line does not outlast the throttling
	return due
}

// charge books a time for a request that did not wait for one, so that those
// which do wait yield to it. Such debt never reaches further than a period ahead.
func (p *pacer) charge(now time.Time) {
	if p.freeAt.Sub(now) < meterPeriod {
		p.take(now)
	}
}

func (p *pacer) noteAccepted(now time.Time) {
	p.refusedShare -= p.refusedShare / refusalMemory
	p.turnPeriod(now)
	p.thisPeriod++
}

func (p *pacer) noteRefused(now time.Time) {
	p.refusedShare += (1 - p.refusedShare) / refusalMemory
	if p.refusedShare < throttledShare || now.Sub(p.cutAt) < meterPeriod {
		return
	}
	// A store that accepts nothing at all is down, which says nothing about its rate.
	if accepted := p.acceptedLately(now); accepted > 0 || !p.active(now) {
		p.accepted = max(accepted, minAccepted)
	}
	p.cutAt = now
}

// acceptedLately estimates the requests a second that the store accepted in the period up to now.
func (p *pacer) acceptedLately(now time.Time) float64 {
	p.turnPeriod(now)
	overlap := 1 - float64(now.Sub(p.periodStart))/float64(meterPeriod)
	return (p.thisPeriod + p.lastPeriod*overlap) / meterPeriod.Seconds()
}

func (p *pacer) turnPeriod(now time.Time) {
	switch age := now.Sub(p.periodStart); {
	case age >= 2*meterPeriod:
		p.periodStart, p.thisPeriod, p.lastPeriod = now, 0, 0
	case age >= meterPeriod:
		p.periodStart, p.thisPeriod, p.lastPeriod = p.periodStart.Add(meterPeriod), 0, p.thisPeriod
	}
}
