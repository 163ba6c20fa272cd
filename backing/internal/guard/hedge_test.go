package guard

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emberfs/emberfs/internal/urgency"
)

const usual = 20 * time.Millisecond

// A harness runs requests that take a given time, in a bubble whose clock jumps when all wait.
type harness struct {
	*testing.T
	*Guard
}

// withGuard starts with a guard that has seen so many usual requests.
func withGuard(t *testing.T, seen int, test func(harness)) {
	synctest.Test(t, func(t *testing.T) {
		g := New(Options{Timeout: time.Minute, Log: slog.New(slog.DiscardHandler)}, "", func(*Call) error { return nil })
		defer g.Close()
		k := harness{t, g}
		for range seen {
			k.body(t.Context(), 1<<20, 10*time.Millisecond, 0)
		}
		test(k)
	})
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// hedged returns how long a call took whose hedged request takes the usual time.
func (k harness) hedged(ctx context.Context, first func(context.Context, *Request) error) time.Duration {
	start := time.Now()
	_, err := Retry(ctx, k.Guard, 0, func(c *Call) (bool, error) {
		return Hedge(c, Short,
			func(ctx context.Context, r *Request) (bool, error) { return true, first(ctx, r) },
			func(ctx context.Context) (bool, error) { return true, pause(ctx, usual) })
	})
	if err != nil {
		k.Error(err)
	}
	return time.Since(start)
}

func (k harness) request(ctx context.Context, takes time.Duration) time.Duration {
	return k.hedged(ctx, func(ctx context.Context, _ *Request) error { return pause(ctx, takes) })
}

// body arrives in 16 parts after the usual wait, and its reader spends time aside on each.
func (k harness) body(ctx context.Context, size int, takes, aside time.Duration) time.Duration {
	return k.hedged(ctx, func(ctx context.Context, r *Request) error {
		err := pause(ctx, usual)
		r.BeginBody(int64(size))
		for i := 0; i < 16 && err == nil; i++ {
			err = pause(ctx, takes/16)
			r.call.Moved()
			r.Received(size / 16)
			r.Untimed(func() { time.Sleep(aside); r.call.Moved() })
		}
		return err
	})
}

// throttle makes a call whose first attempt the store refuses.
func (k harness) throttle() {
	_, err := Retry(k.Context(), k.Guard, 0, func(c *Call) (bool, error) {
		if c.Failures.Load() > 0 {
			return true, nil
		}
		c.Throttled()
		return false, Transient{errors.New("slow down")}
	})
	if err != nil {
		k.Error(err)
	}
}

func (k harness) wantHedges(atLeast, atMost int64) {
	k.Helper()
	if h := k.Health(); h.HedgedRequests < atLeast || h.HedgedRequests > atMost || h.SecondRequests != h.HedgedRequests {
		k.Errorf("%d hedged requests (%d by the old name), want %d to %d", h.HedgedRequests, h.SecondRequests, atLeast, atMost)
	}
}

func TestAStragglerCostsAFewUsualWaits(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		if took := k.request(k.Context(), time.Second); took > 4*usual {
			t.Errorf("a late reply took %v", took)
		}
		if took := k.body(k.Context(), 4<<20, 400*time.Millisecond, 0); took > 5*usual {
			t.Errorf("a slow body took %v", took)
		}
		k.wantHedges(2, 2)
	})
}

func TestALateHedgeGetsOneMore(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		var sent atomic.Int32
		request := func(ctx context.Context) (bool, error) {
			if sent.Add(1) <= 2 {
				return true, pause(ctx, time.Second)
			}
			return true, pause(ctx, usual)
		}
		start := time.Now()
		_, err := Retry(k.Context(), k.Guard, 0, func(c *Call) (bool, error) {
			return Hedge(c, Short, func(ctx context.Context, _ *Request) (bool, error) { return request(ctx) }, request)
		})
		if took := time.Since(start); err != nil || took > 10*usual {
			t.Errorf("it took %v, with the error %v", took, err)
		}
	})
}

func TestNoHedgingWaitsForAStraggler(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		k.hedger.mu.Lock()
		k.noHedging = true
		k.hedger.mu.Unlock()
		k.request(k.Context(), time.Second)
		k.wantHedges(0, 0)
	})
}

func TestNoHedgeThatCannotHelp(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		k.request(k.Context(), usual*3/2)
		k.body(k.Context(), 16<<20, 220*time.Millisecond, 0)           // long, at nearly the usual speed
		k.body(k.Context(), 64<<10, 15*time.Millisecond, 0)            // slow, but over too soon
		k.body(k.Context(), 1<<20, 10*time.Millisecond, 3*time.Second) // the reader is the slow one
		k.wantHedges(0, 0)
	})
}

func TestHedgesAreAFewPercent(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		for i := range 1000 {
			if i%12 == 0 {
				k.request(k.Context(), time.Second)
			} else {
				k.request(k.Context(), usual)
			}
		}
		k.wantHedges(30, 50)
	})
}

func TestNoHedgesWhenEverythingIsSlow(t *testing.T) {
	withGuard(t, 400, func(k harness) {
		var group sync.WaitGroup
		for range 50 {
			group.Go(func() { k.request(k.Context(), time.Second) })
		}
		group.Wait()
		for range 50 {
			k.request(k.Context(), time.Second)
		}
		k.wantHedges(0, 0)
	})
}

func TestThrottlingPausesHedging(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		k.throttle()
		k.request(k.Context(), time.Second)
		k.wantHedges(0, 0)
		time.Sleep(10 * time.Second)
		k.request(k.Context(), time.Second)
		k.wantHedges(1, 1)
	})
}

func TestPrefetchesWaitForAReaderOrSpareCredit(t *testing.T) {
	withGuard(t, 20, func(k harness) {
		for range 4 { // as a job begins with prefetches, there is some to spare at first
			k.request(urgency.With(k.Context(), nil), time.Second)
			for range 8 {
				k.request(k.Context(), usual)
			}
		}
		k.wantHedges(4, 4)
		k.request(k.Context(), time.Second)
		k.request(k.Context(), time.Second)
		awaited := make(chan struct{})
		time.AfterFunc(700*time.Millisecond, func() { close(awaited) })
		if took := k.request(urgency.With(k.Context(), awaited), time.Second); took < 700*time.Millisecond || took > 700*time.Millisecond+2*usual {
			t.Errorf("a prefetch that a reader came for took %v", took)
		}
	})
	withGuard(t, 400, func(k harness) {
		prefetch := urgency.With(k.Context(), nil)
		k.request(prefetch, 3*usual)
		k.wantHedges(0, 0)
		k.request(prefetch, time.Second)
		k.wantHedges(1, 1)
	})
}

func TestADeadRequestIsReplacedWithoutCredit(t *testing.T) {
	withGuard(t, 0, func(k harness) {
		k.throttle()
		if took := k.request(k.Context(), time.Hour); took > k.Stall+2*usual {
			t.Errorf("it took %v", took)
		}
	})
}

func TestALateProcessBlamesNoRequest(t *testing.T) {
	var p hedgePolicy
	for range minSamples {
		p.learn(progress{elapsed: usual})
	}
	late := progress{elapsed: 5 * usual}
	onTime := p.lateness(late)
	if p.lag = 4 * usual; onTime < 1 || p.lateness(late) >= 1 {
		t.Errorf("the lateness is %v, and %v while timers lag", onTime, p.lateness(late))
	}
}
