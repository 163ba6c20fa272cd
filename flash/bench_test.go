package flash

import (
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

var (
	openBlocks = flag.Int("blocks", 1<<20, "how many blocks BenchmarkOpen starts on")
	openPolicy = flag.String("policy", policies[0], "the policy of BenchmarkOpen")
)

// BenchmarkHit is all that the store does for a read, by 64 readers of a disk that takes no time.
func BenchmarkHit(b *testing.B) {
	const segments, each = 256, 256
	s := openHuge(b, openVoid, budget.Budget{}, segments, each)
	b.SetParallelism(max(1, 64/runtime.GOMAXPROCS(0)))
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for buf := disk.Buffer(disk.Page); pb.Next(); {
			k := key(rand.IntN(segments * each))
			s.Size(k)
			if _, err := s.ReadInline(k, 0, disk.Page, buf, nil); err != nil {
				b.Error(err)
			}
			s.Hit(k)
		}
	})
	b.StopTimer()
	must(b, s.Close())
}

// BenchmarkPut streams blocks through a full cache on the real disk.
func BenchmarkPut(b *testing.B) {
	o, block := options(b.TempDir(), 1<<30), make([]byte, 256<<10)
	o.MaxEntry = len(block)
	s := mustOpen(b, o)
	b.SetBytes(int64(len(block)))
	for i := 0; b.Loop(); i++ {
		if !s.Put(key(i), block) {
			b.Fatal("a block was dropped")
		}
	}
	must(b, s.Close())
}

// BenchmarkOpen starts on blocks of 256 KiB in sparse segments, with the indexes
// out of the page cache. It then evicts a block from each segment, and stops.
func BenchmarkOpen(b *testing.B) {
	const size = 256 << 10
	o := options(b.TempDir(), int64(*openBlocks)*size/8*9)
	o.Policy, o.Admission = *openPolicy, true
	must(b, o.complete())
	each := int(o.SegmentSize / size)
	segments := *openBlocks / each
	for b.Loop() {
		b.StopTimer()
		for id := range segments {
			var index []byte
			for i := range each {
				index = indexRecord{key(id*each + i), uint32(i * size), size}.appendTo(index)
			}
			writeSized(b, filepath.Join(o.Dir, fileName(policy.SegmentID(id+1), indexSuffix)), index, int64(len(index)))
			writeSized(b, filepath.Join(o.Dir, fileName(policy.SegmentID(id+1), dataSuffix)), nil, o.SegmentSize)
		}
		syscall.Sync()
		for _, path := range files(b, o.Dir, "*"+indexSuffix) {
			f, err := os.Open(path)
			must(b, err)
			must(b, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
			must(b, f.Close())
		}
		before := liveHeap()
		// As in a mount, the collector keeps the heap within what is promised.
		limit := debug.SetMemoryLimit(budget.Allowance + budget.IndexBytes*int64(*openBlocks))
		b.StartTimer()
		s := mustOpen(b, o)
		b.StopTimer()
		if c := s.Stats(); c.Entries != int64(segments*each) || c.Errors > 0 {
			b.Fatalf("%+v", c)
		}
		b.Logf("started in %v", b.Elapsed())
		b.ReportMetric(float64(liveHeap()-before)/float64(segments*each), "B/block")

		began := time.Now()
		for id := range segments {
			s.Remove(key(id * each))
		}
		must(b, s.Flush())
		b.ReportMetric(time.Since(began).Seconds(), "s/wide-flush")
		began = time.Now()
		must(b, s.Close())
		b.ReportMetric(time.Since(began).Seconds(), "s/stop")
		var usage unix.Rusage
		must(b, unix.Getrusage(unix.RUSAGE_SELF, &usage))
		b.ReportMetric(float64(usage.Maxrss)/1024, "peak-MiB")
		debug.SetMemoryLimit(limit)
		b.StartTimer()
	}
}

func writeSized(b *testing.B, path string, data []byte, size int64) {
	must(b, os.WriteFile(path, data, 0o600))
	must(b, os.Truncate(path, size))
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
