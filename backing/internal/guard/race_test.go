package guard

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emberfs/emberfs/internal/urgency"
)

const usual = 20 * time.Millisecond

// A track runs requests that take a given time, in a bubble whose clock jumps when all wait.
type track struct {
	*testing.T
	*Guard
}

// onTrack starts with a guard that has seen so many usual requests.
func onTrack(t *testing.T, seen int, test func(track)) {
	synctest.Test(t, func(t *testing.T) {
		g := New(Options{Timeout: time.Minute, Log: slog.New(slog.DiscardHandler)}, "", func(*Call) error { return nil })
		defer g.Close()
		k := track{t, g}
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

// race returns how long a call took whose second request takes the usual time.
func (k track) race(ctx context.Context, first func(context.Context, *Runner) error) time.Duration {
	start := time.Now()
	_, err := Retry(ctx, k.Guard, func(c *Call) (bool, error) {
		return Race(c, Short,
			func(ctx context.Context, r *Runner) (bool, error) { return true, first(ctx, r) },
			func(ctx context.Context) (bool, error) { return true, pause(ctx, usual) })
	})
	if err != nil {
		k.Error(err)
	}
	return time.Since(start)
}

func (k track) request(ctx context.Context, takes time.Duration) time.Duration {
	return k.race(ctx, func(ctx context.Context, _ *Runner) error { return pause(ctx, takes) })
}

// body arrives in 16 parts after the usual wait, and its reader spends time aside on each.
func (k track) body(ctx context.Context, size int, takes, aside time.Duration) time.Duration {
	return k.race(ctx, func(ctx context.Context, r *Runner) error {
		err := pause(ctx, usual)
		r.BeginBody(int64(size))
		for i := 0; i < 16 && err == nil; i++ {
			err = pause(ctx, takes/16)
			r.call.Moved()
			r.Received(size / 16)
			r.Aside(func() { time.Sleep(aside); r.call.Moved() })
		}
		return err
	})
}

func (k track) wantSeconds(atLeast, atMost int64) {
	k.Helper()
	if got := k.Health().SecondRequests; got < atLeast || got > atMost {
		k.Errorf("%d second requests, want %d to %d", got, atLeast, atMost)
	}
}

func TestAStragglerCostsAFewUsualWaits(t *testing.T) {
	onTrack(t, 20, func(k track) {
		if took := k.request(k.Context(), time.Second); took > 4*usual {
			t.Errorf("a late reply took %v", took)
		}
		if took := k.body(k.Context(), 4<<20, 400*time.Millisecond, 0); took > 5*usual {
			t.Errorf("a slow body took %v", took)
		}
		k.wantSeconds(2, 2)
	})
}

func TestALateSecondRequestGetsOneMore(t *testing.T) {
	onTrack(t, 20, func(k track) {
		var sent atomic.Int32
		request := func(ctx context.Context) (bool, error) {
			if sent.Add(1) <= 2 {
				return true, pause(ctx, time.Second)
			}
			return true, pause(ctx, usual)
		}
		start := time.Now()
		_, err := Retry(k.Context(), k.Guard, func(c *Call) (bool, error) {
			return Race(c, Short, func(ctx context.Context, _ *Runner) (bool, error) { return request(ctx) }, request)
		})
		if took := time.Since(start); err != nil || took > 10*usual {
			t.Errorf("it took %v, with the error %v", took, err)
		}
	})
}

func TestAPatientSourceWaitsForAStraggler(t *testing.T) {
	onTrack(t, 20, func(k track) {
		k.races.mu.Lock()
		k.patient = true
		k.races.mu.Unlock()
		k.request(k.Context(), time.Second)
		k.wantSeconds(0, 0)
	})
}

func TestNoSecondRequestThatCannotHelp(t *testing.T) {
	onTrack(t, 20, func(k track) {
		k.request(k.Context(), usual*3/2)
		k.body(k.Context(), 16<<20, 220*time.Millisecond, 0)           // long, at nearly the usual speed
		k.body(k.Context(), 64<<10, 15*time.Millisecond, 0)            // slow, but over too soon
		k.body(k.Context(), 1<<20, 10*time.Millisecond, 3*time.Second) // the reader is the slow one
		k.wantSeconds(0, 0)
	})
}

func TestSecondRequestsAreAFewPercent(t *testing.T) {
	onTrack(t, 20, func(k track) {
		for i := range 1000 {
			if i%12 == 0 {
				k.request(k.Context(), time.Second)
			} else {
				k.request(k.Context(), usual)
			}
		}
		k.wantSeconds(30, 50)
	})
}

func TestNoSecondRequestsWhenEverythingIsSlow(t *testing.T) {
	onTrack(t, 400, func(k track) {
		var group sync.WaitGroup
		for range 50 {
			group.Go(func() { k.request(k.Context(), time.Second) })
		}
		group.Wait()
		for range 50 {
			k.request(k.Context(), time.Second)
		}
		k.wantSeconds(0, 0)
	})
}

func TestThrottlingRestsSecondRequests(t *testing.T) {
	onTrack(t, 20, func(k track) {
		k.Throttled()
		k.request(k.Context(), time.Second)
		k.wantSeconds(0, 0)
		time.Sleep(throttleRest)
		k.request(k.Context(), time.Second)
		k.wantSeconds(1, 1)
	})
}

func TestGuessesWaitForAReaderOrSpareCredit(t *testing.T) {
	onTrack(t, 20, func(k track) {
		for range 4 { // as a job begins with guesses, there is some to spare at first
			k.request(urgency.With(k.Context(), nil), time.Second)
			for range 8 {
				k.request(k.Context(), usual)
			}
		}
		k.wantSeconds(4, 4)
		k.request(k.Context(), time.Second)
		k.request(k.Context(), time.Second)
		awaited := make(chan struct{})
		time.AfterFunc(700*time.Millisecond, func() { close(awaited) })
		if took := k.request(urgency.With(k.Context(), awaited), time.Second); took < 700*time.Millisecond || took > 700*time.Millisecond+2*usual {
			t.Errorf("a guess that a reader came for took %v", took)
		}
	})
	onTrack(t, 400, func(k track) {
		guess := urgency.With(k.Context(), nil)
		k.request(guess, 3*usual)
		k.wantSeconds(0, 0)
		k.request(guess, time.Second)
		k.wantSeconds(1, 1)
	})
}

func TestADeadRequestIsReplacedWithoutCredit(t *testing.T) {
	onTrack(t, 0, func(k track) {
		k.Throttled()
		if took := k.request(k.Context(), time.Hour); took > k.Stall+2*usual {
			t.Errorf("it took %v", took)
		}
	})
}

func TestALateProcessBlamesNoRequest(t *testing.T) {
	var p pace
	for range minSamples {
		p.learn(standing{elapsed: usual})
	}
	late := standing{elapsed: 5 * usual}
	onTime := p.lateness(late)
	if p.lag = 4 * usual; onTime < 1 || p.lateness(late) >= 1 {
		t.Errorf("the lateness is %v, and %v while timers lag", onTime, p.lateness(late))
	}
}
