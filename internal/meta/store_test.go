package meta

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/policy"
)

func smallMemory(o *Options) { o.Budget.Names = 256 << 10 }

// evictFolders looks into more folders than smallMemory has room for.
func (r *rig) evictFolders(prefix string) {
	for i := range 400 {
		r.expect(fmt.Sprintf("%s%d/f", prefix, i), syscall.ENOENT)
	}
	r.Save()
	runtime.GC()
}

// hold keeps back the source's answers about a path and what is under it, until release is called.
func (r *rig) hold(op, top string) (asked <-chan struct{}, release func()) {
	calls, answer := make(chan struct{}, 64), make(chan struct{})
	r.source.SetFault(func(_ context.Context, called, path string) error {
		if strings.HasPrefix(path, top) && (op == "" || op == called) {
			calls <- struct{}{}
			<-answer
		}
		return nil
	}, 0)
	return calls, func() { r.recover(); close(answer); r.settle() }
}

func TestForgetOutlastsTheEvictionOfItsFolder(t *testing.T) {
	forget := func(r *rig, op, top, path string, ask func()) {
		r.restart(smallMemory)
		asked, release := r.hold(op, top)
		go ask()
		<-asked
		r.evictFolders("before")
		r.clock.Advance(time.Second)
		forgotten := r.clock.Now()
		r.Forget(path)
		r.evictFolders("after")
		release()
		r.expect(path, nil)
		if !r.AskedSince(path, forgotten) {
			r.t.Errorf("%s: the answer is from before Forget", path)
		}
	}
	over(t, allKinds, func(r *rig) { forget(r, "", "small", "small/f", func() { r.expect("small/f", nil) }) })
	over(t, allKinds, func(r *rig) { forget(r, "", "small", "small/f", func() { r.names("small") }) })
	on(t, sorted, func(r *rig) {
		r.put(8, func(i int) string { return fmt.Sprintf("lib/%d/f", i) })
		forget(r, "ListBelow", "lib", "lib/3/f", func() { r.startSubtree("lib") })
	})
}

func (r *rig) written() int64 { return r.opts.Flash.Stats().InsertedBytes }

func TestAnswersAreHandedOverBeforeTheyAreStored(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		if err := r.Check(r.t.Context()); err != nil {
			r.t.Fatal(err)
		}
		r.expect("", nil)
		r.expect("small/f", nil)
		r.expectNames("big", 100)
		if r.written() > 0 {
			r.t.Errorf("programs waited for %d bytes to be written", r.written())
		}
		r.Save()
		r.crash()
		r.outage()
		if err := r.Check(r.t.Context()); err != nil {
			r.t.Error(err)
		}
		r.expect("small/f", nil)
		r.expectNames("big", 100)
	})
}

// crash starts a new Tree with only what the last one has handed to flash.
func (r *rig) crash() {
	r.settle()
	r.cancel()
	r.Tree = New(r.opts)
}

// inWide has 20 folders, whose listings are too large to be stored inline.
func inWide(i int) string {
	return fmt.Sprintf("wide/%02d/%x", i%20, sourcetest.Noise(i, 100))
}

func wideFolder(i int) string { return fmt.Sprintf("wide/%02d", i) }

func TestPrefetchedListingsEvictNothingFromMemory(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.PageSize = 40
		r.put(800, inWide)
		r.restart(smallMemory, func(o *Options) { o.Flash = nil })
		use := func() { r.expectNames("big", 100); r.expectNames(wideFolder(0), 40) }
		use()
		for i := range 400 {
			r.Prefetch(fmt.Sprint("empty", i), nil)
			r.Prefetch(wideFolder(1+i%19), nil)
		}
		runtime.GC()
		r.expectCost("what was in use", 0, 0, use)

		r.evictFolders("other")
		r.Prefetch("small", nil)
		runtime.GC()
		r.expectCost("a prefetch into full memory", 0, 0, func() { r.expectNames("small", 1) })
	})
}

func TestPrefetchedListingsTakeOnlyFreeFlash(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.PageSize = 40
		r.put(800, inWide)
		r.flood()
		before := r.written()
		r.Prefetch(wideFolder(0), nil)
		r.Prefetch(wideFolder(1), nil)
		r.PrefetchPath("small/f")
		r.restart()
		if r.written() > before {
			r.t.Errorf("%d bytes were written to a full cache", r.written()-before)
		}
		r.Prefetch(wideFolder(2), nil)
		r.Save()
		r.expectNames(wideFolder(2), 40)
		r.Save()
		r.crash()
		r.outage()
		r.expectNames(wideFolder(2), 40)
	})
}

func TestOnlyProgramsCountAsHitsOnFlash(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.source.PageSize = 40
		r.put(800, inWide)
		for range 3 {
			r.Prefetch(wideFolder(0), nil)
			r.Prefetch(wideFolder(1), nil)
			r.Peek(inWide(0))
			r.expect(inWide(1), nil)
			r.restart()
		}
		block := make([]byte, MaxStored)
		for i := range uint64(40) { // a scan
			r.opts.Flash.Put(policy.Key{Lo: i}, block)
		}
		r.outage()
		r.expect(inWide(0), backing.ErrUnavailable)
		r.expect(inWide(1), nil)
	})
}

func TestPendingWritesAreBoundedAndNoneIsLost(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.source.PageSize = 40
		r.put(800, inWide)
		r.restart(smallMemory)
		r.settle()
		r.writes.filling = nil // the writer hears of nothing, as if it were held up
		for i := range 20 {
			r.expectNames(wideFolder(i), 40)
			if r.writes.weight > 2*r.limits.writes {
				r.t.Fatalf("%d bytes are pending, with a limit of %d", r.writes.weight, r.limits.writes)
			}
		}
		r.restart()
		r.outage()
		for i := range 20 {
			r.expectNames(wideFolder(i), 40)
		}
	})
}
