package congestion

import (
	"context"
	"sync"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/urgency"
)

// A Controller is safe for concurrent use.
type Controller struct {
	clock clockwork.Clock

	mu        sync.Mutex // let go with unlock
	scheduler scheduler
	wakeAt    time.Time // of the earliest timer that is set; zero if none is
}

// New returns a Controller that keeps at most maxRequests in flight for which no reader waits.
func New(maxRequests int, clock clockwork.Clock) *Controller {
	return &Controller{clock: clock, scheduler: newScheduler(maxRequests)}
}

// A Ticket is the permission for one request. Its methods may be called from
// any goroutine, and do nothing after Done.
type Ticket struct {
	// StallTimeout is how long a request can wait for its bytes on this link. After that, call Stalled.
	StallTimeout time.Duration

	controller *Controller
	request    request
	done       bool
}

// Admit returns when a request for a body of size bytes, or Unsized, may be sent. Its
// class comes from the context (see package urgency). Reserved says that Reserve was called for it.
func (c *Controller) Admit(ctx context.Context, size int64, reserved bool) (*Ticket, error) {
	t := &Ticket{controller: c, request: request{class: classOf(ctx), size: size, paced: reserved}}
	r := &t.request
	if r.class != reader {
		r.start = make(chan struct{})
	}
	c.mu.Lock()
	t.StallTimeout = c.scheduler.meter.maxDrainTime()
	c.scheduler.submit(c.clock.Now(), r)
	c.unlock()
	if r.start == nil {
		return t, nil
	}
	select {
	case <-r.start:
		return t, nil
	case <-urgency.Awaited(ctx):
	case <-ctx.Done():
	}

	c.mu.Lock()
	defer c.unlock()
	if !r.sent.IsZero() { // it has left the queue meanwhile
		return t, nil
	}
	c.scheduler.withdraw(r)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	r.class = reader
	c.scheduler.submit(c.clock.Now(), r)
	return t, nil
}

func classOf(ctx context.Context) class {
	switch {
	case urgency.IsAwaited(ctx):
		return reader
	case urgency.IsRequested(ctx):
		return requested
	default:
		return background
	}
}

// Reserve books the next turn for a reader's request that has been throttled,
// ahead of all that are queued, and returns how long it is until then. A
// reader's first attempt never waits, so a rate that is set too low costs readers little.
func (c *Controller) Reserve() time.Duration {
	c.mu.Lock()
	defer c.unlock()
	now := c.clock.Now()
	return max(c.scheduler.pacer.take(now).Sub(now), 0)
}

// Congested reports whether one more request would only add to a queue or to the store's refusals.
func (c *Controller) Congested() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.scheduler.congested(c.clock.Now())
}

// Link is cheap, and never waits for a request.
func (c *Controller) Link() Link {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.scheduler.link(c.clock.Now())
}

// unlock first starts the queued requests that may go.
func (c *Controller) unlock() {
	defer c.mu.Unlock()
	for len(c.scheduler.queues[requested])+len(c.scheduler.queues[background]) > 0 {
		now := c.clock.Now()
		r, retry := c.scheduler.next(now)
		if r != nil {
			close(r.start)
			continue
		}
		if !retry.IsZero() && (c.wakeAt.IsZero() || retry.Before(c.wakeAt)) {
			c.wakeAt = retry
			c.clock.AfterFunc(retry.Sub(now), c.wake)
		}
		return
	}
}

func (c *Controller) wake() {
	c.mu.Lock()
	defer c.unlock()
	c.wakeAt = time.Time{}
}

// update runs a change to the scheduler, unless the ticket is done with.
func (t *Ticket) update(change func(*scheduler, *request)) {
	t.controller.mu.Lock()
	defer t.controller.unlock()
	if !t.done {
		change(&t.controller.scheduler, &t.request)
	}
}

// RoundTrip reports the time of an exchange that takes the store little work, without that of connecting.
func (t *Ticket) RoundTrip(latency time.Duration) {
	t.update(func(s *scheduler, r *request) { s.meter.noteLatency(t.controller.clock.Now(), latency, r.alone) })
}

// Received reports bytes of the reply, or of a hedged request's.
func (t *Ticket) Received(bytes int) {
	t.update(func(s *scheduler, r *request) { s.receive(r, int64(bytes)) })
}

// Stalled reports that nothing has arrived for a long time. The request is then
// not on the link, and must not keep others off it.
func (t *Ticket) Stalled() {
	t.update(func(s *scheduler, r *request) { s.release(r, r.left) })
}

// Done ends the request.
func (t *Ticket) Done(outcome Outcome) {
	t.update(func(s *scheduler, r *request) {
		s.finish(t.controller.clock.Now(), r, outcome)
		t.done = true
	})
}
