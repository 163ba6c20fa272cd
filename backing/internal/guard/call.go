package guard

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/urgency"
)

const (
	firstBackoff = 25 * time.Millisecond
	// A person is waiting for Check, so it does not sit out the timeout on a
	// source that fails outright.
	checkPatience = 3 * time.Second
)

// A Call is one operation on a source, over all of its attempts.
//
// Its timeout runs from its last progress, of which there are two kinds. Moved
// reports any activity, such as bytes arriving, and is forgotten if the attempt
// fails. Advanced reports work that a retry need not repeat, such as a filled
// buffer. Without the difference, a reply that always breaks off would be retried
// for ever. The time that background work spends queued behind other requests does not count.
type Call struct {
	Ctx   context.Context // ends with the call
	Guard *Guard

	movedAt, advancedAt atomic.Int64
	Failures            atomic.Int32 // since the last advance

	ticket      atomic.Pointer[congestion.Ticket] // of the latest attempt
	firstByteAt atomic.Int64                      // of that attempt; 0 before it
	throttled   atomic.Bool                       // in that attempt
	timedOut    atomic.Bool
}

func (g *Guard) NewCall(ctx context.Context) *Call {
	c := &Call{Ctx: ctx, Guard: g}
	c.movedAt.Store(g.Now())
	c.advancedAt.Store(c.movedAt.Load())
	return c
}

// Moved restarts the timeout, for as long as this attempt lasts.
func (c *Call) Moved() { c.movedAt.Store(c.Guard.Now()) }

// Advanced restarts the timeout and the backoff, and counts as a good reply.
func (c *Call) Advanced() {
	c.Guard.Heard()
	c.Moved()
	c.advancedAt.Store(c.Guard.Now())
	c.Failures.Store(0)
}

// Received counts bytes of a reply, and is activity as Moved is.
func (c *Call) Received(n int) {
	c.Moved()
	c.firstByteAt.CompareAndSwap(0, c.movedAt.Load())
	c.ticket.Load().Received(n)
}

// ReceivedContent is Received for the bytes of a file.
func (c *Call) ReceivedContent(n int) {
	c.Guard.bytes.Add(int64(n))
	c.Received(n)
}

// RoundTrip reports an exchange that began at start and took the source little
// work, so that its time shows how long the link's queue is.
func (c *Call) RoundTrip(start int64) { c.ticket.Load().RoundTrip(c.Guard.since(start)) }

// Throttled says that the store has asked for fewer requests.
func (c *Call) Throttled() { c.throttled.Store(true) }

// OnIdleTimeout runs act once the call has not moved for the limit, unless stop is called first.
func (c *Call) OnIdleTimeout(limit time.Duration, act func()) (stop func()) {
	var stopped atomic.Bool
	var timer atomic.Pointer[clockwork.Timer]
	var look func()
	look = func() {
		switch left := limit - c.Guard.since(c.movedAt.Load()); {
		case stopped.Load():
		case left > 0:
			timer.Store(new(c.Guard.Clock.AfterFunc(left, look)))
		default:
			act()
		}
	}
	look()
	return func() {
		stopped.Store(true)
		if t := timer.Load(); t != nil {
			(*t).Stop()
		}
	}
}

// Retry repeats an attempt until it succeeds, fails for good, or has made no
// progress for the timeout. The attempt runs on the caller's goroutine, and
// must return when the call's context ends. It brings about size bytes, or congestion.Unsized.
func Retry[T any](ctx context.Context, g *Guard, size int64, attempt func(*Call) (T, error)) (value T, err error) {
	if err := g.refusal(); err != nil {
		return value, err
	}
	err = g.run(ctx, size, g.timeout, func(c *Call) error {
		if down := g.refusal(); down != nil { // since the call was queued
			return Transient{down}
		}
		value, err = attempt(c)
		return err
	})
	return value, err
}

// Check is Retry for Source.Check: it gives up sooner, and the source is then down.
func (g *Guard) Check(ctx context.Context, attempt func(*Call) error) error {
	err := g.run(ctx, 0, min(g.timeout, checkPatience), attempt)
	if errors.Is(err, contract.ErrUnavailable) {
		g.Judge(0)
	}
	return err
}

// run is the retry loop. It stops retrying once patience has passed since the call
// last advanced, and cancels an attempt that has not moved for the timeout.
func (g *Guard) run(caller context.Context, size int64, patience time.Duration, attempt func(*Call) error) error {
	g.enter()
	defer g.leave()
	ctx, cancel := context.WithCancel(caller)
	defer cancel()
	defer context.AfterFunc(g.closed, cancel)()
	c := g.NewCall(ctx)
	timeOut := func() {
		c.timedOut.Store(true)
		cancel()
	}

	var cause error
	for reserved := false; ctx.Err() == nil && c.admit(size, reserved) == nil; {
		stop := c.OnIdleTimeout(g.timeout, timeOut)
		err := c.try(attempt)
		stop()
		if err != nil && ctx.Err() != nil {
			break
		}
		if !IsTransient(err) {
			g.settle(err)
			return err
		}
		cause = err
		g.errors.Add(1)
		g.Suspect(cause)
		c.movedAt.Store(c.advancedAt.Load())
		left := patience - g.since(c.advancedAt.Load())
		if left <= 0 || g.refusal() != nil {
			break
		}
		pause := c.backOff()
		reserved = c.throttled.Load() && urgency.IsAwaited(ctx)
		if reserved {
			pause = max(pause, min(g.link.Reserve(), left/2)) // a turn after the timeout would be of no use
		}
		paused := g.Now()
		select {
		case <-g.Clock.After(min(pause, left)):
		case <-ctx.Done():
		}
		c.charge(&g.latencyWait, g.Now()-paused)
		if pause >= left && patience == g.timeout {
			break
		}
	}

	if g.since(g.quietSince.Load()) >= g.Beat {
		g.Suspect(nil)
	}
	switch {
	case caller.Err() != nil:
		return caller.Err()
	case g.closed.Err() != nil:
		return Unavailable(ErrClosed)
	case cause == nil:
		g.errors.Add(1)
		cause = noAnswer(g.timeout)
	}
	g.Judge(g.timeout)
	return Unavailable(cause)
}

// admit waits until the congestion controller lets the next attempt go. A reader's never waits.
func (c *Call) admit(size int64, reserved bool) error {
	g, start := c.Guard, c.Guard.Now()
	ticket, err := g.link.Admit(c.Ctx, size, reserved)
	if err != nil {
		return err
	}
	queued := &g.linkWait
	if urgency.IsAwaited(c.Ctx) && g.since(start) > time.Millisecond && g.link.Link().Rate > 0 {
		queued = &g.throttlingWait // a rate is in force only since the store throttled
	}
	c.charge(queued, g.Now()-start)
	c.ticket.Store(ticket)
	c.throttled.Store(false)
	c.firstByteAt.Store(0)
	c.movedAt.Store(c.advancedAt.Add(g.Now() - start))
	return nil
}

// try runs an attempt that has been admitted, and tells the controller how it went.
func (c *Call) try(attempt func(*Call) error) error {
	ticket := c.ticket.Load()
	stop := c.OnIdleTimeout(ticket.StallTimeout, ticket.Stalled)
	start := c.Guard.Now()
	err := attempt(c)
	stop()
	c.chargeAttempt(start)
	switch {
	case err != nil && c.throttled.Load():
		ticket.Done(congestion.Throttled)
	case err != nil && c.timedOut.Load():
		ticket.Done(congestion.TimedOut)
	case err != nil && (IsTransient(err) || c.Ctx.Err() != nil):
		ticket.Done(congestion.Dropped)
	default:
		ticket.Done(congestion.Answered)
	}
	return err
}

// charge adds to one of the guard's accounts, if a reader waits for the call.
// After a throttling reply, the attempt and its backoff count as throttling.
func (c *Call) charge(account *atomic.Int64, nanoseconds int64) {
	if c.throttled.Load() {
		account = &c.Guard.throttlingWait
	}
	if urgency.IsAwaited(c.Ctx) {
		account.Add(nanoseconds)
	}
}

func (c *Call) chargeAttempt(start int64) {
	if !urgency.IsAwaited(c.Ctx) {
		return
	}
	g, end := c.Guard, c.Guard.Now()
	latency := max(cmp.Or(c.firstByteAt.Load(), end)-start-int64(g.link.Link().Queueing), 0)
	c.charge(&g.latencyWait, latency)
	c.charge(&g.linkWait, max(end-start-latency, 0))
}

// settle records a call's final result. A permanent error, too, shows that the source is up.
func (g *Guard) settle(err error) {
	g.Heard()
	if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, contract.ErrChanged) {
		g.errors.Add(1)
	}
}

// backOff counts a failure and returns the pause after it, which doubles each
// time. The jitter keeps calls that failed together from coming back together.
func (c *Call) backOff() time.Duration {
	limit := min(firstBackoff<<min(c.Failures.Add(1)-1, 10), c.Guard.Stall)
	return limit/2 + rand.N(limit/2+1)
}

// Within waits for work that cannot be interrupted, such as a system call on a
// hung file system, and abandons it after the timeout.
func Within[T any](ctx context.Context, clock clockwork.Clock, timeout time.Duration, work func() (T, error)) (T, error) {
	done := make(chan Outcome[T], 1)
	go func() {
		value, err := work()
		done <- Outcome[T]{value, err}
	}()
	var none T
	select {
	case o := <-done:
		return o.Value, o.Err
	case <-clock.After(timeout):
		return none, Unavailable(noAnswer(timeout))
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// An Outcome carries a function's results from one goroutine to another.
type Outcome[T any] struct {
	Value T
	Err   error
}
