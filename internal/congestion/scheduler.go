package congestion

import (
	"slices"
	"time"
)

const (
	// overhead is what a request costs the link beside its body: about the size of its headers.
	overhead = 1 << 10
	// RequestedShare says that requested work may always have one part in so many, of the bytes in flight and of the rate.
	RequestedShare = 4
	// The link counts as congested for this long after any throttle, even a stray one.
	congestedFor = 5 * time.Second
)

// Unsized stands for the size of a reply that cannot be known, such as a
// listing's. It is expected to be as large as the last few of those.
const Unsized = -1

// A class says who wants a request.
type class uint8

const (
	reader     class = iota // a program waits for it
	requested               // warm or pin
	background              // a prefetch or a refresh
	classes
)

// An Outcome is how a request ended.
type Outcome uint8

// The outcomes.
const (
	Answered  Outcome = iota // the store did what was asked, or said why it never will
	Throttled                // it asked for fewer requests
	TimedOut
	Dropped // it failed or was cancelled, in a way that says nothing about the link
)

// A request is one attempt at a call, from its arrival until its end.
type request struct {
	class class
	size  int64         // of its body, or Unsized
	start chan struct{} // for the Controller to close when it leaves the queue
	paced bool          // it has had its time from the pacer

	sent          time.Time // zero while it is queued
	alone         bool      // no background work was in flight then
	windowLimited bool      // at least half of the window was in use then
	delivered     int64     // the meter's count then
	left          int64     // bytes that count as in flight
	received      int64
}

// A load is some requests in flight.
type load struct {
	requests int
	bytes    int64
}

// A scheduler holds the queues and the limits. It is not synchronised.
type scheduler struct {
	maxRequests int // in flight that no reader waits for

	meter  meter
	window window
	pacer  pacer

	queues        [classes][]*request // that of readers stays empty
	inFlight      [classes]load
	requestedAt   time.Time // when requested work last started
	unsized       int64     // the mean size of such replies
	throttleCount int64
	throttledAt   time.Time
}

func newScheduler(maxRequests int) scheduler {
	return scheduler{maxRequests: maxRequests, window: newWindow()}
}

// submit starts a reader's request, and queues any other. Call next afterwards.
func (s *scheduler) submit(now time.Time, r *request) {
	if r.class == reader {
		s.send(now, r)
	} else {
		s.queues[r.class] = append(s.queues[r.class], r)
	}
}

// withdraw takes a request out of its queue.
func (s *scheduler) withdraw(r *request) {
	s.queues[r.class] = slices.DeleteFunc(s.queues[r.class], func(queued *request) bool { return queued == r })
}

// next starts and returns a queued request that may go now. If there is none, it
// returns when one may, or the zero time if that depends on the requests in flight.
func (s *scheduler) next(now time.Time) (_ *request, retry time.Time) {
	// The class with less in flight goes first, so neither starves the other.
	order := [...]class{requested, background}
	if s.inFlight[background].bytes < s.inFlight[requested].bytes {
		order = [...]class{background, requested}
	}
	for _, c := range order {
		if len(s.queues[c]) == 0 {
			continue
		}
		limit, until := s.holdsBack(now, c)
		if limit == Nothing {
			r := s.queues[c][0]
			s.queues[c][0], s.queues[c] = nil, s.queues[c][1:]
			s.pacer.charge(now)
			r.paced = true
			s.send(now, r)
			return r, time.Time{}
		}
		if limit == Throttling && (retry.IsZero() || until.Before(retry)) {
			retry = until
		}
	}
	return nil, retry
}

// holdsBack returns what keeps a request of a class from going now, and for Throttling until when.
func (s *scheduler) holdsBack(now time.Time, c class) (_ Limit, until time.Time) {
	own, due, limit := s.inFlight[c], s.pacer.freeAt, s.limit()
	hasRequests := s.inFlight[requested].requests+s.inFlight[background].requests < s.maxRequests
	inFlight := float64(s.total().bytes)
	hasBytes := inFlight < limit
	if c == requested {
		hasRequests = hasRequests || own.requests*RequestedShare < s.maxRequests
		hasBytes = hasBytes || float64(own.bytes*RequestedShare) < inFlight
		if turn := s.requestedAt.Add(RequestedShare * s.pacer.interval(now)); turn.Before(due) {
			due = turn
		}
	}
	switch {
	case !hasRequests:
		return Connections, until
	case !hasBytes && s.window.bytes < s.meter.capacity():
		return Congestion, until
	case !hasBytes:
		return Speed, until
	case s.pacer.active(now) && due.After(now):
		return Throttling, due
	default:
		return Nothing, until
	}
}

// limit is the bytes in flight from which on background work waits.
func (s *scheduler) limit() float64 { return min(s.window.bytes, s.meter.capacity()) }

func (s *scheduler) congested(now time.Time) bool {
	return now.Sub(s.throttledAt) < congestedFor || s.meter.queueingLately(now) > targetFor(s.meter.idle)
}

func (s *scheduler) total() (sum load) {
	for _, l := range s.inFlight {
		sum = load{sum.requests + l.requests, sum.bytes + l.bytes}
	}
	return sum
}

func (s *scheduler) send(now time.Time, r *request) {
	r.sent, r.delivered = now, s.meter.delivered
	r.alone = s.inFlight[requested].bytes+s.inFlight[background].bytes == 0
	r.left = overhead + r.size
	if r.size == Unsized {
		r.left = overhead + s.unsized
	}
	s.inFlight[r.class].requests++
	s.inFlight[r.class].bytes += r.left
	r.windowLimited = float64(2*s.total().bytes) >= s.window.bytes
	if r.class == requested {
		s.requestedAt = now
	}
}

// receive counts bytes of a reply. They are no longer in flight, so the next request can overlap with its end.
func (s *scheduler) receive(r *request, bytes int64) {
	r.received += bytes
	s.meter.delivered += bytes
	s.release(r, min(bytes, max(r.left-overhead, 0)))
}

// release stops counting some of a request's bytes as in flight.
func (s *scheduler) release(r *request, bytes int64) {
	r.left -= bytes
	s.inFlight[r.class].bytes -= bytes
}

// finish ends a request that has been sent, and learns from it.
func (s *scheduler) finish(now time.Time, r *request, outcome Outcome) {
	switch inUse := min(float64(s.total().bytes), s.limit()); outcome {
	case Answered:
		s.noteAnswer(now, r)
	case Throttled:
		s.throttleCount, s.throttledAt = s.throttleCount+1, now
		s.pacer.noteRefused(now)
		s.window.halve(now, r.sent, inUse)
	case TimedOut:
		s.window.halve(now, r.sent, s.limit())
	case Dropped:
	}
	s.release(r, r.left)
	s.inFlight[r.class].requests--
}

func (s *scheduler) noteAnswer(now time.Time, r *request) {
	s.pacer.noteAccepted(now)
	if !r.paced {
		s.pacer.charge(now)
	}
	if r.size == Unsized {
		s.unsized += (r.received - s.unsized) / smoothing
	}

	m := &s.meter
	m.delivered += overhead
	bytes, took, queueing := overhead+r.received, now.Sub(r.sent), m.queueing(r.sent)
	congested := queueing > targetFor(m.idle)
	m.noteTransfer(r.received, m.delivered-r.delivered, took, congested || took > m.maxDrainTime())
	if congested {
		s.window.shrink(bytes, queueing, m.idle, m.speed()*took.Seconds())
	} else if r.windowLimited { // a window that is not used has not been tried
		s.window.grow(bytes, queueing, m.idle)
	}
}
