package guess

import (
	"context"
	"sync"
	"time"

	"github.com/jonboulle/clockwork"
)

// burst is how much of the link's idle time may be made up for.
const burst = 100 * time.Millisecond

// A link spaces requests so that their bytes keep to a rate. A reader takes the
// next free time. The others stand in line, and go only when that time has come.
type link struct {
	rate  int64
	clock clockwork.Clock
	front chan struct{} // held by the first in line

	mu     sync.Mutex
	freeAt time.Time
	booked int64 // bytes since the start
}

func newLink(rate int64, clock clockwork.Clock) link {
	return link{rate: rate, clock: clock, front: make(chan struct{}, 1)}
}

// book returns how long it is until the link is free, and takes that time for n
// bytes. Unless urgent, it does so only if that is now.
func (l *link) book(n int64, urgent bool) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.clock.Now()
	if l.freeAt.Before(now.Add(-burst)) {
		l.freeAt = now.Add(-burst)
	}
	if wait = l.freeAt.Sub(now); wait <= 0 || urgent {
		l.freeAt = l.freeAt.Add(time.Duration(float64(n) / float64(l.rate) * float64(time.Second)))
		l.booked += n
	}
	return wait
}

// Bandwidth is the limit in bytes a second, or 0.
func (s *Scheduler) Bandwidth() int64 { return s.link.rate }

// Pace returns when n bytes may be asked of the source. The request goes before
// all others once awaited is closed, which says that a reader waits for it.
func (s *Scheduler) Pace(ctx context.Context, n int64, awaited <-chan struct{}) error {
	l := &s.link
	if l.rate == 0 || l.standInLine(ctx, n, awaited) {
		return nil
	}
	if wait := l.book(n, true); wait > 0 {
		select {
		case <-l.clock.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// standInLine reports whether n bytes were booked before a reader came or ctx ended.
func (l *link) standInLine(ctx context.Context, n int64, awaited <-chan struct{}) bool {
	front, free := l.front, (<-chan time.Time)(nil)
	defer func() {
		if front == nil {
			<-l.front
		}
	}()
	for {
		select {
		case front <- struct{}{}:
			front = nil
		case <-free:
		case <-awaited:
			return false
		case <-ctx.Done():
			return false
		}
		wait := l.book(n, false)
		if wait <= 0 {
			return true
		}
		free = l.clock.After(wait)
	}
}

// Received is told all the bytes that the source has sent so far. Retries and
// second requests bring more than was booked, which later requests pay for.
func (s *Scheduler) Received(total int64) {
	l := &s.link
	l.mu.Lock()
	excess := total - l.booked
	l.mu.Unlock()
	if l.rate > 0 && excess > 0 {
		l.book(excess, true)
	}
}
