package backing

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	firstBackoff = 25 * time.Millisecond
	// A person is waiting for Check, so it does not sit out the timeout on a
	// source that fails outright.
	checkPatience = 3 * time.Second
)

// A call is one operation on a source, over all of its attempts.
//
// It knows two kinds of progress. Movement keeps an attempt alive, and is
// forgotten if the attempt fails. An advance is work that the next attempt need
// not repeat. Without the difference, a reply that always breaks off would be
// retried for ever.
type call struct {
	ctx   context.Context // ends with the call
	guard *guard

	movedAt, advancedAt atomic.Int64
	failures            atomic.Int32 // since the last advance
}

func (g *guard) newCall(ctx context.Context) *call {
	c := &call{ctx: ctx, guard: g}
	c.movedAt.Store(clock())
	c.advancedAt.Store(c.movedAt.Load())
	return c
}

func (c *call) moved() { c.movedAt.Store(clock()) }

func (c *call) advanced() {
	c.guard.heard()
	c.moved()
	c.advancedAt.Store(clock())
	c.failures.Store(0)
}

// whenStill runs act once the call has not moved for the limit, unless stop is called first.
func (c *call) whenStill(limit time.Duration, act func()) (stop func()) {
	var stopped atomic.Bool
	var timer atomic.Pointer[time.Timer]
	var look func()
	look = func() {
		switch left := limit - since(c.movedAt.Load()); {
		case stopped.Load():
		case left > 0:
			timer.Store(time.AfterFunc(left, look))
		default:
			act()
		}
	}
	look()
	return func() {
		stopped.Store(true)
		if t := timer.Load(); t != nil {
			t.Stop()
		}
	}
}

// retry repeats an attempt until it succeeds, fails for good, or has made no
// progress for the timeout. The attempt runs on the caller's goroutine, and
// must return when the call's context ends.
func retry[T any](ctx context.Context, g *guard, attempt func(*call) (T, error)) (value T, err error) {
	if err := g.refusal(); err != nil {
		return value, err
	}
	err = g.run(ctx, g.timeout, func(c *call) error {
		value, err = attempt(c)
		return err
	})
	return value, err
}

// check is retry for Source.Check: it gives up sooner, and the source is then down.
func (g *guard) check(ctx context.Context, attempt func(*call) error) error {
	err := g.run(ctx, min(g.timeout, checkPatience), attempt)
	if errors.Is(err, ErrUnavailable) {
		g.judge(0)
	}
	return err
}

// run gives up at the first failure that comes later than patience after the last advance.
func (g *guard) run(caller context.Context, patience time.Duration, attempt func(*call) error) error {
	g.enter()
	defer g.leave()
	ctx, cancel := context.WithCancel(caller)
	defer cancel()
	defer context.AfterFunc(g.closed, cancel)()
	c := g.newCall(ctx)
	defer c.whenStill(g.timeout, cancel)()

	var cause error
	for ctx.Err() == nil {
		err := attempt(c)
		if err != nil && ctx.Err() != nil {
			break
		}
		if !isTransient(err) {
			g.settle(err)
			return err
		}
		cause = err
		g.errors.Add(1)
		g.suspect(cause)
		c.movedAt.Store(c.advancedAt.Load())
		left := patience - since(c.advancedAt.Load())
		if left <= 0 || g.refusal() != nil {
			break
		}
		pause := c.backOff()
		if patience < g.timeout { // otherwise the timeout cuts the pause short
			pause = min(pause, left)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}

	if since(g.quietSince.Load()) >= g.beat {
		g.suspect(nil)
	}
	switch {
	case caller.Err() != nil:
		return caller.Err()
	case g.closed.Err() != nil:
		return unavailable(errClosed)
	case cause == nil:
		g.errors.Add(1)
		cause = noAnswer(g.timeout)
	}
	g.judge(g.timeout)
	return unavailable(cause)
}

// settle records the source's last word on a call. A refusal is an answer too.
func (g *guard) settle(err error) {
	g.heard()
	if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, ErrChanged) {
		g.errors.Add(1)
	}
}

// backOff counts a failure and returns the pause after it, which doubles each
// time. The jitter keeps calls that failed together from coming back together.
func (c *call) backOff() time.Duration {
	limit := min(firstBackoff<<min(c.failures.Add(1)-1, 10), c.guard.stall)
	return limit/2 + rand.N(limit/2+1)
}

// race runs try, and runs it again alongside whenever the call has stalled.
// The first to return decides. The older ones stay in the race because a slow
// source looks just like a stalled request.
//
// The winner's context lives until the call ends, so it may return an open body.
func race[T any](c *call, try func(context.Context) (T, error)) (T, error) {
	type finish struct {
		outcome[T]
		runner int
	}
	finished, over := make(chan finish), make(chan struct{})
	defer close(over)
	var runners []context.CancelFunc
	for wait, began := time.Duration(0), clock(); ; {
		still := since(max(began, c.movedAt.Load()))
		if still >= wait {
			ctx, cancel := context.WithCancel(c.ctx)
			runner := len(runners)
			runners = append(runners, cancel)
			go func() {
				value, err := try(ctx)
				select {
				case finished <- finish{outcome[T]{value, err}, runner}:
				case <-over:
				}
			}()
			wait, began, still = c.guard.stall<<max(runner-1, 0), clock(), 0
		}
		select {
		case <-time.After(wait - still):
		case f := <-finished:
			for i, cancel := range runners {
				if i != f.runner {
					cancel()
				}
			}
			return f.value, f.err
		case <-c.ctx.Done():
			var none T
			return none, c.ctx.Err()
		}
	}
}
