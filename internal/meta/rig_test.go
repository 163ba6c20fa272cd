package meta

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

const (
	ttl = time.Minute
	// trip is how long the source takes over a call, in the time of the test's
	// bubble. The Tree's clock is another, which moves only by pass.
	trip = time.Millisecond
)

type kind string

const (
	sorted    kind = "sorted"
	slashless kind = "slashless"
	unsorted  kind = "unsorted"
	directory kind = "directory"
)

var allKinds = []kind{sorted, slashless, unsorted, directory}

type rig struct {
	*Tree
	t      *testing.T
	kind   kind
	source *sourcetest.Source
	clock  *clockwork.FakeClock

	passing time.Duration // of the bubble's time, spent in pass
}

// over runs a test on each kind of source, which has a folder "big" of 100
// files on 10 pages, and "small" with one.
func over(t *testing.T, kinds []kind, test func(*rig)) {
	for _, kind := range kinds {
		t.Run(string(kind), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(newRig(t, kind)) })
		})
	}
}

func on(t *testing.T, k kind, test func(*rig)) { over(t, []kind{k}, test) }

func newRig(t *testing.T, kind kind) *rig {
	log := slog.New(slog.DiscardHandler)
	store, err := flash.Open(flash.Options{Dir: t.TempDir(), Size: 8 << 20, MaxEntry: MaxStored, Policy: "s3fifo", Log: log})
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, kind: kind, source: sourcetest.New(), clock: clockwork.NewFakeClock()}
	r.source.PageSize, r.source.POSIX = 10, kind == directory
	r.recover()
	r.put(100, inBig)
	r.source.Put("small/f", nil)
	o := Options{Source: r.source, Flash: store, TTL: ttl, Clock: r.clock, Log: log}
	if kind == sorted || kind == slashless {
		o.Source = sourcetest.Sorted{Source: r.source, Slashless: kind == slashless}
	}
	r.Tree = New(o)
	t.Cleanup(func() {
		r.Close()
		r.settle()
		if err := store.Close(); err != nil {
			t.Error(err)
		}
	})
	return r
}

func inBig(i int) string { return fmt.Sprintf("big/%02d", i) }

func (r *rig) put(count int, path func(int) string) {
	for i := range count {
		r.source.Put(path(i), nil)
	}
}

// recover ends any fault of the source.
func (r *rig) recover() {
	r.source.SetFault(func(context.Context, string, string) error { time.Sleep(trip); return nil }, 0)
}

func (r *rig) outage() { r.source.SetFault(sourcetest.Down, StaleAfter) }

func (r *rig) restart(changes ...func(*Options)) {
	r.settle()
	r.Close()
	o := r.opts
	for _, change := range changes {
		change(&o)
	}
	r.Tree = New(o)
}

// settle waits until the source is idle.
func (r *rig) settle() {
	for seen := (sourcetest.Counts{Lists: -1}); seen != r.source.Counts(); time.Sleep(2 * trip) {
		seen = r.source.Counts()
	}
	synctest.Wait()
}

// pass lets time go by for the Tree.
func (r *rig) pass(d time.Duration) {
	defer func(start time.Time) { r.passing += time.Since(start) }(time.Now())
	for ; d > 0; d -= ttl / 20 {
		r.settle()
		r.clock.Advance(min(d, ttl/20))
	}
	r.settle()
}

// cost returns the round trips that work waits for, and the calls that it causes, in the background too.
func (r *rig) cost(work func()) (waits, calls int) {
	r.settle()
	before, start, passing := r.source.Counts(), time.Now(), r.passing
	work()
	waits = int((time.Since(start) - (r.passing - passing)) / trip)
	r.settle()
	after := r.source.Counts()
	return waits, after.Stats + after.Lists - before.Stats - before.Lists
}

func (r *rig) expectCost(what string, maxWaits, maxCalls int, work func()) {
	r.t.Helper()
	if waits, calls := r.cost(work); waits > maxWaits || calls > maxCalls {
		r.t.Errorf("%s: %d waits and %d calls, want at most %d and %d", what, waits, calls, maxWaits, maxCalls)
	}
}

func (r *rig) expect(path string, want error) time.Duration {
	r.t.Helper()
	e, left, err := r.Lookup(r.t.Context(), path)
	if _, name := Split(path); !errors.Is(err, want) || err == nil && e.Name() != name {
		r.t.Errorf("%s: got %q and %v, want %v", path, e.Name(), err, want)
	}
	return left
}

func (r *rig) names(folder string) (names []string) {
	r.t.Helper()
	if err := r.Each(r.t.Context(), folder, func(e Entry) error { names = append(names, e.Name()); return nil }); err != nil {
		r.t.Error(err)
	}
	return names
}

func (r *rig) expectNames(folder string, want int) {
	r.t.Helper()
	names, distinct := r.names(folder), map[string]bool{}
	for _, name := range names {
		distinct[name] = true
	}
	if len(names) != want || len(distinct) != want {
		r.t.Errorf("%q has %d names, %d of them distinct, want %d", folder, len(names), len(distinct), want)
	}
}

func (r *rig) expectCalls(stats, lists int) {
	r.t.Helper()
	if r.settle(); r.source.Counts().Stats != stats || r.source.Counts().Lists != lists {
		r.t.Errorf("%+v, want %d Stats and %d Lists", r.source.Counts(), stats, lists)
	}
}
