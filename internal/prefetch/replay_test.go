package prefetch

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/recording"
)

// replayOn records a job, and mounts with that recording on an empty cache.
func (r *rig) replayOn(job func(), meanwhile func()) {
	var text strings.Builder
	r.unmount()
	r.record = recording.NewWriter(&text, slog.New(slog.DiscardHandler))
	r.record.Start()
	r.mount()
	job()
	r.record.Close()
	r.unmount()

	r.cache.empty()
	meanwhile()
	var err error
	r.record = nil
	r.replayed, err = recording.NewReader(strings.NewReader(text.String()), "FILE")
	r.must(err)
	r.mount()
}

// unpredictable returns files, and a job that reads small ones and bits of a large one in no order.
func unpredictable(r **rig, count int) (files map[string]int64, job func(keep func(int) bool)) {
	small := shuffled(1, series("lib/%d/%d.so", 20, count/4))[:count]
	files = sized(100*kib, series("lib/%d/%d.so", 20, count/4))
	files["db"] = 4 << 30
	return files, func(keep func(int) bool) {
		random := rand.New(rand.NewPCG(1, 1))
		(*r).with("db", func() {
			for i, path := range small {
				if at := random.Int64N(16<<10) * block; keep(i) {
					(*r).cat(path)
					(*r).scan("db", at, 4*kib, 4*kib)
				}
			}
		})
	}
}

func always(int) bool { return true }

func TestAReplayFetchesWhatNothingCouldPredict(t *testing.T) {
	var current *rig
	files, job := unpredictable(&current, 400)
	simulate(t, Files, files, func(r *rig) {
		current = r
		r.replayOn(func() { job(always) }, func() {})
		job(always)
		if b := r.expect(20, 1.05); b.predictors[blocks.History].WastedBytes > block {
			t.Errorf("%+v", b.predictors[blocks.History])
		}
	})
}

func TestAReplayKeepsPaceWhenFlashIsFull(t *testing.T) {
	var current *rig
	files, job := unpredictable(&current, 1200)
	for name, keep := range map[string]func(int) bool{
		"the same job":       always,
		"every third":        func(i int) bool { return i%3 == 0 },
		"without its middle": func(i int) bool { return i < 100 || i > 700 },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Files, files, func(r *rig) {
				current = r
				r.replayOn(func() { job(always) }, func() { r.cache.setRoom(0, 16*mib) })
				time.Sleep(time.Minute) // the program starts late
				if b := r.bill(); b.fetched == 0 || b.fetched > 16*mib+blocks.MaxRequest {
					t.Errorf("%d bytes were fetched before the program came", b.fetched)
				}
				r.began = time.Now()
				job(keep)
				r.expect(100, 3.2) // of up to 2,400 without it
			})
		})
	}
}

func TestAReplayGetsPastAWalkThatIsLongerThanItsQueue(t *testing.T) {
	simulate(t, Files, map[string]int64{"file": mib}, func(r *rig) {
		r.replayOn(func() {
			for range 30_000 {
				r.LookedUp("file")
			}
			r.cat("file")
		}, func() {})
		if b := r.bill(); b.fetched != mib {
			t.Errorf("%d bytes were fetched", b.fetched)
		}
	})
}

func TestAReplaySkipsFilesThatHaveChangedOrGone(t *testing.T) {
	paths := shuffled(2, series("%d/%d", 3, 10))
	simulate(t, Files, sized(mib, paths), func(r *rig) {
		r.replayOn(func() { r.cat(paths...) }, func() {
			r.source.Delete(paths[0])
			r.source.Put(paths[1], zeros[:2*mib])
		})
		if b := r.bill(); b.fetched != 28*mib || slices.ContainsFunc(paths[2:], func(path string) bool { return !r.file(path).IsWhole() }) {
			t.Errorf("%d bytes were fetched", b.fetched)
		}
	})
}
