package guess

import (
	"context"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"
	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/policy"
)

func newScheduler(mode Mode, bandwidth int64) (*Scheduler, *clockwork.FakeClock) {
	clock := clockwork.NewFakeClock()
	return New(Options{Mode: mode, Bandwidth: bandwidth, Budget: budget.Budget{SourceRequests: 8, Habits: 1 << 20}, Clock: clock}), clock
}

func TestGuessesCostAMultipleOfWhatAJobReads(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, clock := newScheduler(Auto, 0)
		var read, guessed amount
		underWay := 0
		t.Repeat(map[string]func(*rapid.T){
			"read": func(t *rapid.T) {
				n := rapid.Int64Range(1, 1000).Draw(t, "bytes")
				s.Earn(n, rapid.Bool().Draw(t, "guessed"))
				read.bytes, read.requests = read.bytes+n, read.requests+1
			},
			"guess": func(t *rapid.T) {
				kind, n := Kind{Bulk: rapid.Bool().Draw(t, "bulk")}, rapid.Int64Range(1, 3000).Draw(t, "bytes")
				affordable := guessed.bytes+n <= 7*read.bytes && guessed.requests < 7*read.requests && underWay < 4
				if s.Grant(kind, n, 1) {
					guessed.bytes, guessed.requests, underWay = guessed.bytes+n, guessed.requests+1, underWay+1
				} else if affordable {
					t.Fatal("an affordable guess was refused")
				}
				if guessed.bytes > 8*read.bytes || guessed.requests > 8*read.requests || underWay > 8 {
					t.Fatalf("guessed %+v for %+v read, with %d under way", guessed, read, underWay)
				}
			},
			"land": func(t *rapid.T) {
				if underWay == 0 {
					t.Skip("none is under way")
				}
				s.Landed()
				underWay--
			},
			"next job": func(*rapid.T) {
				clock.Advance(Lapse + time.Second)
				read, guessed = amount{}, amount{}
			},
		})
	})
}

func TestBulkLeavesCreditToOtherGuesses(t *testing.T) {
	s, _ := newScheduler(Auto, 0)
	s.Earn(100, false)
	for s.Grant(Kind{Bulk: true}, 100, 1) {
		s.Landed()
	}
	if !s.Grant(Kind{}, 100, 1) {
		t.Error("nothing is left for a stream")
	}
}

func TestModes(t *testing.T) {
	for name, want := range map[string][3]bool{"auto": {true, true, true}, " Files\r": {true, false, true}, "OFF": {}} {
		mode, err := ParseMode(name)
		s, _ := newScheduler(mode, 0)
		s.Earn(100, false)
		if got := [3]bool{s.Grant(Kind{}, 1, 1), s.Grant(Kind{Unopened: true}, 1, 1), s.GrantListing()}; got != want || err != nil {
			t.Errorf("%q allows %v, error %v", name, got, err)
		}
	}
	if _, err := ParseMode("on"); err == nil {
		t.Error("a wrong name passed")
	}
}

func TestListingsRunOut(t *testing.T) {
	s, _ := newScheduler(Auto, 0)
	s.EarnListings()
	granted := 0
	for granted < 1000 && s.GrantListing() {
		granted++
	}
	if granted != firstListings+multiple {
		t.Errorf("%d listings", granted)
	}
}

func TestAMarkIsTakenOnce(t *testing.T) {
	s, _ := newScheduler(Auto, 0)
	for lo := range uint64(20_000) {
		s.Mark(policy.Key{Hi: 7, Lo: 2 * lo})
		s.Mark(policy.Key{Hi: 7, Lo: 2 * lo})
	}
	for lo := range uint64(40_000) {
		if key := (policy.Key{Hi: 7, Lo: lo}); s.Unmark(key) != (lo%2 == 0) || s.Unmark(key) {
			t.Fatalf("block %d", lo)
		}
	}
}

func TestReadersGoFirstAndAllKeepToTheBandwidth(t *testing.T) {
	s, clock := newScheduler(Auto, 1000)
	now, done := make(chan struct{}), make(chan string, 3)
	close(now)
	ask := func(name string, awaited chan struct{}, waiters int) {
		go func() {
			if s.Pace(t.Context(), 1000, awaited) == nil {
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
	ask("guess", nil, 1)
	ask("reader", now, 2)
	expect("reader", time.Second-burst)
	if err := clock.BlockUntilContext(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	expect("guess", time.Second)

	s.Received(3500) // a second request brought 500 bytes more
	ask("last", now, 1)
	expect("last", 1500*time.Millisecond)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if s.Pace(ended, 1000, nil) == nil {
		t.Error("a cancelled request went")
	}
}
