package meta

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

func inLong(i int) string { return fmt.Sprintf("long/%03d", i) }

func TestReadAheadStaysWithinTheTTL(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.restart(func(o *Options) { o.Budget = budget.For(256<<20, 0, 2, 1024) })
		r.put(400, inLong)
		for _, pause := range []time.Duration{ttl / 50, ttl / 5} {
			r.expectCost(fmt.Sprint("40 pages, one in ", pause), 60, 65, func() {
				var err error
				for p := (*Page)(nil); p == nil || !p.IsLast(); r.pass(pause) {
					p, err = r.List(r.t.Context(), "long", p)
					if err != nil {
						r.t.Fatal(err)
					}
				}
				r.pass(3 * ttl)
			})
		}
	})
}

func TestRunningProgramDoesNotWaitForAFolderThatGrows(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.put(55, inLong)
		r.names("long")
		p := r.program()
		p.run(2*ttl, inLong(3))
		for i := range 5 {
			before := r.timeOf("long")
			r.source.Put(inLong(10*i+4)+"x", nil) // which splits a full page
			if waits := p.run(ttl, inLong(3)); waits > 0 || r.timeOf("long").Equal(before) {
				r.t.Errorf("name %d: %d waits, and the time went from %v to %v", i, waits, before, r.timeOf("long"))
			}
		}
	})
}

func TestPolledFileDoesNotPayForAWholeListing(t *testing.T) {
	over(t, []kind{unsorted, directory}, func(r *rig) {
		r.put(300, inLong)
		r.names("long")
		r.expectCost("two TTLs", 0, 10, func() {
			for range 20 {
				for range 200 {
					r.expect(inLong(7), nil)
				}
				r.pass(ttl / 10)
			}
		})
	})
}

func TestForgetOutlastsARequestUnderWay(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		for _, ask := range []func(){func() { r.expect("small/f", nil) }, func() { r.names("small") }} {
			r.pass(2 * ttl)
			r.Forget("small")
			asked, answer := make(chan struct{}, 16), make(chan struct{})
			r.source.SetFault(func(context.Context, string, string) error { asked <- struct{}{}; <-answer; return nil }, 0)
			go ask()
			<-asked
			r.clock.Advance(time.Second)
			forgotten := r.clock.Now()
			r.Forget("small/f")
			r.recover()
			close(answer)
			r.settle()
			if r.expect("small/f", nil); !r.AskedSince("small/f", forgotten) {
				r.t.Error("the answer is from before Forget")
			}
		}
	})
}

func TestFolderTimeIsTrustedNoLongerThanItsListing(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.Prefetch("small", nil)
		r.pass(ttl * 4 / 5)
		if left := r.expect("small", nil); left > ttl/5 {
			r.t.Errorf("a prefetched listing has %v left, and its folder's time %v", ttl/5, left)
		}
	})
}

func TestFolderTimeIsTrustedAsItsLeastTrustedPage(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.put(15, inLong)
		r.names("long")
		r.pass(ttl / 10)
		f := r.folder("long")
		f.listing.table[0].hot, f.listing.table[0].fetched = true, r.now()
		if _, left := r.dated(f, Entry{}, ttl); left > ttl/2 {
			r.t.Errorf("the kernel would not tell of its use before the second page expires, in %v", left)
		}
	})
}

// limitsSeen is a sorted store that notes how many names it is asked for.
type limitsSeen struct {
	sourcetest.Sorted
	limits *[]int
}

func (s limitsSeen) ListAfter(ctx context.Context, folder, after string, limit int, shouldContinue func() bool) ([]backing.Entry, string, error) {
	*s.limits = append(*s.limits, limit)
	return s.Sorted.ListAfter(ctx, folder, after, limit, shouldContinue)
}

func TestSmallFolderIsAskedForAsOne(t *testing.T) {
	on(t, sorted, func(r *rig) {
		var limits []int
		r.source.PageSize = 1000
		r.restart(func(o *Options) { o.Source = limitsSeen{sourcetest.Sorted{Source: r.source}, &limits} })
		for _, names := range []int{20, 20, 300, 300} {
			r.put(names, inLong)
			r.expectNames("long", names)
			r.pass(3 * ttl)
		}
		if want := []int{0, smallPage, smallPage, 0, 0}; !slices.Equal(limits, want) {
			r.t.Errorf("asked for %v names, want %v", limits, want)
		}
	})
}
