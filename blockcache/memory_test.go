package blockcache

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

// farSource reports a link that is kept full, at 100 ms, for as long as it is busy.
type farSource struct {
	backing.Source
	busy    atomic.Bool
	reports atomic.Int64
}

func (s *farSource) Health() backing.Health {
	n := s.reports.Load()
	if s.busy.Load() {
		n = s.reports.Add(1)
	}
	return backing.Health{Bytes: n * 200 * mib}
}

func (s *farSource) Link() congestion.Link {
	return congestion.Link{IdleLatency: 100 * time.Millisecond, PrefetchBytes: 4 << 30, PrefetchRequests: 256}
}

func TestRAMGivesWayToADistantSourceAndGetsItsMemoryBack(t *testing.T) {
	far := &farSource{}
	r := newRig(t, 64*mib, 0, func(o *Options) { far.Source, o.Source = o.Source, far })
	f, ahead := r.put("f", sourcetest.Noise(1, 60*mib)), r.put("ahead", make([]byte, 100*mib))
	r.scan(f, 0, len(f.data), mib)
	r.settle()

	far.busy.Store(true)
	r.eventually("the buffers have grown", func() bool { return r.inFlight.prefetchLimit.Load() > 60*mib })
	if used, _ := r.ram.use(); used < 59*mib {
		t.Errorf("the RAM tier holds only %d bytes before its memory is needed", used)
	}
	resume := r.hang("ahead")
	reached := ahead.prefetch(blocks.Next)
	if used, _ := r.ram.use(); reached < 50*mib || used > 88*mib-reached {
		t.Errorf("%d bytes are on their way, and the RAM tier holds %d", reached, used)
	}

	// The link falls silent, but the loads that are stuck on it leave room for others.
	far.busy.Store(false)
	ticks := 0
	r.eventually("the speed is forgotten", func() bool { ticks++; return ticks > 200 })
	if r.inFlight.prefetchRoom.Load() < -4*mib {
		t.Errorf("the buffers are %d bytes short", -r.inFlight.prefetchRoom.Load())
	}
	resume()
	r.eventually("the tier has room again", func() bool {
		r.scan(f, 0, len(f.data), mib)
		return r.settle().RAM.UsedBytes > 59*mib
	})
}

func TestBuffersGrowWhenBlocksPileUpBehindAStraggler(t *testing.T) {
	r := newRig(t, 256*mib, 0)
	f, behind := r.put("f", sourcetest.Noise(1, blockSize)), r.put("behind", sourcetest.Noise(2, 12*mib))
	r.ram.resize(0) // so that the blocks stay in their buffers
	behind.prefetch(blocks.Next)
	r.land()
	resume := r.hang("f")
	f.prefetch(blocks.Next)
	r.must(filePort{f.File}.Await(t.Context(), 0, func(blocks.Wait) { resume() }))
	r.eventually("the buffers have grown", func() bool { return r.inFlight.prefetchLimit.Load() > 24*mib })
}

func TestRAMGivesWayToTheRestOfTheProcess(t *testing.T) {
	var rest atomic.Int64
	var cache atomic.Pointer[Cache]
	r := newRig(t, 32*mib, 0, func(o *Options) { o.Resident = func() int64 { return cache.Load().OffHeap() + rest.Load() } })
	cache.Store(r.Cache)
	f := r.put("f", sourcetest.Noise(1, 30*mib))
	r.scan(f, 0, len(f.data), mib)
	r.settle()
	rest.Store(budget.Allowance - r.opts.Budget.Headroom)
	r.eventually("blocks take no more than the RAM size", func() bool {
		used, _ := r.ram.use()
		return used <= 32*mib-r.opts.Staging && r.OffHeap() <= 32*mib
	})
	rest.Store(0)
	r.eventually("the tier has room again", func() bool {
		r.scan(f, 0, len(f.data), mib)
		return r.settle().RAM.UsedBytes > 29*mib
	})
}

// With no tier to hold them, prefetched blocks that lose their buffers must be fetched again.
func TestPrefetchesDisplaceEachOtherOnlyOnceAbandoned(t *testing.T) {
	r := newRig(t, 0, 0)
	slow, other := r.put("slow", sourcetest.Noise(1, 12*mib)), r.put("other", sourcetest.Noise(2, 12*mib))
	slow.prefetch(blocks.Next)
	r.land()
	r.clock.Advance(protectedFor / 2)
	r.inFlight.age()
	if reached := other.prefetch(blocks.Next); reached == other.size {
		t.Error("there was room for both")
	}
	r.scan(slow, 0, 2*mib, mib)
	if absent := (filePort{slow.File}).Absent(0, 48); len(absent) > 0 {
		t.Errorf("blocks %v were dropped", absent)
	}
	for index := range int64(48) {
		filePort{slow.File}.Abandon(index)
	}
	if reached := other.prefetch(blocks.Next); reached != other.size {
		t.Errorf("there was room for only %d bytes", reached)
	}
}

// Only the record of uses is that large: no block has any bytes.
func TestSmallReadsAreCountedOverAHotSetOf40GiB(t *testing.T) {
	const count = 40 << 30 / blockSize
	u := newUses(budget.For(40<<30, 0, 64, 1024))
	remembered := 0
	for round := range 2 {
		for i := range uint64(count) {
			use, shard := u.lock(policy.Key{Hi: 1, Lo: i})
			if int(use.frameReads) == round {
				remembered++
			}
			use.frameReads++
			shard.mu.Unlock()
		}
	}
	if remembered < 2*count*999/1000 {
		t.Errorf("%d of %d reads found the count of their block", remembered, 2*count)
	}
}

// A rescuer lets a read be done on its own goroutine.
type rescuer struct {
	context.Context
	called chan struct{}
}

func (r *rescuer) Rescue() { close(r.called) }

func cachedFile(tb testing.TB, ramSize int64, data []byte) (*rig, testFile) {
	r := newRig(tb, ramSize, 256*mib)
	f := r.put("f", data)
	r.scan(f, 0, len(f.data), mib)
	r.settle()
	return r, f
}

var hits = []struct {
	name    string
	ramSize int64
	content func(seed, n int) []byte
}{
	{"RAM", 128 * mib, sourcetest.Noise}, {"RAM/packed", 128 * mib, sourcetest.Text},
	{"flash", 0, sourcetest.Noise}, {"flash/packed", 0, sourcetest.Text},
}

// hitter returns a function that reads 4 KiB somewhere else each time.
func hitter(tb testing.TB, f testFile, seed uint64) func() {
	ctx, dest := &rescuer{Context: tb.Context()}, make([]byte, 4*kib)
	return func() {
		seed = seed*6364136223846793005 + 1442695040888963407
		reply, err := f.Read(ctx, dest, int64(seed>>33)%(f.size/frame.Size)*frame.Size)
		if err != nil {
			tb.Error(err)
		}
		reply.Release()
	}
}

// The locks are those that all readers would share. Flash has a test of its own.
func TestHitsNeedNoCommonLock(t *testing.T) {
	for _, c := range hits {
		r, f := cachedFile(t, c.ramSize, c.content(1, 8*mib))
		hit := hitter(t, f, 1)
		hit()
		locks, done := []sync.Locker{&r.inFlight.mu, &r.ram.mu}, atomic.Bool{}
		for _, l := range locks {
			l.Lock()
		}
		go func() {
			for range 500 {
				hit()
			}
			done.Store(true)
		}()
		func() {
			for _, l := range locks {
				defer l.Unlock()
			}
			sourcetest.Eventually(t, c.name+" hits are done", done.Load)
		}()
	}
}

// With -mutexprofile, the parallel ones show what 64 readers wait for.
func BenchmarkHit(b *testing.B) {
	for _, c := range hits {
		_, f := cachedFile(b, c.ramSize, c.content(1, 96*mib))
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for hit := hitter(b, f, 1); b.Loop(); {
				hit()
			}
		})
		b.Run(c.name+"/64", func(b *testing.B) {
			b.ReportAllocs()
			var readers sync.WaitGroup
			for reader := range 64 {
				readers.Go(func() {
					for hit, n := hitter(b, f, uint64(reader)), reader; n < b.N; n += 64 {
						hit()
					}
				})
			}
			readers.Wait()
		})
	}
}
