package prefetch

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/internal/blocks"
)

// inFile runs a program on one open file, "f".
func inFile(t *testing.T, mode Mode, size int64, program func(*rig)) {
	simulate(t, mode, map[string]int64{"f": size}, func(r *rig) {
		r.openFile("f")
		r.beginJob()
		program(r)
	})
}

// table reads some columns of each row group, whose sizes vary by a share.
func (r *rig) table(total int64, columns int, size int64, vary float64, picked ...int) {
	random := rand.New(rand.NewPCG(1, 2))
	for at, i := int64(4), 0; at < total; i++ {
		length := int64(float64(size) * (1 + vary*(2*random.Float64()-1)))
		for _, column := range picked {
			if i%columns == column {
				r.scan("f", at, length, mib)
			}
		}
		at += length
	}
}

// tensors reads parts of these sizes, over and over, in the order that arrange gives them.
func (r *rig) tensors(total int64, arrange func([]span), sizes ...int64) {
	var parts []span
	for at, i := int64(0), 0; at < total; i++ {
		parts = append(parts, span{at, at + sizes[i%len(sizes)]})
		at += sizes[i%len(sizes)]
	}
	arrange(parts)
	for _, p := range parts {
		r.scan("f", p.start, p.length(), mib)
	}
}

func TestShapesWithinAFile(t *testing.T) {
	const size = 1024 * mib
	every := func(stride, length int64) func(*rig) {
		return func(r *rig) {
			for i := range int64(200) {
				r.scan("f", size/2+i*stride, length, mib)
			}
		}
	}
	for name, c := range map[string]struct {
		program     func(*rig)
		maxTrips    int
		maxOverhead float64
	}{
		"in order":              {func(r *rig) { r.scan("f", 0, size, 128*kib) }, 100, 1},
		"in order, from within": {func(r *rig) { r.scan("f", 100*mib, 8*mib, 128*kib) }, 13, 2},
		"one large read":        {func(r *rig) { r.scan("f", 100*mib, mib, mib) }, 1, 1},
		"backwards":             {every(-mib, mib), 25, 1.4},
		"backwards by pages":    {every(-64*kib, 64*kib), 17, 2.2},
		"a stride":              {every(2*mib+100, 4*kib), 12, 1.4},
		"a stride, backwards":   {every(-2*mib, 16*kib), 12, 1.4},
		"a short stride":        {every(100*kib, 512), 30, 2},
		"one column":            {func(r *rig) { r.table(size, 10, 3*mib, 0.05, 4) }, 55, 1.6},
		"uneven columns":        {func(r *rig) { r.table(size, 24, 2*mib, 0.1, 2, 9, 20) }, 90, 1.8},
		"large columns":         {func(r *rig) { r.table(size, 8, 20*mib, 0.1, 1, 5) }, 60, 2},
		"records of one size": {func(r *rig) {
			for _, record := range rand.New(rand.NewPCG(1, 1)).Perm(size / (2 * mib))[:40] {
				r.scan("f", int64(record)*2*mib, mib, 128*kib)
			}
		}, 75, 1.1},
		"many streams": {func(r *rig) {
			for at := int64(0); at < 16*mib; at += 512 * kib {
				for worker := range int64(60) {
					r.scan("f", worker*16*mib+at, 512*kib, 512*kib)
				}
			}
		}, 250, 1.1},
		"tensors, by layers": {func(r *rig) {
			r.tensors(size, func(parts []span) {
				for i := 0; i+4 < len(parts); i += 5 {
					parts[i], parts[i+3], parts[i+1], parts[i+4] = parts[i+3], parts[i], parts[i+4], parts[i+1]
				}
			}, 7*mib, 2*mib, 9*mib, 6*mib, 5*mib)
		}, 95, 1},
		"tensors, shuffled": {func(r *rig) {
			r.tensors(size, func(parts []span) {
				rand.New(rand.NewPCG(1, 1)).Shuffle(len(parts), func(i, k int) { parts[i], parts[k] = parts[k], parts[i] })
			}, 8*mib, 2*mib, 12*mib)
		}, 400, 1},
	} {
		t.Run(name, func(t *testing.T) {
			inFile(t, Auto, size, func(r *rig) {
				c.program(r)
				r.expect(c.maxTrips, c.maxOverhead)
			})
		})
	}
}

func TestRandomReadsFetchNothingExtra(t *testing.T) {
	for seed := range uint64(20) {
		for _, c := range []struct{ size, reads, length int64 }{{1024 * mib, 1000, 4 * kib}, {128 * mib, 200, 16 * kib}, {4096 * mib, 2000, 32 * kib}} {
			inFile(t, Auto, c.size, func(r *rig) {
				random := rand.New(rand.NewPCG(seed, 1))
				for range c.reads {
					r.scan("f", 4*kib+random.Int64N(c.size/(4*kib))*4*kib, c.length, c.length)
				}
				if b := r.bill(); b.overhead > 1 {
					t.Errorf("seed %d, %+v: %v", seed, c, b)
				}
			})
		}
	}
}

func TestRestOfAFile(t *testing.T) {
	const size, reads = 64 * mib, 600
	for name, c := range map[string]struct {
		mode               Mode
		free               int64
		minTrips, maxTrips int
	}{
		"auto waits until that at most doubles the bytes": {Auto, 1 << 40, 120, 170},
		"eager goes by time alone":                        {Eager, 1 << 40, 15, 45},
		"what does not fit is not bought":                 {Eager, 0, 170, 300},
	} {
		t.Run(name, func(t *testing.T) {
			inFile(t, c.mode, size, func(r *rig) {
				r.cache.setRoom(c.free, r.cache.window)
				random := rand.New(rand.NewPCG(1, 1))
				for range reads {
					r.scan("f", random.Int64N(size/(4*kib))*4*kib, 4*kib, 4*kib)
				}
				if b := r.expect(c.maxTrips, 1.2); b.trips < c.minTrips {
					t.Errorf("want at least %d round trips", c.minTrips)
				}
			})
		})
	}
}

func TestStreamGrowsIntoLargeRequests(t *testing.T) {
	inFile(t, Auto, 96*mib, func(r *rig) {
		r.scan("f", 0, 96*mib, 128*kib)
		if b := r.bill(); b.requests > 64 {
			t.Error(b)
		}
	})
}

func TestWindowGrowsOnlyWhileTheReaderWaits(t *testing.T) {
	ahead := func(pause time.Duration) (bytes int64) {
		inFile(t, Auto, 1024*mib, func(r *rig) {
			for at := int64(0); at < 100*mib; at += mib {
				r.scan("f", at, mib, mib)
				time.Sleep(pause)
			}
			bytes = r.bill().fetched - 100*mib
		})
		return bytes
	}
	if fast, slow := ahead(0), ahead(time.Second/2); fast < 30*mib || slow < 2*mib || slow > 6*mib {
		t.Errorf("%d bytes ahead of a fast reader, and %d of a slow one", fast, slow)
	}
}

// Each stream stops at another length, just as its window has opened.
func TestWasteMakesAPredictorBackOff(t *testing.T) {
	inFile(t, Auto, 4096*mib, func(r *rig) {
		random := rand.New(rand.NewPCG(1, 1))
		waste := func(places []int) int64 {
			r.beginJob()
			for i, place := range places {
				r.scan("f", int64(place)*32*mib+mib, []int64{2 * mib, 5 * mib}[i%2], 256*kib)
			}
			r.cache.mu.Lock()
			defer r.cache.mu.Unlock()
			return (r.cache.fetched - r.cache.touched) / int64(len(places))
		}
		places := random.Perm(128)
		first, _, last := waste(places[:4]), waste(places[4:30]), waste(places[30:40])
		next := r.Stats().Predictors[blocks.Next]
		if last > first*2/3 || next.WastedBytes == 0 || next.LateBytes == 0 || next.UsedBytes+next.WastedBytes > next.FetchedBytes {
			t.Errorf("%d bytes wasted for each stream at first, and %d at last; %+v", first, last, next)
		}
	})
}

func TestClosingAFileFreesItsReadAhead(t *testing.T) {
	inFile(t, Auto, 1024*mib, func(r *rig) {
		r.scan("f", 0, 8*mib, mib)
		r.file("f").Closed()
		next := r.bill().predictors[blocks.Next]
		for id, b := range r.cache.blocks {
			if !b.read && !b.abandoned && b.prefetched {
				t.Fatalf("block %d is still protected", id.index)
			}
		}
		if next.WastedBytes == 0 || next.UsedBytes+next.WastedBytes != next.FetchedBytes {
			t.Errorf("%+v", next)
		}
	})
}

// The cache checks that each prefetch lies within its file.
func TestAnyReadsKeepToTheBoundAndBalanceTheAccounts(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		type phase struct {
			path                     string
			at, stride, length, runs int64
		}
		files := map[string]int64{}
		for i := range 5 {
			files[fmt.Sprint(i)] = rapid.Int64Range(1, 200*mib).Draw(rt, "size")
		}
		var phases []phase
		for range rapid.IntRange(1, 8).Draw(rt, "phases") {
			path := fmt.Sprint(rapid.IntRange(0, 4).Draw(rt, "file"))
			phases = append(phases, phase{
				path, rapid.Int64Range(0, files[path]-1).Draw(rt, "at"), rapid.Int64Range(-9*mib, 9*mib).Draw(rt, "stride"),
				rapid.Int64Range(1, 6*mib).Draw(rt, "length"), rapid.Int64Range(1, 30).Draw(rt, "runs"),
			})
		}
		var fault string
		simulate(t, Auto, files, func(r *rig) {
			for _, p := range phases {
				r.with(p.path, func() {
					for ; p.runs > 0 && 0 <= p.at && p.at < files[p.path]; p.runs, p.at = p.runs-1, p.at+p.stride {
						r.scan(p.path, p.at, p.length, mib)
					}
				})
			}
			time.Sleep(2 * idleTicks * tickEvery)
			s := r.Stats()
			for _, p := range s.Predictors {
				if p.UsedBytes+p.WastedBytes != p.FetchedBytes || p.LateBytes > p.UsedBytes {
					fault = fmt.Sprintf("%+v", p)
				}
			}
			if s.FetchedBytes > creditMultiple*r.cache.touched {
				fault = fmt.Sprintf("%d bytes prefetched for %d", s.FetchedBytes, r.cache.touched)
			}
		})
		if fault != "" {
			rt.Fatal(fault)
		}
	})
}

func TestAStreamKeepsItsWindowThroughAMomentWithoutRoom(t *testing.T) {
	inFile(t, Auto, 1024*mib, func(r *rig) {
		setRoom := func(bytes int64) { r.cache.setRoom(r.cache.Limits().FreeFlash, bytes) }
		aheadOf := func(position int64) int64 {
			return r.bill().fetched - position
		}
		setRoom(256 * mib)
		r.scan("f", 0, 200*mib, mib)
		before := aheadOf(200 * mib)
		setRoom(0)
		r.scan("f", 200*mib, 2*mib, mib)
		aheadOf(202 * mib)
		setRoom(256 * mib)
		r.scan("f", 202*mib, 2*mib, mib)
		if after := aheadOf(204 * mib); before < 32*mib || after < before-2*mib {
			t.Errorf("it was %d MiB ahead, and now is %d", before/mib, after/mib)
		}
	})
}
