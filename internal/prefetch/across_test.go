package prefetch

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/ranges"
)

// A walking program goes through a tree.
type walking struct {
	order  order
	levels int
	wants  func(file string) bool
}

func (r *rig) walk(folder string, w walking) {
	r.list(folder)
	page, err := r.tree.List(r.t.Context(), folder, nil)
	r.must(err)
	w.levels--
	for _, e := range w.order.arrange(folder, page) {
		switch path := meta.Join(folder, e.Name()); {
		case !e.IsFolder() && w.wants(path):
			r.cat(path)
		case e.IsFolder() && w.levels > 0:
			r.walk(path, w)
		}
	}
}

// tree has 1 + 5 + 25 folders, each with the given names. Their names do not count.
func tree(names ...string) (paths []string) {
	folders := []string{""}
	for _, outer := range "mnopq" {
		folders = append(folders, string(outer))
		for _, inner := range "mnopq" {
			folders = append(folders, string(outer)+"/"+string(inner))
		}
	}
	for _, folder := range folders {
		for _, name := range names {
			paths = append(paths, meta.Join(folder, name))
		}
	}
	return paths
}

func TestWalks(t *testing.T) {
	all, none := func(string) bool { return true }, func(string) bool { return false }
	mixed := tree("a.go", "a.txt", "b.go", "c.go", "c.txt", "x.go", "y.go", "z.txt")
	for name, c := range map[string]struct {
		paths []string
		walking
		maxTrips    int
		maxOverhead float64
		maxLists    int
	}{
		"grep -r":         {mixed, walking{order{}, 9, all}, 18, 1, 31},
		"files first":     {mixed, walking{order{filesFirst: true}, 9, all}, 25, 1, 31},
		"cp -r":           {series("%02d/%03d", 10, 50), walking{order{byInode: true}, 9, all}, 18, 1, 11},
		"one kind":        {mixed, walking{order{}, 9, func(file string) bool { return path.Ext(file) == ".go" }}, 15, 1.1, 31},
		"tiny folders":    {tree("x"), walking{order{}, 9, all}, 17, 1, 31},
		"find":            {mixed, walking{order{}, 9, none}, 14, 0, 31},
		"find, one level": {mixed, walking{order{}, 2, none}, 8, 0, 6},
		"one name each":   {mixed, walking{order{}, 9, func(file string) bool { return path.Base(file) == "b.go" }}, 18, 1, 31},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Auto, sized(4*kib, c.paths), func(r *rig) {
				r.cache.setRoom(0, 512*kib) // so that rest cannot stand in for next
				r.walk("", c.walking)
				if b := r.expect(c.maxTrips, c.maxOverhead); b.lists > c.maxLists {
					t.Errorf("want at most %d listings", c.maxLists)
				}
			})
		})
	}
}

func TestFollowerListsADeepTreeInBulk(t *testing.T) {
	paths := slices.Concat(series("a/%d%d", 1, 5), series("b/%02d/x/y/z/%d", 60, 2))
	simulate(t, Auto, sized(kib, paths), func(r *rig) {
		r.walk("", walking{order{}, 9, func(string) bool { return true }})
		if b := r.expect(22, 1); b.lists > 60 {
			t.Error("want far fewer listings than folders")
		}
	})
}

func TestSequences(t *testing.T) {
	count := func(format string, from, step, n int) (paths []string) {
		for i := range n {
			paths = append(paths, fmt.Sprintf(format, from+i*step))
		}
		return paths
	}
	padded, plain := count("%04d.jpg", 0, 1, 3000), count("frame%d.exr", 0, 1, 3000)
	for name, c := range map[string]struct {
		bucket, read []string
		maxTrips     int
		maxOverhead  float64
	}{
		"two are none":       {padded, padded[7:9], 3, 1},
		"three are one":      {padded, padded[7:10], 4, 1 + firstWindow/3.0},
		"by name":            {padded, padded[800:1400], 17, 1.25},
		"by number":          {plain, plain[:600], 19, 1.25},
		"counting down":      {plain, count("frame%d.exr", 1200, -1, 600), 20, 1.25},
		"every fifth":        {padded, count("%04d.jpg", 0, 5, 300), 14, 1.5},
		"a tile over time":   {series("c/%d/%d", 300, 4), count("c/%d/2", 0, 1, 300), 17, 1},
		"folder by folder":   {series("%02d/%02d", 30, 20), series("%02d/%02d", 30, 20), 20, 1},
		"the folder's is it": {series("%d/%02d", 3, 20), series("%d/%02d", 1, 20), 9, 1},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Auto, sized(64*kib, c.bucket), func(r *rig) {
				r.cat(c.read...)
				r.expect(c.maxTrips, c.maxOverhead)
			})
		})
	}
}

func TestEveryWorkerGetsAFollower(t *testing.T) {
	for name, c := range map[string]struct {
		format         string
		workers, files int
	}{"own folders": {"%03d/%02d", 100, 30}, "one folder": {"%02d-%02d", 16, 60}} {
		t.Run(name, func(t *testing.T) {
			paths := series(c.format, c.workers, c.files)
			simulate(t, Auto, sized(64*kib, paths), func(r *rig) {
				r.cache.setRoom(0, mib) // so that rest cannot stand in for next
				var workers sync.WaitGroup
				for own := range slices.Chunk(paths, c.files) {
					workers.Go(func() { r.cat(own...) })
				}
				workers.Wait()
				r.expect(12, 1)
			})
		})
	}
}

func TestSameRangesOfEachFile(t *testing.T) {
	paths, files := series("%d%03d.dat", 1, 100), map[string]int64{}
	for i, path := range paths {
		files[path] = 8*mib + int64(i)*1300
	}
	for name, c := range map[string]struct {
		read        func(r *rig, path string)
		sparse      bool
		maxTrips    [2]int // in order, and shuffled
		maxOverhead float64
	}{
		"heads":   {func(r *rig, path string) { r.scan(path, 0, mib, 128*kib) }, true, [2]int{20, 170}, 1.1},
		"footers": {func(r *rig, path string) { r.scan(path, files[path]-8*kib, 8*kib, mib) }, true, [2]int{12, 110}, 1.1},
		"columns": {func(r *rig, path string) {
			r.scan(path, files[path]-8*kib, 8*kib, mib)
			r.scan(path, 1100*kib, 700*kib, 128*kib)
			r.scan(path, 5300*kib, 700*kib, 128*kib)
		}, true, [2]int{45, 200}, 1.1},
		"all of each": {func(r *rig, path string) { r.scan(path, 0, files[path], mib) }, false, [2]int{70, 280}, 1},
	} {
		for i, order := range [][]string{paths, shuffled(1, paths)} {
			t.Run(fmt.Sprint(name, i), func(t *testing.T) {
				simulate(t, Auto, files, func(r *rig) {
					r.cache.setRoom(0, r.cache.window)
					var sparse bool
					for _, path := range order {
						sparse = r.openFile(path)
						c.read(r, path)
						r.file(path).Closed()
					}
					if r.expect(c.maxTrips[i], c.maxOverhead); sparse != c.sparse {
						t.Errorf("sparse: %v", sparse)
					}
				})
			})
		}
	}
}

func TestProgramThatChangesItsWaysIsSoonFollowed(t *testing.T) {
	paths := shuffled(1, series("%d%03d.mkv", 1, 200))
	simulate(t, Auto, sized(12*mib, paths), func(r *rig) {
		r.cat(paths[:5]...)
		r.beginJob()
		for _, path := range paths[5:45] {
			r.with(path, func() { r.scan(path, 0, 64*kib, mib) })
		}
		if b := r.bill(); b.fetched > 40*block+12*mib {
			t.Error(b)
		}
	})
}

func TestRandomReadsInManyFilesFetchOnlyTheBlockOfEachOpen(t *testing.T) {
	paths := series("%d%02d.db", 1, 40)
	simulate(t, Auto, sized(512*mib, paths), func(r *rig) {
		for i, path := range shuffled(1, paths) {
			r.with(path, func() {
				for k := range int64(10) {
					r.scan(path, (k*k*k*7919+int64(i)*104729)%(512*mib/(4*kib))*4*kib, 4*kib, mib)
				}
			})
		}
		r.expect(40*13, 1.1)
	})
}

func TestGlanceFetchesOnlyWhatItReads(t *testing.T) {
	for _, shape := range [][2]int{{1, 600}, {1, 2500}, {3, 400}, {6, 300}, {40, 100}} {
		for seed := range uint64(10) {
			paths := series("set/%d/%04d.png", shape[0], shape[1])
			simulate(t, Auto, sized(32*kib, paths), func(r *rig) {
				r.cat(shuffled(seed, paths)[:50]...)
				if b := r.bill(); b.overhead > 1 {
					t.Error(shape, seed, b)
				}
			})
		}
	}
}

// So few files often come in order by chance, both by their numbers and as they did in the last pass.
func TestShuffledPassesOverAFewFilesSeldomFetchOthers(t *testing.T) {
	paths, wasteful := series("%d%d/shard", 1, 48), 0
	for seed := range uint64(30) {
		simulate(t, Auto, sized(2*block, paths), func(r *rig) {
			r.cache.setRoom(0, 2*mib) // so that rest buys nothing
			r.cat(shuffled(seed, paths[:32])...)
			r.cat(shuffled(seed, paths[32:])...)
			time.Sleep(time.Second)
			r.cache.empty()
			r.beginJob()
			r.cat(shuffled(seed+100, paths[:32])...)
			if r.bill().overhead > 1 {
				wasteful++
			}
		})
	}
	if wasteful > 10 {
		t.Errorf("%d of 30 passes fetched files that they did not read", wasteful)
	}
}

func TestDataSet(t *testing.T) {
	train, labels := series("data/train/%02d/%03d.jpg", 30, 80), series("data/train/%02d/%03d.xml", 30, 5)
	files := sized(32*kib, train, labels, series("data/val/%02d/%03d.jpg", 30, 10), series("other/%d/%d.jpg", 2, 50))
	order := shuffled(1, train)
	for name, c := range map[string]struct {
		mode        Mode
		program     func(*rig)
		maxTrips    int
		maxOverhead float64
		announced   int
	}{
		"an epoch":        {Auto, func(r *rig) { r.cat("other/0/7.jpg"); r.cat(order...) }, 340, 1, 1},
		"an epoch, eager": {Eager, func(r *rig) { r.cat("other/0/7.jpg"); r.cat(order...) }, 170, 1, 1},
		"abandoned":       {Auto, func(r *rig) { r.cat(order[:300]...) }, 340, 9, 1},
		"files only":      {Files, func(r *rig) { r.cat(order[:600]...) }, 700, 1, 0},
		"too large for the cache": {Auto, func(r *rig) {
			r.cache.setRoom(mib, mib)
			r.cat(order[:600]...)
		}, 700, 1, 0},
		"read on other days": {Auto, func(r *rig) {
			for part := range slices.Chunk(order[:300], 60) {
				r.cat(part...)
				time.Sleep(time.Minute)
			}
		}, 1e6, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, c.mode, files, func(r *rig) {
				c.program(r)
				r.expect(c.maxTrips, c.maxOverhead)
				if log := r.log.String(); strings.Count(log, "folder=/data/train ") != c.announced || strings.Count(log, "\n") != c.announced {
					t.Errorf("the log has %q", log)
				}
			})
		})
	}
}

// modules returns a library, and what a program loads of it, in no order that a listing has.
func modules() (library map[string]int64, loaded []string) {
	for _, folder := range shuffled(1, series("lib/p%d/cache%d", 20, 2)) {
		loaded = append(loaded, shuffled(uint64(len(loaded)), series(folder+"/%dm%02d.mod", 1, 40))[:3]...)
	}
	for _, folder := range series("lib/p%d/cache%d", 20, 2) {
		for path := range sized(0, series(folder+"/%dm%02d.mod", 1, 40)) {
			if library == nil {
				library = map[string]int64{}
			}
			library[path] = 16 * kib
		}
	}
	return library, loaded
}

func TestSecondStartFetchesWhatTheFirstRead(t *testing.T) {
	library, loaded := modules()
	simulate(t, Auto, library, func(r *rig) {
		defer r.withFlash()()
		r.cat(loaded...)

		r.unmount()
		time.Sleep(2 * ttl)
		r.mount()
		r.cat(loaded...)
		if b := r.expect(12, 0); b.fetched > 0 || r.cache.recalled < len(loaded)/2 {
			t.Errorf("the next day, %d of %d files were brought from flash ahead", r.cache.recalled, len(loaded))
		}

		r.unmount()
		r.cache.empty()
		r.mount()
		r.cat(loaded...)
		if b := r.expect(10, 1.1); b.predictors[blocks.History].UsedBytes < b.fetched*3/4 {
			t.Error("after the blocks were lost, history did not fetch them")
		}

		r.unmount()
		r.cache.empty()
		r.mount()
		r.cat(shuffled(1, loaded)...)
		r.expect(150, 1.2)
	})
}

func TestSecondStartDoesNotWaitForNamesAfterAStrayAccess(t *testing.T) {
	library, loaded := modules()
	simulate(t, Auto, library, func(r *rig) {
		defer r.withFlash()()
		r.cat(loaded...)
		r.list("")
		r.source.SetFault(func(_ context.Context, op, _ string) error {
			if time.Sleep(trip); op == "ListBelow" { // a store takes its time over a full page
				time.Sleep(3 * trip)
			}
			return nil
		}, 0)

		r.unmount()
		time.Sleep(2 * ttl)
		r.mount()
		r.list("")
		r.beginJob()
		r.cat(loaded...)
		r.expect(3, 0)
	})
}

func TestSecondWalkCostsNoMoreListingsThanTheFirst(t *testing.T) {
	simulate(t, Auto, sized(kib, series("set/%03d/%d", 100, 2)), func(r *rig) {
		defer r.withFlash()()
		find := walking{order{}, 9, func(string) bool { return false }}
		r.walk("", find)
		first := r.bill()

		r.unmount()
		time.Sleep(2 * ttl)
		r.mount()
		r.walk("", find)
		if second := r.bill(); second.lists > first.lists {
			t.Errorf("%d listings, after %d", second.lists, first.lists)
		}
	})
}

func TestAnotherSampleOfTheFoldersListsFewOthers(t *testing.T) {
	paths := series("set/%03d/%d", 1000, 1)
	simulate(t, Auto, sized(kib, paths), func(r *rig) {
		defer r.withFlash()()
		r.source.SetFault(func(_ context.Context, op, _ string) error {
			if time.Sleep(trip); op == "ListBelow" { // so that each folder costs a request
				return ranges.ErrUnordered
			}
			return nil
		}, 0)
		r.cache.setRoom(0, 40*kib)
		r.cat(shuffled(1, paths)...)

		r.unmount()
		time.Sleep(2 * ttl)
		r.mount()
		r.cat(shuffled(2, paths)[:100]...)
		if b := r.bill(); b.lists > 400 { // about 250 without the history, and 900 on all the credit
			t.Error(b)
		}
	})
}

func TestHistoryCoversTheStartOfASequence(t *testing.T) {
	start, sequence := []string{"z", "x", "y"}, series("set/%d%03d", 1, 60)
	simulate(t, Auto, sized(kib, start, sequence), func(r *rig) {
		r.cache.setRoom(0, 40*kib) // so that rest cannot stand in for next
		run := func() {
			r.cat(start...)
			time.Sleep(time.Second)
			r.beginJob()
			r.cat(sequence[:5]...)
		}
		run()
		r.bill()
		time.Sleep(time.Minute)
		r.cache.empty()
		run()
		if b := r.bill(); b.trips > 0 {
			t.Error(b)
		}
	})
}

func TestHistoryKeepsItsFormatAndItsLimit(t *testing.T) {
	const golden = "\x01" + "r\x03a/b" + "l\x00" + "n\x01c"
	want := []access{{reading, "a/b"}, {listing, ""}, {lookup, "c"}}
	if h := newHistory(mib, golden); !slices.Equal(h.log, want) || string(h.encode()) != golden {
		t.Errorf("read as %v", h.log)
	}
	if h := newHistory(2*accessOverhead+1, golden); !slices.Equal(h.log, want[1:]) || len(h.places) != 2 {
		t.Errorf("cut to %v", h.log)
	}
	if h := newHistory(mib, "\x02"+golden[1:]); len(h.log) > 0 {
		t.Errorf("another format was read as %v", h.log)
	}
}

func FuzzHistory(f *testing.F) {
	f.Add("\x01r\x03a/bl\x00r\xff\xff")
	f.Fuzz(func(t *testing.T, encoded string) {
		h := newHistory(kib, encoded)
		if again := newHistory(kib, string(h.encode())); !slices.Equal(again.log, h.log) {
			t.Errorf("%v came back as %v", h.log, again.log)
		}
	})
}

func TestLookupsAllOverALongFolderPayForItsPages(t *testing.T) {
	paths := series("long/%d%05d", 1, 30_000)
	simulate(t, Auto, sized(1, paths), func(r *rig) {
		for _, path := range shuffled(1, paths)[:500] {
			r.lookUp(path)
		}
		if b := r.expect(20, 0); b.lists > 70 {
			t.Error("too many listings")
		}
	})
}

func TestModes(t *testing.T) {
	paths := series("%d/%02d", 1, 60)
	for mode, want := range map[Mode]struct{ unopened, within bool }{Auto: {true, true}, Eager: {true, true}, Files: {false, true}, Off: {}} {
		simulate(t, mode, sized(64*mib, paths), func(r *rig) {
			for _, path := range paths[:5] {
				r.with(path, func() { r.scan(path, 0, 4*mib, mib) })
			}
			within := r.bill().overhead > 1
			_, unopened := r.cache.blocks[blockID{paths[5], 0}]
			if unopened != want.unopened || within != want.within {
				t.Errorf("%v: an unopened file %v, within files %v", mode, unopened, within)
			}
			if parsed, err := ParseMode(" " + strings.ToUpper(mode.String())); err != nil || parsed != mode {
				t.Errorf("%v was read as %v, %v", mode, parsed, err)
			}
		})
	}
}

func TestChecksOfPartlyCachedFilesAreSentAhead(t *testing.T) {
	paths := series("%d%03d", 1, 100)
	simulate(t, Auto, sized(8*mib, paths), func(r *rig) {
		heads := func() {
			for _, path := range paths {
				r.with(path, func() { r.with(path, func() { r.scan(path, 0, 64*kib, mib) }) })
			}
		}
		heads()
		if b := r.bill(); b.probes > 0 {
			t.Errorf("cold: %v", b)
		}
		time.Sleep(time.Minute)
		r.beginJob()
		heads()
		if b := r.expect(10, 0); b.probes != len(paths) {
			t.Error("want one probe for each file")
		}
	})
}

func TestFailedPrefetchIsNoCheck(t *testing.T) {
	paths := series("%d%03d", 1, 10)
	simulate(t, Auto, sized(2*mib, paths), func(r *rig) {
		r.with(paths[6], func() {}) // which caches its first block
		time.Sleep(time.Minute)
		r.cache.mu.Lock()
		r.cache.changed = paths[6]
		r.cache.mu.Unlock()
		r.cat(paths[:6]...)
		if _, err := r.file(paths[6]).Prepare(r.t.Context()); !errors.Is(err, backing.ErrChanged) {
			t.Errorf("the open found %v", err)
		}
	})
}

// Skipping ahead makes the follower give up on the extension, which every path on its endless route has.
func TestFollowerThatWantsNothingOnItsRouteEnds(t *testing.T) {
	paths := series("%df%d.bin", 1, 31)
	simulate(t, Auto, sized(3*mib, paths), func(r *rig) {
		r.cat(paths[8:11]...)
		time.Sleep(time.Second)
		r.cat(paths[18])
		r.expect(60, 5)
	})
}

func TestWasteIsForgottenWithItsJob(t *testing.T) {
	paths := series("%d/%03d", 1, 100)
	simulate(t, Auto, sized(64*mib, paths), func(r *rig) {
		var fetched []int64
		for _, path := range shuffled(1, paths)[:8] {
			r.beginJob()
			r.with(path, func() { r.scan(path, 0, 8*mib, mib) })
			fetched = append(fetched, r.bill().fetched)
			time.Sleep(time.Hour / 10)
		}
		if slices.Min(fetched) < fetched[0] {
			t.Errorf("like jobs fetched %v", fetched)
		}
	})
}

func TestIdleMountAsksNothing(t *testing.T) {
	simulate(t, Auto, sized(kib, series("%d/%d", 5, 5)), func(r *rig) {
		r.cat("0/0", "0/1", "0/2")
		time.Sleep(2 * idleTicks * tickEvery)
		r.beginJob()
		time.Sleep(3 * ttl)
		if b := r.bill(); b.lists > 0 || b.requests > 0 {
			t.Error(b)
		}
	})
}

func TestPostedAnswersSkipTheBatchingDelay(t *testing.T) {
	simulate(t, Auto, nil, func(r *rig) {
		heard := 0
		for range 3 {
			r.post(r.ctx, func(*engine) { heard++ })
			synctest.Wait()
		}
		if heard != 3 {
			t.Errorf("the engine has heard %d of 3 answers before any time has passed", heard)
		}
	})
}
