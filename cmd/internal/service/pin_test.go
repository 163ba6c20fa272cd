package service

import (
	"context"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
)

const pinnedSize = 20 * 50_000

// A pinRig is a service with 20 files in a/b/set, and a keeper that moves only when it is told to.
type pinRig struct {
	*Service
	t      *testing.T
	source *sourcetest.Source
	clock  *clockwork.FakeClock
}

func newPinRig(t *testing.T) *pinRig {
	r := &pinRig{t: t, source: sourcetest.New()}
	r.source.POSIX, r.source.PageSize = true, 6
	for i := range 20 {
		r.source.Put(fmt.Sprint("a/b/set/", i), sourcetest.Noise(i, pinnedSize/20))
	}
	r.start(testOptions(r.source, t.TempDir()))
	return r
}

func (r *pinRig) start(o Options) {
	r.clock = clockwork.NewFakeClock()
	o.clock = r.clock
	s, err := open(r.t.Context(), o)
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, s.Close()) })
	r.Service = s
	must(r.t, r.clock.BlockUntilContext(r.t.Context(), 1))
}

// pass returns when the keeper has done what is due by then.
func (r *pinRig) pass(d time.Duration) {
	r.clock.Advance(d)
	must(r.t, r.clock.BlockUntilContext(r.t.Context(), 1))
}

func (r *pinRig) pin() error { return r.Pin(r.t.Context(), []string{"a/b/set"}, func(Progress) {}) }

func (r *pinRig) expectPinned(want int64) {
	r.t.Helper()
	if got := r.flash.Stats().PinnedBytes; got < want || got > want+20_000 {
		r.t.Fatalf("%d bytes are pinned; want %d and the listings", got, want)
	}
}

func TestFailedPinIsTriedAgainAndThenCostsNothing(t *testing.T) {
	r := newPinRig(t)
	r.source.SetFault(func(_ context.Context, op, _ string) error {
		if op == "Read" {
			return backing.ErrUnavailable
		}
		return nil
	}, 0)
	if r.pin() == nil {
		t.Fatal("a pin succeeded without its data")
	}
	r.pass(pinTick)
	r.expectPinned(0)
	r.source.SetFault(nil, 0)
	r.pass(firstRetry)
	r.expectPinned(pinnedSize)

	r.pass(time.Hour)
	before := r.source.Counts()
	if r.pass(time.Hour); r.source.Counts() != before {
		t.Errorf("an idle pin went from %+v to %+v", before, r.source.Counts())
	}
}

func TestRefusedListingUnpinsNothing(t *testing.T) {
	for _, refused := range []string{"a", "a/b/set"} {
		r := newPinRig(t)
		must(t, r.pin())
		r.source.SetFault(func(_ context.Context, op, path string) error {
			if path == refused && (op == "List" || path == "a") {
				return syscall.EACCES
			}
			return nil
		}, 0)
		r.pass(pinTick)
		r.expectPinned(pinnedSize)
	}
}

func TestListingsThatLeadToAPinAreKept(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	for i := range 10 {
		r.source.Put(fmt.Sprint("other/", i), sourcetest.Noise(i, 1<<20))
	}
	for range 3 {
		must(t, r.Warm(t.Context(), []string{"other"}, func(Progress) {}))
	}
	must(t, r.Close())
	r.source.SetFault(sourcetest.Down, time.Minute)
	r.start(r.opts)
	for _, folder := range []string{"", "a", "a/b", "a/b/set"} {
		must(t, r.tree.Each(t.Context(), folder, func(meta.Entry) error { return nil }))
	}
	if u, err := r.Cached(t.Context(), "a/b/set"); err != nil || u.PinnedBytes != pinnedSize {
		t.Errorf("%+v, %v", u, err)
	}
}

func TestPinsOfAnotherSourceAreNotInForce(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	for id, want := range []int64{0, pinnedSize} {
		must(t, r.Close())
		r.source.ID = []string{"another", "memory"}[id]
		r.start(r.opts)
		r.expectPinned(want)
	}
}
