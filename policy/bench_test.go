package policy

import (
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
)

// eachPolicy yields a way to fill every policy with n objects. What that returns
// uses a key as a tier does: find, then hit or insert and evict.
func eachPolicy(tb testing.TB, n int, yield func(name string, fill func() func(Key) bool)) {
	filled := func(use func(Key) bool) func(Key) bool {
		for i := range uint64(n) {
			use(Key{Lo: i})
		}
		return use
	}
	for _, name := range ramPolicies {
		yield("ram-"+name, func() func(Key) bool {
			ram := newTestRAM(tb, name, int64(n)*blockSize)
			return filled(func(key Key) bool { return useRAM(ram, key, blockSize) })
		})
	}
	for _, name := range flashPolicies {
		yield("flash-"+name, func() func(Key) bool {
			s := newStore(tb, QueueOptions{Policy: name, Capacity: int64(n) * blockSize, SegmentSize: 256 * blockSize, Admission: true}, 1)
			return filled(func(key Key) bool { return s.use(key, blockSize) })
		})
	}
}

func TestHitsDoNotAllocate(t *testing.T) {
	const n = 10_000
	eachPolicy(t, n, func(name string, fill func() func(Key) bool) {
		use, random := fill(), rand.New(rand.NewPCG(1, 2))
		// The mean is rounded down, which forgives RIPQ's lists growing to their size.
		allocations := testing.AllocsPerRun(n/10, func() {
			for range 100 {
				if !use(Key{Lo: random.Uint64N(n)}) {
					t.Fatalf("%s missed", name)
				}
			}
		})
		if allocations > 0 {
			t.Errorf("%s allocates %v times in 100 hits", name, allocations)
		}
	})
}

// cpuTime includes the garbage collector, and leaves out waiting on a busy machine.
func cpuTime(b *testing.B) int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// benchmarkUses draws keys evenly from a multiple of the cache's size, which is
// the worst case for the processor's caches.
func benchmarkUses(b *testing.B, multiple int) {
	for _, n := range []int{100_000, 1_000_000} {
		eachPolicy(b, n, func(name string, fill func() func(Key) bool) {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				use, random := fill(), rand.New(rand.NewPCG(1, 2))
				for range 2 * n {
					use(Key{Lo: random.Uint64N(uint64(multiple * n))})
				}
				b.ReportAllocs()
				start := cpuTime(b)
				for b.Loop() {
					use(Key{Lo: random.Uint64N(uint64(multiple * n))})
				}
				b.ReportMetric(float64(cpuTime(b)-start)/float64(b.N), "cpu-ns/op")
			})
		})
	}
}

func BenchmarkHit(b *testing.B)        { benchmarkUses(b, 1) }
func BenchmarkHalfMisses(b *testing.B) { benchmarkUses(b, 2) }

func BenchmarkRestoreMillion(b *testing.B) {
	for _, name := range flashPolicies {
		b.Run(name, func(b *testing.B) {
			objects := make([]Object, 250)
			for b.Loop() {
				s := newStore(b, QueueOptions{Policy: name, Capacity: 1e6 * blockSize, SegmentSize: 250 * blockSize, Admission: true}, 1)
				for id := range SegmentID(4000) {
					for i := range objects {
						objects[i] = Object{Key{uint64(id), uint64(i)}, uint32(i) * blockSize, blockSize, uint8(i % 2 * 255)}
					}
					s.Restore(Segment{ID: id + 1}, objects)
				}
			}
		})
	}
}
