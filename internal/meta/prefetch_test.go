package meta

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/urgency"
)

// onMiss restarts with a callback that also gets the number of misses in the folder so far.
func (r *rig) onMiss(missed func(folder, name string, misses int)) {
	misses := map[string]int{}
	r.restart(func(o *Options) {
		o.Missed = func(folder, name string) {
			misses[folder]++
			missed(folder, name, misses[folder])
		}
	})
}

func TestPathsUsedTogetherAreCheckedTogether(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		module := func(i int) string { return fmt.Sprintf("lib/%02d/cache/m", i) }
		r.put(40, module)
		used := paths(40, module)[:30]
		r.program().open(used...)
		r.restart()
		r.pass(2 * ttl)
		r.expectCost("the next day", 12, 130, func() {
			var all sync.WaitGroup
			for _, path := range used {
				all.Go(func() {
					if e, ok := r.PrefetchPath(path); !ok || e.Name() != "m" {
						r.t.Errorf("%s: got %q and %v", path, e.Name(), ok)
					}
				})
			}
			all.Wait()
		})
		r.expectCost("again", 0, 0, func() { r.PrefetchPath(used[0]) })
		r.expectCost("the program", 0, 0, func() { r.program().open(used...) })
	})
}

func TestPrefetchedPathTakesOneRoundTripAndIsNoUse(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.Put("a/b/c/d", nil)
		var asked atomic.Int64
		r.restart(func(o *Options) { o.MayPrefetch = func() bool { asked.Add(1); return true } })
		if waits, calls := r.cost(func() { r.PrefetchPath("a/b/c/d") }); waits != 1 || calls != 5 || asked.Load() != 5 {
			r.t.Errorf("%d waits and %d calls, with %d consents", waits, calls, asked.Load())
		}
		r.expectCost("a name in a long folder", 2, 3, func() { r.PrefetchPath(inBig(77)) })
		if _, ok := r.PrefetchPath("a/x/c"); ok {
			r.t.Error("a missing path was found")
		}
		r.pass(ttl * 3 / 4)
		r.expectCost("afterwards", 0, 0, func() {
			r.PrefetchPath("a/b/c/d")
			r.Peek("a/b/c/d")
			r.Place("a/b/c", "d")
			r.pass(2 * ttl)
		})
	})
}

func TestDeclinedPrefetchSendsNothing(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.names("big")
		r.restart(func(o *Options) { o.MayPrefetch = func() bool { return false } })
		r.pass(2 * ttl)
		r.expectCost("declined", 0, 0, func() {
			r.PrefetchPages("big", "", 5)
			r.startSubtree("")
			if _, ok := r.PrefetchPath(inBig(1)); ok || r.Prefetch("big", nil) != nil {
				r.t.Error("an expired answer was returned")
			}
		})
		r.expect(inBig(1), nil)
	})
}

func TestPagesUsedTogetherAreCheckedTogether(t *testing.T) {
	on(t, sorted, func(r *rig) {
		long := func(i int) string { return fmt.Sprintf("long/%04d", i) }
		r.put(2000, long)
		prefetch := func(folder, name string, misses int) { r.PrefetchPages(folder, name, min(misses/2, 8)) }
		epoch := func() { r.program().open(paths(1000, long)...) }
		r.onMiss(prefetch)
		r.expectCost("half of 200 pages, cold", 60, 350, epoch)
		r.onMiss(prefetch)
		r.pass(2 * ttl)
		r.expectCost("the next day", 35, 170, epoch)
	})
}

func TestPrefetchedPagesOfACursorListingAddUp(t *testing.T) {
	on(t, unsorted, func(r *rig) {
		r.expect(inBig(99), nil)
		r.expect("small/f", nil)
		r.PrefetchPages("small", "f", 3)
		r.PrefetchPages("big", "99", 3)
		r.PrefetchPages("big", "98", 4)
		r.settle()
		r.expect(inBig(75), nil)
		r.expectCalls(1, 9)
		r.pass(2 * ttl)
		r.PrefetchPages("big", "99", 2)
		r.expectCalls(1, 11)
	})
}

func TestSmallSubtreeIsListedAtOnce(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.source.PageSize = 50
		file := func(i int) string { return fmt.Sprintf("lib/%03d/sub/%d", i/3, i%3) }
		r.put(600, file)
		r.source.Put("lib/007/sub", nil) // hidden by the folder
		for _, when := range []string{"cold", "expired"} {
			r.expectCost("400 folders, "+when, 0, 14, func() {
				r.startSubtree("lib")
				r.startSubtree("lib")
			})
			r.expectCost("their listings", 0, 0, func() {
				for i := range 200 {
					r.expectNames(fmt.Sprintf("lib/%03d", i), 1)
					r.expectNames(fmt.Sprintf("lib/%03d/sub", i), 3)
				}
			})
			r.pass(3 * ttl)
		}
	})
}

func TestSubtreeOfLongFoldersCostsOneRequest(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.put(800, func(i int) string { return fmt.Sprintf("lib/%d/%02d", i/100, i%100) })
		r.names("lib")
		r.expectCost("the subtree", 0, 1, func() { r.startSubtree("lib") })
		r.expectNames("lib/0", 100)
	})
}

func TestOnlyProgramsThatWaitAreReported(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		var missed []string
		r.onMiss(func(folder, name string, _ int) { missed = append(missed, folder+" "+name) })
		r.source.SetFault(func(context.Context, string, string) error {
			time.Sleep(trip)
			r.clock.Advance(time.Millisecond)
			return nil
		}, 0)
		r.PrefetchPath("small/f")
		r.expect("small/f", nil)
		if r.Waited() != 0 {
			r.t.Errorf("waited %v for nothing", r.Waited())
		}
		r.expect("other/x", syscall.ENOENT)
		r.names("big")
		if want := []string{"other x", "big "}; !slices.Equal(missed, want) || r.Waited() < 2*time.Millisecond {
			r.t.Errorf("missed %q in %v, want %q", missed, r.Waited(), want)
		}
	})
}

func TestPeekSeesAnswersOfAnyAge(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.names("big")
		r.expect("small/f", nil)
		r.restart()
		r.pass(2 * ttl)
		r.expectCost("peeks", 0, 0, func() {
			for path, want := range map[string]bool{inBig(77): true, "small/f": true, "big/x": false, "unseen/f": false} {
				if _, ok := r.Peek(path); ok != want {
					r.t.Errorf("%s: %v", path, ok)
				}
			}
		})
		if r.folders.peek("unseen") != nil {
			r.t.Error("a folder was created")
		}
	})
}

func TestHintOutlivesARestart(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.SaveHint("a", []byte("record"))
		r.SaveHint("b", []byte("record"))
		r.SaveHint("b", nil)
		r.restart()
		if r.Hint("a") != "record" || r.Hint("b") != "" {
			r.t.Errorf("got %q and %q", r.Hint("a"), r.Hint("b"))
		}
	})
}

func TestNothingIsRefreshedUnderATTLOfForever(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.restart(func(o *Options) { o.TTL, o.Flash = Forever, nil }) // or the ticker for saving would go through all the years
		for range 3 {
			r.Forget(inBig(1))
			r.expectNames("big", 100)
			if left := r.expect(inBig(1), nil); left < Forever/4 {
				r.t.Errorf("%v left", left)
			}
			r.pass(time.Second)
		}
		r.clock.Advance(Forever / 10)
		r.expectCost("ten years on", 0, 0, func() { r.expectNames("big", 100) })
		if n := len(r.schedule.all()); n != 0 {
			r.t.Errorf("%d refreshes are scheduled", n)
		}
	})
}

func TestNobodyIsSaidToWaitForAPrefetch(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.put(8, func(i int) string { return fmt.Sprintf("lib/%d/f", i) })
		r.source.SetFault(func(ctx context.Context, op, path string) error {
			select {
			case <-urgency.Awaited(ctx):
				r.t.Errorf("%s of %q is urgent", op, path)
			default:
			}
			return nil
		}, 0)
		r.startSubtree("lib")
		r.PrefetchPath("lib/3/f")
		r.Prefetch("big", nil)
		r.PrefetchPages("big", "", 3)
		r.settle()
		if got, want := r.LookupsPerPage("big"), map[kind]int{sorted: 1, slashless: 1, unsorted: 2, directory: 16}[r.kind]; got != want {
			r.t.Errorf("a page costs %d lookups, want %d", got, want)
		}
	})
}
