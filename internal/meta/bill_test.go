package meta

import (
	"fmt"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

// putTree makes a tree with so many names at each level, and returns its files.
func (r *rig) putTree(top string, fanOut ...int) (files []string) {
	if len(fanOut) == 0 {
		r.source.Put(top, nil)
		return []string{top}
	}
	for i := range fanOut[0] {
		files = append(files, r.putTree(fmt.Sprintf("%s/%03d", top, i), fanOut[1:]...)...)
	}
	return files
}

// keepBusy looks some files up twenty times in a TTL.
func (r *rig) keepBusy(files []string, ttls int) {
	for range 20 * ttls {
		for _, path := range files {
			r.expect(path, nil)
		}
		r.pass(ttl / 20)
	}
}

func every(n int, all []string) (some []string) {
	for chunk := range slices.Chunk(all, n) {
		some = append(some, chunk[0])
	}
	return some
}

func noPrefetch(o *Options) { o.MayPrefetch = func() bool { return false } }

// A refresh comes after 60% of the TTL at the earliest, so three TTLs hold up to six.
func TestBusyFoldersAreRefreshedTogether(t *testing.T) {
	for name, c := range map[string]struct {
		fanOut       []int
		busy         func(files []string) []string
		listsEachTTL int
	}{
		"all of a wide tree":      {[]int{300, 8}, func(f []string) []string { return every(8, f) }, 3 + 2},
		"all of a deep tree":      {[]int{4, 4, 4, 4, 8}, func(f []string) []string { return every(8, f) }, 3 + 8},
		"the end of a large tree": {[]int{900, 8}, func(f []string) []string { return every(8, f[6400:]) }, 1 + 2},
		"a few, far apart":        {[]int{6, 1200}, func(f []string) []string { return every(1200, f) }, 6 + 2},
	} {
		t.Run(name, func(t *testing.T) {
			on(t, sorted, func(r *rig) {
				r.source.PageSize = fullPage
				r.restart(noPrefetch)
				busy := c.busy(r.putTree("set", c.fanOut...))
				r.keepBusy(busy, 2)
				r.expectCost("three TTLs", 0, 6*c.listsEachTTL, func() { r.keepBusy(busy, 3) })

				folder, _ := Split(busy[len(busy)/2])
				r.source.Put(folder+"/000-new", nil)
				r.keepBusy(busy, 1)
				r.expectCost("a new name", 0, 0, func() { r.expect(folder+"/000-new", nil) })
			})
		})
	}
}

func TestABatchNeverCachesAFolderThatItBeganWithin(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.source.PageSize = fullPage
		r.restart(noPrefetch)
		// Folders a and b are in use and too large for a batch, which begins at a/z.
		busy := slices.Concat(r.putTree("a", fullPage/2)[:1], r.putTree("a/z", 4, 1), r.putTree("b", 4, 1))
		r.keepBusy(busy, 3)
		r.expectNames("a", fullPage/2+1)
	})
}

func (r *rig) walk(folder string) {
	var subfolders []string
	if err := r.Each(r.t.Context(), folder, func(e Entry) error {
		if e.IsFolder() {
			subfolders = append(subfolders, Join(folder, e.Name()))
		}
		return nil
	}); err != nil {
		r.t.Error(err)
	}
	for _, path := range subfolders {
		r.expect(path, nil)
		r.walk(path)
	}
}

func TestAWalkCostsLittleMoreThanItsKeys(t *testing.T) {
	for _, fanOut := range [][]int{{600, 4}, {8, 8, 8, 4}, {3, 3, 3, 3, 3, 3, 4}, {2, 12, 28, 4}} {
		on(t, sorted, func(r *rig) {
			r.source.PageSize = fullPage
			r.putTree("top", fanOut...)
			for _, when := range []string{"cold", "expired"} {
				r.expectCost(fmt.Sprint("over 500 folders in ", fanOut, ", ", when), 50, 50, func() { r.walk("top") })
				r.pass(2 * ttl)
			}
		})
	}
}

func TestPrefetchedFoldersWaitForTheirSubtree(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.source.PageSize = fullPage
		files := r.putTree("top", 200, 1)
		r.names("top")
		r.Prefetch("top/000", nil)
		r.expectCost("200 folders at once", 2, 2, func() {
			var all sync.WaitGroup
			for _, path := range files {
				folder, _ := Split(path)
				all.Go(func() { r.Prefetch(folder, nil) })
			}
			all.Wait()
		})
	})
}

func TestTwoDeepPathsAreNoWalk(t *testing.T) {
	on(t, sorted, func(r *rig) {
		files := r.putTree("top", 3, 3, 3, 3, 3)
		r.expectCost("ten folders", 11, 11, func() { r.program().open(files[0], files[len(files)-1]) })
	})
}

func TestNegativeTTL(t *testing.T) {
	const negative = ttl / 10
	over(t, allKinds, func(r *rig) {
		r.restart(func(o *Options) { o.NegativeTTL = new(negative) })
		r.names("small")
		r.names("big")
		r.expect("big/10", nil)
		awaited := []string{"small/_SUCCESS", "big/55-done"}
		for _, path := range awaited {
			if left := r.expect(path, syscall.ENOENT); left != negative {
				r.t.Errorf("the kernel may take %s to be missing for %v", path, left)
			}
			r.source.Put(path, nil)
		}
		r.pass(negative / 2)
		r.expectCost("within it", 0, 0, func() { r.expect(awaited[0], syscall.ENOENT) })
		r.pass(negative)
		r.expectCost("a name that exists", 0, 0, func() { r.expect("big/10", nil) })
		for _, path := range awaited { // the second request is for what overflows a full page
			r.expectCost(path, 1, 2, func() { r.expect(path, nil) })
			r.expectCost(path+" again", 0, 0, func() { r.expect(path, nil) })
		}
		r.expect("small/never", syscall.ENOENT)
		r.pass(2 * negative)
		r.outage()
		r.expect("small/never", syscall.ENOENT)
	})
}

func TestOnlyAListingWaitsForDeletedKeys(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.restart(func(o *Options) {
			o.Source = sourcetest.Sorted{Source: r.source, EmptyReplies: map[string]int{"small": 100}}
		})
		r.expectCost("a lookup", 3, 3, func() { r.expect("small/f", nil) })
		r.expectCost("another", 1, 1, func() { r.expect("small/g", syscall.ENOENT) })
		r.pass(2 * ttl)

		var lister sync.WaitGroup
		lister.Go(func() { r.expectNames("small", 1) })
		time.Sleep(10 * trip)
		start := time.Now()
		r.expect("small/f", nil)
		if waits := time.Since(start) / trip; waits > 1 {
			r.t.Errorf("beside a listing, a lookup waited for %d requests", waits)
		}
		lister.Wait()

		before, _, _ := r.Lookup(r.t.Context(), "small")
		r.pass(2 * ttl)
		r.expectCost("the folder's time", 3, 4, func() {
			if after, _, _ := r.Lookup(r.t.Context(), "small"); !after.Unpack().Mtime.After(before.Unpack().Mtime) {
				r.t.Error("a folder that could not be checked kept its time")
			}
		})
	})
}
