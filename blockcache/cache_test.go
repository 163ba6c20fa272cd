package blockcache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	kib       = 1 << 10
	mib       = 1 << 20
	blockSize = 256 * kib
)

type rig struct {
	*Cache
	t      *testing.T
	source *sourcetest.Source
	disk   *disktest.Disk
	lines  strings.Builder

	mu        sync.Mutex
	diskReads int // bytes
}

func newRig(t *testing.T, ramSize, flashSize int64) *rig {
	r, log := &rig{t: t, source: sourcetest.New()}, slog.New(slog.DiscardHandler)
	r.disk = disktest.New(1, func(op disktest.Op) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !op.Write {
			r.diskReads += op.Length
		}
	})
	var store *flash.Store
	var err error
	if flashSize > 0 {
		store, err = flash.Open(flash.Options{
			Dir: t.TempDir(), Size: flashSize, MaxEntry: frame.RawSize(blockSize), Policy: "ripq-slru-3", Log: log, Open: r.disk.Open,
		})
		r.must(err)
	}
	r.Cache, err = New(Options{
		Source: r.source, Flash: store, BlockSize: blockSize, RAMSize: ramSize, RAMPolicy: "clfus",
		Staging: 24 * mib, Codec: frame.S2, Trace: &r.lines, Log: log,
	})
	r.must(err)
	t.Cleanup(func() {
		r.Close()
		r.must(store.Close())
		if r.staging.used != 0 || r.OffHeap() != 0 || r.memory.onHeap.Load() != 0 {
			t.Errorf("still held: %d bytes of staging, %d of the arena, %d of the heap", r.staging.used, r.OffHeap(), r.memory.onHeap.Load())
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// A testFile is a File with the bytes that it must give.
type testFile struct {
	*File
	data []byte
}

func (r *rig) put(path string, data []byte) testFile {
	return testFile{r.Open(path, &backing.Entry{Size: int64(len(data)), Version: r.source.Put(path, data)}), data}
}

func (f testFile) check(ctx context.Context, offset, n int) error {
	reply, err := f.Read(ctx, make([]byte, n), int64(offset))
	if err != nil {
		return err
	}
	defer reply.Release()
	want := f.data[min(offset, len(f.data)):min(offset+n, len(f.data))]
	if reply.Size != len(want) || !bytes.Equal(bytes.Join(reply.Slices, nil), want) {
		return fmt.Errorf("wrong bytes at %d", offset)
	}
	return nil
}

func (r *rig) scan(f testFile, from, to, step int) {
	r.t.Helper()
	for at := from; at < to; at += step {
		r.must(f.check(r.t.Context(), at, step))
	}
}

// settle waits for all loads and writes, and empties the staging area.
func (r *rig) settle() (s stats.Snapshot) {
	sourcetest.Eventually(r.t, "all flights have landed", func() bool {
		r.staging.clear()
		r.staging.mu.Lock()
		defer r.staging.mu.Unlock()
		return r.staging.used == 0
	})
	r.opts.Flash.Sync()
	r.Stats(&s)
	return s
}

// hang makes reads of one path wait until the returned function is called.
func (r *rig) hang(path string) (resume func()) {
	gate := make(chan struct{})
	r.source.SetFault(func(ctx context.Context, _, p string) error {
		if p == path {
			return await(ctx, gate)
		}
		return nil
	}, 0)
	return func() { close(gate) }
}

func (r *rig) awaitReads(n int) {
	sourcetest.Eventually(r.t, "the source is asked", func() bool { return r.source.Counts().Reads >= n })
}

func TestConcurrentReadersShareOneFetch(t *testing.T) {
	r := newRig(t, 0, 0)
	f, resume := r.put("f", sourcetest.Noise(1, blockSize)), r.hang("f")
	impatient, cancel := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	readers.Go(func() {
		if err := f.check(impatient, 0, 10); !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled reader got %v", err)
		}
	})
	r.awaitReads(1)
	cancel()
	readers.Wait()
	for i := range 20 {
		readers.Go(func() {
			if err := f.check(t.Context(), i*kib, kib); err != nil {
				t.Error(err)
			}
		})
	}
	resume()
	readers.Wait()
	if c := r.source.Counts(); c.Reads != 1 {
		t.Errorf("%d fetches", c.Reads)
	}
}

func TestOnePassIsOneUse(t *testing.T) {
	const blocks = 32
	for _, step := range []int{1000, 4 * kib, 128 * kib, mib} {
		for ram, hits := range map[int64]func(stats.Snapshot) int64{
			0:        func(s stats.Snapshot) int64 { return s.Flash.Hits },
			64 * mib: func(s stats.Snapshot) int64 { return s.RAM.Hits },
		} {
			r := newRig(t, ram, 64*mib)
			f := r.put("f", sourcetest.Text(1, blocks*blockSize))
			for pass := range int64(2) {
				r.scan(f, 0, len(f.data), step)
				if s := r.settle(); hits(s) != pass*blocks || s.Flash.Misses != blocks {
					t.Errorf("step %d, RAM %d, pass %d: %d hits and %d misses", step, ram, pass, hits(s), s.Flash.Misses)
				}
			}
			r.trace.flush()
			if n := strings.Count(r.lines.String(), "\n"); n != 2*blocks || r.source.Counts().Bytes != len(f.data) {
				t.Errorf("step %d: %d lines of trace, %d bytes fetched", step, n, r.source.Counts().Bytes)
			}
		}
	}
}

func TestRandomReadsFetchOnlyTheirBlocks(t *testing.T) {
	r := newRig(t, 0, 0)
	f, random := r.put("f", make([]byte, 256*mib)), rand.New(rand.NewPCG(1, 1))
	for range 60 {
		r.must(f.check(t.Context(), random.IntN(len(f.data)/(4*kib))*4*kib, 4*kib))
	}
	if r.settle(); r.source.Counts().Bytes > 60*blockSize {
		t.Errorf("%d bytes fetched", r.source.Counts().Bytes)
	}
}

func TestReadAheadFollowsInterleavedStreamsOutOfOrder(t *testing.T) {
	const step, length = 128 * kib, 4 * mib
	r := newRig(t, 0, 0)
	f, starts := r.put("f", make([]byte, 200*mib)), []int{50 * mib, 100 * mib, 150 * mib}
	for i := range length / step {
		for _, start := range starts {
			r.must(f.check(t.Context(), start+(i^1)*step, step))
		}
	}
	r.staging.mu.Lock()
	for _, start := range starts {
		if r.staging.flights[f.block(int64(start+length+mib)/blockSize).Key] == nil {
			t.Errorf("nothing is read ahead of the stream from %d", start)
		}
	}
	r.staging.mu.Unlock()
	if r.settle(); r.source.Counts().Bytes > len(starts)*(2*length+mib) {
		t.Errorf("%d bytes fetched: more was wasted than used", r.source.Counts().Bytes)
	}
}

func TestColumnIsFetchedAtOnceAfterOneLikeIt(t *testing.T) {
	const step, length = 128 * kib, 3 * mib
	r := newRig(t, 64*mib, 0)
	f := r.put("f", make([]byte, 200*mib))
	r.scan(f, 20*mib, 20*mib+length, step)
	fetchedFor := func(offset int) int {
		before := r.settle().Compression.PlainBytes
		r.must(f.check(t.Context(), offset, step))
		return int(r.settle().Compression.PlainBytes - before)
	}
	if n := fetchedFor(60 * mib); n < length || n > length+mib {
		t.Errorf("the first read of a column of %d bytes fetched %d", length, n)
	}
	for i := range 3 { // a stream that goes on beside random reads vouches for no more of them
		r.must(f.check(t.Context(), 20*mib+length+i*step, step))
		if n := fetchedFor((100 + 20*i) * mib); n != blockSize {
			t.Errorf("a random read fetched %d bytes", n)
		}
	}
}

func TestStreamGrowsIntoLargeRequests(t *testing.T) {
	r := newRig(t, 0, 0)
	f := r.put("f", make([]byte, 96*mib))
	r.scan(f, 0, len(f.data), 128*kib)
	if c := r.source.Counts(); c.Bytes != len(f.data) || c.Reads > 64 {
		t.Errorf("%d requests for %d bytes", c.Reads, c.Bytes)
	}
}

func TestLongStreamStaysOutOfRAMIfFlashHasIt(t *testing.T) {
	for _, c := range []struct {
		fileSize  int
		flashSize int64
		inRAM     bool
	}{
		{6 * mib, 64 * mib, true},
		{16 * mib, 64 * mib, false},
		{16 * mib, 0, true},
	} {
		r := newRig(t, 8*mib, c.flashSize)
		r.scan(r.put("f", sourcetest.Noise(1, c.fileSize)), 0, c.fileSize, 128*kib)
		if used := r.settle().RAM.UsedBytes; used > 4*mib != c.inRAM {
			t.Errorf("%+v: RAM holds %d bytes", c, used)
		}
	}
}

func TestSmallReadsTakeFramesUntilTheBlockProvesPopular(t *testing.T) {
	r := newRig(t, 8*mib, 64*mib)
	f := r.put("f", sourcetest.Noise(1, 4*blockSize))
	_, err := f.Warm(t.Context(), 0)
	r.must(err)
	r.settle()
	r.must(f.check(t.Context(), blockSize+40*kib, 4*kib))
	if s := r.settle(); r.diskReads > frame.Size+8*kib || s.RAM.Entries != 0 {
		t.Errorf("%d bytes read from disk, %d blocks in RAM", r.diskReads, s.RAM.Entries)
	}
	for range loadAfter {
		r.must(f.check(t.Context(), blockSize+40*kib, 4*kib))
	}
	if s := r.settle(); s.RAM.Entries != 1 {
		t.Errorf("%d blocks in RAM", s.RAM.Entries)
	}
}

func TestBadFlashFallsBackToTheSource(t *testing.T) {
	for _, fault := range []disktest.Fault{disktest.FlipBits, disktest.Broken} {
		for _, step := range []int{8 * kib, mib} {
			r := newRig(t, 0, 64*mib)
			f := r.put("f", append(sourcetest.Noise(1, mib), sourcetest.Text(1, mib)...))
			r.scan(f, 0, len(f.data), mib)
			r.settle()
			r.disk.Set(fault)
			r.scan(f, 0, len(f.data), step)
			r.disk.Set(disktest.Healthy)
			if s := r.settle(); s.Flash.Errors == 0 || r.source.Counts().Bytes <= len(f.data) {
				t.Errorf("fault %d went unnoticed", fault)
			}
		}
	}
}

func TestStalledSourceKeepsToTheBudgetAndHoldsUpNoCachedRead(t *testing.T) {
	r := newRig(t, 0, 64*mib)
	cached, stalled := r.put("cached", sourcetest.Noise(1, 2*mib)), r.put("stalled", make([]byte, 400*mib))
	r.scan(cached, 0, len(cached.data), mib)
	r.settle()
	resume := r.hang("stalled")
	var readers sync.WaitGroup
	for i := range 40 {
		readers.Go(func() {
			if err := stalled.check(t.Context(), i*10*mib, mib); err != nil {
				t.Error(err)
			}
		})
	}
	sourcetest.Eventually(t, "a reader waits for room", func() bool {
		r.staging.mu.Lock()
		defer r.staging.mu.Unlock()
		if r.staging.used > r.staging.budget {
			t.Errorf("%d bytes in staging", r.staging.used)
		}
		return r.staging.freed != nil
	})
	r.scan(cached, 0, len(cached.data), mib)
	resume()
	readers.Wait()
}

func TestSlowFailureIsNotWaitedForTwice(t *testing.T) {
	r := newRig(t, 0, 0)
	f := r.put("f", make([]byte, mib))
	r.source.SetFault(func(context.Context, string, string) error {
		time.Sleep(failureMemory * 2 / 3)
		return backing.ErrUnavailable
	}, 0)
	for range 2 {
		if err := f.check(t.Context(), 0, kib); !errors.Is(err, backing.ErrUnavailable) {
			t.Fatalf("got %v", err)
		}
	}
	if c := r.source.Counts(); c.Reads != 1 {
		t.Errorf("%d fetches", c.Reads)
	}
	r.source.SetFault(nil, 0)
	sourcetest.Eventually(t, "the file can be read", func() bool { return f.check(t.Context(), 0, kib) == nil })
}

func TestEvictCatchesABlockOnItsWay(t *testing.T) {
	r := newRig(t, 8*mib, 64*mib)
	f, resume := r.put("f", sourcetest.Noise(1, blockSize)), r.hang("f")
	f.Prefetch()
	r.awaitReads(1)
	f.Evict()
	resume()
	if s := r.settle(); s.RAM.Entries != 0 || s.Flash.Entries != 0 {
		t.Errorf("%d blocks in RAM, %d on flash", s.RAM.Entries, s.Flash.Entries)
	}
}

func TestReplyOutlivesTheEvictionOfItsBlock(t *testing.T) {
	r := newRig(t, mib, 0)
	f, other := r.put("f", sourcetest.Noise(1, blockSize)), r.put("other", sourcetest.Noise(2, 32*mib))
	reply, err := f.Read(t.Context(), make([]byte, blockSize), 0)
	r.must(err)
	r.settle()
	f.Evict()
	r.scan(other, 0, len(other.data), mib)
	if !bytes.Equal(bytes.Join(reply.Slices, nil), f.data) {
		t.Error("the reply's buffer was reused")
	}
	reply.Release()
}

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
	return backing.Health{Bytes: n * 200 * mib, Answers: n, Latency: time.Duration(n) * 100 * time.Millisecond}
}

func TestRAMLendsToADistantSourceAndGetsItBack(t *testing.T) {
	r := &rig{t: t, source: sourcetest.New()}
	far := &farSource{Source: r.source}
	var err error
	r.Cache, err = New(Options{Source: far, BlockSize: blockSize, RAMSize: 8 * mib, RAMPolicy: "clfus"})
	r.must(err)
	defer r.Close()
	f := r.put("f", make([]byte, 7*mib))
	r.scan(f, 0, len(f.data), mib)
	r.settle()
	room := r.staging.roomAhead()

	far.busy.Store(true)
	sourcetest.Eventually(t, "staging has half the RAM", func() bool { return r.staging.roomAhead() == room+4*mib })
	if used, _ := r.ram.use(); used > 4*mib {
		t.Errorf("the RAM tier still holds %d bytes", used)
	}
	far.busy.Store(false)
	sourcetest.Eventually(t, "the tier has room again", func() bool {
		r.scan(f, 0, len(f.data), mib)
		return r.settle().RAM.UsedBytes > 6*mib
	})
}

func TestStuckFlightsKeepTheirLoan(t *testing.T) {
	var s staging
	s.init(24*mib, blockSize)
	s.borrow(64 * mib)
	s.used = s.remoteLimit + s.loan
	if s.borrow(0); !s.makeRoom(mib, s.budget, forReader) {
		t.Error("there is no room for a read from flash")
	}
	if s.used = 0; s.borrow(0) != 0 {
		t.Error("the loan outlived the flights")
	}
}

func TestCompressionResumesInAFileThatTurnsToText(t *testing.T) {
	r := newRig(t, 64*mib, 0)
	f := r.put("f", append(sourcetest.Noise(1, 4*mib), sourcetest.Text(1, 20*mib)...))
	r.scan(f, 0, len(f.data), mib)
	if s := r.settle(); s.Compression.Ratio < 1.5 || s.RAM.UsedBytes > 16*mib {
		t.Errorf("ratio %.2f, %d bytes of RAM", s.Compression.Ratio, s.RAM.UsedBytes)
	}
}
