package shared

import (
	"context"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/doubles/redistest"
	"github.com/emberfs/emberfs/policy"
)

// hold leases keys and stays in the fetch until the test ends or release is called.
func (m *machine) hold(keys []policy.Key) (release func()) {
	ctx, release := context.WithCancel(m.t.Context())
	fetching := make(chan struct{})
	go m.Load(ctx, keys, nil, func([]int) {
		close(fetching)
		<-ctx.Done()
	})
	<-fetching
	return release
}

func TestLeases(t *testing.T) {
	t.Parallel()
	keys := run(1, 0, 4)
	for name, c := range map[string]struct {
		then        func(holder *machine, release func()) // runs once the other machine waits
		fetched     int
		takesLeases bool // the waiter gets the leases, and does not just give up
	}{
		"slow holder": {then: func(holder *machine, release func()) {
			time.Sleep(leaseTTL * 3 / 4)
			release()
			time.Sleep(leaseTTL * 3 / 4)
			for _, key := range keys {
				holder.Store(key, [][]byte{holder.content(key)})
			}
		}},
		"failed fetch": {then: func(holder *machine, _ func()) {
			for _, key := range keys {
				holder.Abandon(key)
			}
		}, fetched: 4, takesLeases: true},
		"closed holder": {then: func(holder *machine, _ func()) { _ = holder.Close() }, fetched: 4, takesLeases: true},
		"dead holder":   {then: func(holder *machine, _ func()) { holder.cancel() }, fetched: 4, takesLeases: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := redistest.Start(t, redistest.Options{})
			holder, waiter := open(t, s.URL(), ""), open(t, s.URL(), "")
			release := holder.hold(keys)
			fetched, done := 0, make(chan struct{})
			go func() {
				defer close(done)
				waiter.Load(t.Context(), keys, func(int, []byte) bool { return true }, func(indexes []int) { fetched += len(indexes) })
			}()
			eventually(t, "the other machine waits", func() bool { return waiter.Stats().LeaseWaits == 4 })
			c.then(holder, release)
			<-done
			took := s.Client.Get(t.Context(), keyName(keys[0])).Val() == waiter.leases.value
			if fetched != c.fetched || took != c.takesLeases {
				t.Errorf("fetched %d, took the lease: %v", fetched, took)
			}
		})
	}
}

func TestStuckHolderIsAwaitedForAWhile(t *testing.T) {
	s, keys, clock := redistest.Start(t, redistest.Options{}), run(1, 0, 4), clockwork.NewFakeClock()
	for _, key := range keys {
		must(t, s.Client.Set(t.Context(), keyName(key), newLeaseValue(), 0).Err())
	}
	m := openWith(t, Options{URL: s.URL(), Clock: clock})
	start, waited := clock.Now(), make(chan time.Duration, 1)
	go m.Load(t.Context(), keys, nil, func([]int) { waited <- clock.Since(start) })
	eventually(t, "it waits", func() bool { return m.Stats().LeaseWaits == 4 })
	eventually(t, "it fetches", func() bool {
		clock.Advance(slowExchange)
		return len(waited) > 0
	})
	if d := <-waited; d < maxWait {
		t.Errorf("gave up after %v", d)
	}
}

func TestFreeBlocksAreFetchedBeforeWaiting(t *testing.T) {
	s := redistest.Start(t, redistest.Options{})
	open(t, s.URL(), "").hold(run(1, 0, 2))
	m := open(t, s.URL(), "")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var calls [][]int
	m.Load(ctx, run(1, 0, 5), nil, func(indexes []int) {
		calls = append(calls, indexes)
		cancel() // which ends the wait for the rest
	})
	if len(calls) != 2 || len(calls[0]) != 3 || calls[0][0] != 2 || len(calls[1]) != 2 || m.Stats().Errors != 0 {
		t.Errorf("fetch calls %v, %+v", calls, m.Stats())
	}
}

func TestLeaseUpdatesSpareWhatIsNotOurs(t *testing.T) {
	s := redistest.Start(t, redistest.Options{})
	m, ctx, keys := open(t, s.URL(), ""), t.Context(), run(1, 0, 2)
	m.hold(keys)
	must(t, s.Client.Set(ctx, keyName(keys[0]), newLeaseValue(), 0).Err())
	must(t, s.Client.Set(ctx, keyName(keys[1]), appendEntry(nil, 1, [][]byte{{1}}), 0).Err())
	must(t, m.Close())
	if n := s.Client.DBSize(ctx).Val(); n != 2 {
		t.Errorf("%d of 2 keys are left", n)
	}
}

func TestLeaseEndsIfNoStoreComes(t *testing.T) {
	clock := clockwork.NewFakeClock()
	l, key := leases{clock: clock, held: map[policy.Key]lease{}}, policy.Key{}
	l.add(key)
	l.freeIn(key, time.Hour)
	if ttl := l.due(clock.Now().Add(time.Minute), false)[key]; ttl != leaseTTL {
		t.Errorf("within the grace the lease got %v", ttl)
	}
	if ttl, ok := l.due(clock.Now().Add(2*time.Hour), false)[key]; !ok || ttl != 0 || len(l.held) != 0 {
		t.Errorf("after the grace the lease got %v, %v", ttl, ok)
	}
}
