package blocks

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/urgency"
)

func TestReadersGoFirstAndAllKeepToTheBandwidth(t *testing.T) {
	clock := clockwork.NewFakeClock()
	s := NewScheduler(1000, clock)
	now, done := make(chan struct{}), make(chan string, 3)
	close(now)
	ask := func(name string, awaited chan struct{}, waiters int) {
		go func() {
			if s.Pace(urgency.With(t.Context(), awaited), 1000) == nil {
				done <- name
			}
		}()
		if err := clock.BlockUntilContext(t.Context(), waiters); err != nil {
			t.Fatal(err)
		}
	}
	expect := func(name string, after time.Duration) {
		t.Helper()
		if clock.Advance(after - time.Millisecond); len(done) > 0 {
			t.Fatalf("%s went early", <-done)
		}
		if clock.Advance(time.Millisecond); <-done != name {
			t.Fatalf("it was the turn of %s", name)
		}
	}
	ask("first", now, 0)
	<-done
	ask("prefetch", nil, 1)
	ask("reader", now, 2)
	expect("reader", time.Second-burst)
	if err := clock.BlockUntilContext(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	expect("prefetch", time.Second)

	s.Received(3500) // a hedged request brought 500 bytes more
	ask("last", now, 1)
	expect("last", 1500*time.Millisecond)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if s.Pace(urgency.With(ended, nil), 1000) == nil {
		t.Error("a cancelled request went")
	}
}

func TestWarmKeepsAShareOfTheBandwidthBesideReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewScheduler(1000, clockwork.NewRealClock())
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Second)
		defer cancel()
		var read, warmed atomic.Int64
		var group sync.WaitGroup
		fetch := func(ctx context.Context, bytes *atomic.Int64) {
			for s.Pace(ctx, 100) == nil {
				bytes.Add(100)
			}
		}
		for range 8 {
			group.Go(func() { fetch(ctx, &read) })
			group.Go(func() { fetch(urgency.Requested(urgency.With(ctx, nil)), &warmed) })
		}
		group.Wait()
		if read.Load() < 70_000 || warmed.Load() < 20_000 || read.Load()+warmed.Load() > 101_000 {
			t.Errorf("readers got %d bytes and warm %d, of 100,000", read.Load(), warmed.Load())
		}
	})
}
