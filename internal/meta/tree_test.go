package meta

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/policy"
)

func TestListingAnswersLookupsAndMissesAcrossARestart(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expectNames("big", 100)
		r.expectNames("small", 1)
		r.restart()
		r.expectCost("after a restart", 0, 0, func() {
			r.expect(inBig(77), nil)
			r.expect(inBig(77)+"x", syscall.ENOENT)
			r.expect("small/f", nil)
			r.expect("small/g", syscall.ENOENT)
			r.expectNames("big", 100)
		})
	})
}

func TestOneNameDoesNotListALongFolder(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expectCost("one name, twice", 2, 2, func() {
			r.expect(inBig(77), nil)
			r.expect(inBig(77), nil)
		})
		r.expect("big/x", syscall.ENOENT)
	})
}

func TestDirectoryIsListedOnlyAfterSeveralLookups(t *testing.T) {
	on(t, directory, func(r *rig) {
		for _, name := range []string{"a", "b", "c", "d"} {
			r.expect("small/"+name, syscall.ENOENT)
		}
		r.expectCalls(2, 1)
	})
}

func (r *rig) failLists(err error) {
	r.source.SetFault(func(_ context.Context, op, _ string) error {
		if op == "List" {
			return err
		}
		return nil
	}, 0)
}

func TestLookupsWorkWhereListingIsDenied(t *testing.T) {
	over(t, []kind{sorted, unsorted}, func(r *rig) {
		r.failLists(syscall.EACCES)
		r.expect(inBig(1), nil)
		r.expect(inBig(2), nil)
		r.expectCalls(2, 1)
	})
}

type unordered struct{ sourcetest.Sorted }

func (unordered) ListAfter(context.Context, string, string, int, func() bool) ([]backing.Entry, string, error) {
	return nil, "", ranges.ErrUnordered
}

func TestStoreThatDoesNotSortIsListedByCursor(t *testing.T) {
	for _, first := range []func(*rig){func(r *rig) { r.expect(inBig(77), nil) }, func(*rig) {}} {
		on(t, sorted, func(r *rig) {
			r.restart(func(o *Options) { o.Source = unordered{sourcetest.Sorted{Source: r.source}} })
			first(r)
			r.expectNames("big", 100)
			r.expectCost("lookups", 0, 0, func() { r.expect(inBig(55), nil); r.expect("big/x", syscall.ENOENT) })
		})
	}
}

// repeating begins each later page with two names of the first, one of them as a subfolder.
type repeating struct{ *sourcetest.Source }

func (s repeating) List(ctx context.Context, folder, cursor string) (backing.Page, error) {
	page, err := s.Source.List(ctx, folder, cursor)
	if cursor != "" {
		page.Entries = append(page.Entries, backing.Entry{Name: "03", Mode: syscall.S_IFREG}, backing.Entry{Name: "04", Mode: syscall.S_IFDIR})
	}
	return page, err
}

func TestNameOnTwoPagesIsListedOnce(t *testing.T) {
	on(t, unsorted, func(r *rig) {
		r.restart(func(o *Options) { o.Source = repeating{r.source} })
		r.expectNames("big", 100)
		if e, _, err := r.Lookup(r.t.Context(), inBig(4)); err != nil || !e.IsFolder() {
			r.t.Errorf("the subfolder does not hide the file: %v", err)
		}
	})
}

func TestLostCursorStartsTheNextListingAfresh(t *testing.T) {
	on(t, directory, func(r *rig) {
		first := r.Prefetch("big", nil)
		r.failLists(backing.ErrChanged)
		if _, err := r.List(r.t.Context(), "big", first); !errors.Is(err, backing.ErrChanged) || r.IsListed("big") {
			r.t.Errorf("got %v, and the first page is still trusted: %v", err, r.IsListed("big"))
		}
	})
}

func TestZeroTTLAsksEachTime(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.restart(func(o *Options) { o.TTL = 0 })
		r.names("small")
		r.expect("small/f", nil)
		r.source.Delete("small/f")
		r.expect("small/f", syscall.ENOENT)
		r.expectCalls(2, 1)
		r.expectNames("big", 100)
	})
}

func TestKernelGetsOnlyWhatIsLeftOfTheTTL(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expect("small/f", nil)
		r.pass(ttl * 3 / 4)
		if left := r.expect("small/f", nil); left != ttl/4 {
			r.t.Errorf("%v left", left)
		}
	})
}

func TestNewFirstPageIsNeverFollowedByOldPages(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.names("big")
		r.source.Delete(inBig(0)) // which moves every name up by one
		r.Forget(inBig(0))
		r.expect(inBig(1), nil)
		r.expect(inBig(10), nil)
		r.expect(inBig(11), nil)
		r.expectNames("big", 99)
		r.expectCost("a missing name", 0, 0, func() { r.expect("big/55x", syscall.ENOENT) })
	})
}

func TestExpireEndsTheMemoryOfAMissingName(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expect("big/new", syscall.ENOENT)
		r.source.Put("big/new", nil)
		r.expect("big/new", syscall.ENOENT)
		r.pass(time.Second)
		r.Expire("")
		r.expect("big/new", nil)
	})
}

func TestOutageServesExpiredPagesAndClaimsNothingElse(t *testing.T) {
	hang := func(ctx context.Context, _, path string) error {
		if path == "unseen" || path == "unseen/f" {
			return backing.ErrUnavailable // as after the timeout
		}
		<-ctx.Done()
		return ctx.Err()
	}
	for _, fault := range []sourcetest.Fault{sourcetest.Down, hang} {
		over(t, allKinds, func(r *rig) {
			if err := r.Check(r.t.Context()); err != nil {
				r.t.Fatal(err)
			}
			r.names("big")
			r.pass(ttl)
			r.source.SetFault(fault, StaleAfter)
			r.restart()
			go func() { time.Sleep(trip); r.clock.Advance(2 * time.Second) }() // the first call gives the source a second
			if err := r.Check(r.t.Context()); err != nil {
				r.t.Errorf("Check: %v", err)
			}
			r.expect(inBig(77), nil)
			r.expect("unseen/f", backing.ErrUnavailable)
			r.expectNames("big", 100)
		})
	}
}

func TestForgottenNameLeavesItsSiblingsForAnOutage(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.names("big")
		r.source.Delete(inBig(55))
		r.Forget(inBig(55))
		r.restart()
		r.expect(inBig(55), syscall.ENOENT)
		r.outage()
		r.expect(inBig(1), nil)
		r.expect(inBig(56), nil)
	})
}

func TestUnfinishedListingLeavesTheLastCompleteOneForAnOutage(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.NewCursors = true
		r.names("big")
		for range 2 {
			r.pass(ttl)
			r.Prefetch("big", nil)
		}
		r.outage()
		r.restart()
		r.expect(inBig(77), nil)
		r.expectNames("big", 100)
	})
}

func TestPartOfAListingShowsNoNameToBeMissing(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.Prefetch("big", nil)
		r.outage()
		r.expect(inBig(77), backing.ErrUnavailable)
	})
}

func (r *rig) flood() {
	block := make([]byte, MaxStored)
	for i := range uint64(200) {
		r.opts.Flash.Put(policy.Key{Lo: i}, block)
		r.opts.Flash.Hit(policy.Key{Lo: i})
		r.opts.Flash.Hit(policy.Key{Lo: i})
	}
}

func TestPagesInUseOutliveAFloodOfBlocks(t *testing.T) {
	on(t, sorted, func(r *rig) {
		if err := r.Check(r.t.Context()); err != nil {
			r.t.Fatal(err)
		}
		r.names("big")
		r.pass(saveEvery)
		r.flood()
		if !r.writes.has(r.anchorKey()) {
			r.t.Error("the anchor was evicted")
		}
		r.pass(saveEvery)
		r.cancel() // a crash
		r.Tree = New(r.opts)
		r.outage()
		r.expectNames("big", 100)
	})
}

func TestKeysAreAllThatAnOutageNeeds(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.Put("other/f", nil)
		r.names("big")
		r.expect("small/f", nil)
		r.expect("other/f", nil)
		needed := slices.Concat(r.Keys("", true), r.Keys("big", true), r.Keys("small", true), r.Keys("small/f", false))
		all := append(r.Keys("other", true), r.Keys("other/f", false)...)
		r.cancel()
		for _, key := range all {
			if !slices.Contains(needed, key) {
				r.opts.Flash.Remove(key)
			}
		}
		r.Tree = New(r.opts)
		r.outage()
		r.expectNames("big", 100)
		r.expect("small/f", nil)
		r.expect("other/f", backing.ErrUnavailable)
		for _, key := range needed {
			r.opts.Flash.Remove(key)
		}
		r.cancel()
		r.Tree = New(r.opts)
		r.expect(inBig(77), backing.ErrUnavailable)
		r.expect("small/f", backing.ErrUnavailable)
	})
}

func TestUnchangedPagesAreNotWrittenAgain(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.PageSize = 200
		r.put(1000, func(i int) string { return fmt.Sprintf("long/%04d-%x", i, sourcetest.Noise(i, 30)) })
		changes := make(chan string, 100)
		r.restart(func(o *Options) { o.Changed = func(path string) { changes <- path } })
		written := func() int64 {
			before := r.opts.Flash.Stats().InsertedBytes
			for len(changes) > 0 {
				<-changes
			}
			r.expectNames("long", 1000)
			r.pass(3 * ttl)
			return r.opts.Flash.Stats().InsertedBytes - before
		}
		first := written()
		if len(changes) == 0 {
			r.t.Error("a new listing was not announced")
		}
		written() // which may join short pages
		if again := written(); again > first/8 || len(changes) > 0 {
			r.t.Errorf("%d bytes were written, then %d, and %d changes announced", first, again, len(changes))
		}
	})
}

func TestRefusalIsNotAnOutage(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expect("small/f", nil)
		r.pass(ttl)
		r.source.SetFault(func(context.Context, string, string) error { return syscall.EACCES }, 0)
		r.expect("small/f", syscall.EACCES)
	})
}

func TestSourcesShareNoPages(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.expect("small/f", nil)
		r.source.ID = "another"
		r.source.Delete("small/f")
		r.restart()
		r.expect("small/f", syscall.ENOENT)
	})
}

func TestReaderGoesOnInAnotherProcess(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.Put("big/19/hides-a-file", nil)
		names := map[string]int{}
		for p := (*Page)(nil); p == nil || !p.IsLast(); p = Restore(string(p.AppendTo(nil))) {
			r.restart(func(o *Options) { o.Flash = nil })
			var err error
			p, err = r.List(r.t.Context(), "big", p)
			if err != nil {
				r.t.Fatal(err)
			}
			for i := range p.Len() {
				names[p.Entry(i).Name()]++
			}
		}
		for i := range 100 {
			if _, name := Split(inBig(i)); names[name] != 1 {
				r.t.Errorf("%s came %d times", name, names[name])
			}
		}
	})
}

// hiding resolves any case, and does not list names that begin with a dot.
type hiding struct{ *sourcetest.Source }

func (s hiding) Stat(ctx context.Context, path string) (backing.Entry, error) {
	return s.Source.Stat(ctx, fold(path))
}

func (s hiding) List(ctx context.Context, folder, cursor string) (backing.Page, error) {
	page, err := s.Source.List(ctx, folder, cursor)
	page.Entries = slices.DeleteFunc(page.Entries, func(e backing.Entry) bool { return e.Name[0] == '.' })
	return page, err
}

func TestUnlistedNamesResolve(t *testing.T) {
	for _, folder := range []string{"small/", "big/"} {
		on(t, directory, func(r *rig) {
			for _, name := range []string{".zfs/snapshot", ".odd", "readme", "caf\u00e9"} {
				r.source.Put(folder+name, nil)
			}
			r.restart(func(o *Options) { o.Source = hiding{r.source} })
			r.expect(folder+".odd", nil)
			for range 2 {
				r.pass(2 * ttl)
				r.names(folder[:len(folder)-1])
				for _, name := range []string{".odd", ".zfs", "README", "CAFE\u0301"} {
					r.expect(folder+name, nil)
					r.expectCost(name+" again", 0, 0, func() { r.expect(folder+name, nil) })
				}
				r.expectCost("ordinary missing names", 0, 0, func() {
					for _, name := range []string{".git", "readme.md", "notes.txt~", "日本"} {
						r.expect(folder+name, syscall.ENOENT)
					}
				})
			}
		})
	}
}

func TestWholeAndCachedNeverAskTheSource(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.names("big")
		r.names("small")
		r.expectCost("cached listings", 0, 0, func() {
			if p := r.Whole("small"); p == nil || p.Len() != 1 || r.Whole("big") != nil || r.Whole("unseen") != nil {
				r.t.Errorf("a listing is wrongly whole, or this is not: %+v", p)
			}
		})
		r.pass(3 * ttl)
		r.expectCost("expired listings", 0, 0, func() {
			names := 0
			for p := range r.Cached("big") {
				names += p.Len()
			}
			if names < 100 || r.Whole("small") != nil {
				r.t.Errorf("%d names are cached, or an expired listing is whole", names)
			}
		})
	})
}
