package blocks

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/urgency"
)

// burst is how much of the link's idle time may be made up for.
const burst = 100 * time.Millisecond

// A Scheduler keeps a mount to the user's limit on bandwidth, and puts readers
// first. A reader takes the next free time. Prefetches stand in line, and go only
// when that time has come. Warm and pin have a line of their own, and a share.
type Scheduler struct {
	// Cache is set by blockcache.New. It is the prefetcher's way in, which that package does not export.
	Cache Cache

	rate                  int64
	clock                 clockwork.Clock
	front, requestedFront chan struct{} // held by the first in each line
	delayed               atomic.Int64

	mu     sync.Mutex
	freeAt time.Time
	booked int64 // bytes since the start
}

// NewScheduler returns a Scheduler for a rate in bytes a second, or with 0 for no limit.
func NewScheduler(rate int64, clock clockwork.Clock) *Scheduler {
	return &Scheduler{rate: rate, clock: clock, front: make(chan struct{}, 1), requestedFront: make(chan struct{}, 1)}
}

// book returns how long it is until the link is free, and takes that time for n
// bytes. Unless urgent, it does so only if that is now.
func (s *Scheduler) book(n int64, urgent bool) (wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.clock.Now()
	if s.freeAt.Before(now.Add(-burst)) {
		s.freeAt = now.Add(-burst)
	}
	wait = s.freeAt.Sub(now)
	if wait <= 0 || urgent {
		s.freeAt = s.freeAt.Add(s.timeFor(n))
		s.booked += n
	}
	return wait
}

func (s *Scheduler) timeFor(n int64) time.Duration {
	return time.Duration(float64(n) / float64(s.rate) * float64(time.Second))
}

// AtLimit reports whether a request would have to wait now.
func (s *Scheduler) AtLimit() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.freeAt.After(s.clock.Now())
}

// Delayed is the summed time for which it has held up requests that readers waited for.
func (s *Scheduler) Delayed() time.Duration { return time.Duration(s.delayed.Load()) }

// Bandwidth is the limit in bytes a second, or 0.
func (s *Scheduler) Bandwidth() int64 { return s.rate }

// Pace returns when n bytes may be asked of the source. The request goes before
// all others once a reader waits for it (see package urgency).
func (s *Scheduler) Pace(ctx context.Context, n int64) error {
	if s.rate == 0 {
		return nil
	}
	defer func(start time.Time) {
		if urgency.IsAwaited(ctx) {
			s.delayed.Add(int64(s.clock.Since(start)))
		}
	}(s.clock.Now())
	if s.standInLine(ctx, n) {
		return nil
	}
	if wait := s.book(n, true); wait > 0 {
		select {
		case <-s.clock.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// standInLine reports whether n bytes were booked. It gives up when a reader comes
// for them or ctx ends, and when requested work has left the others their share.
func (s *Scheduler) standInLine(ctx context.Context, n int64) bool {
	line := s.front
	if urgency.IsRequested(ctx) {
		line = s.requestedFront
	}
	select {
	case line <- struct{}{}:
		defer func() { <-line }()
	case <-urgency.Awaited(ctx):
		return false
	case <-ctx.Done():
		return false
	}
	var shareIsDue <-chan time.Time
	if urgency.IsRequested(ctx) {
		shareIsDue = s.clock.After(congestion.RequestedShare * s.timeFor(n))
	}
	for {
		wait := s.book(n, false)
		if wait <= 0 {
			return true
		}
		select {
		case <-s.clock.After(wait):
		case <-shareIsDue:
			return false
		case <-urgency.Awaited(ctx):
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// Received is told all the bytes that the source has sent so far. Retries and
// hedged requests bring more than was booked, which later requests pay for.
func (s *Scheduler) Received(total int64) {
	s.mu.Lock()
	excess := total - s.booked
	s.mu.Unlock()
	if s.rate > 0 && excess > 0 {
		s.book(excess, true)
	}
}
