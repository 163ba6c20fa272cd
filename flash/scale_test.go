package flash

import (
	"bytes"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/jonboulle/clockwork"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/policy"
)

// slowDisk returns a hook that makes each call of a kind take a quarter of a second on the clock.
func slowDisk(clock *clockwork.FakeClock, slow disktest.Call) func(disktest.Call, string) {
	var turn sync.Mutex
	return func(call disktest.Call, _ string) {
		if call == slow {
			turn.Lock()
			defer turn.Unlock()
			clock.Advance(time.Second / 4)
			time.Sleep(200 * time.Microsecond) // lets waiters see the time pass; nothing depends on it
		}
	}
}

func smallSegments(t *testing.T) Options {
	o := options(t.TempDir(), 256*mib)
	o.SegmentSize = minSegmentSize
	return o
}

// fillSegments fills n small segments, each with a large entry i and a small entry -1-i.
func fillSegments(t *testing.T, s *Store, n int) {
	for i := range n {
		if !s.Put(key(i), make([]byte, entrySize)) || !s.Put(key(-1-i), make([]byte, minSegmentSize-entrySize)) {
			t.Fatal("an entry was dropped")
		}
	}
	must(t, s.Flush())
}

func TestManySmallSurvivorsMoveInFewReads(t *testing.T) {
	const hot = 160_000
	var log logBuffer
	o := options(t.TempDir(), 128*mib)
	o.SegmentSize, o.MaxEntry, o.Policy, o.Log = 16*mib, mib, "s3fifo", slog.New(slog.NewTextHandler(&log, nil))
	d, clock := disktest.New(1, nil), clockwork.NewFakeClock()
	o.Open, o.Clock = d.Open, clock
	s := mustOpen(t, o)
	value := func(i int) []byte { return le.AppendUint64(make([]byte, 42, 50), uint64(i)) }
	for i := range hot {
		s.Put(key(i), value(i))
		s.Hit(key(i))
		s.Hit(key(i))
	}
	first, _ := s.Locate(key(0))
	var reads atomic.Int32
	slow := slowDisk(clock, disktest.Read)
	d.Before(func(call disktest.Call, path string) {
		if slow(call, path); call == disktest.Read {
			reads.Add(1)
		}
	})
	for i, block := 0, make([]byte, mib); i < 110; i++ {
		if !s.Put(key(-1-i), block) {
			t.Fatalf("block %d was dropped", i)
		}
	}
	must(t, s.Flush())
	d.Before(nil)
	if now, _ := s.Locate(key(0)); now == first || reads.Load() > 10 || log.warnings() > 0 {
		t.Errorf("moved from %x to %x in %d reads, with %d warnings", first, now, reads.Load(), log.warnings())
	}
	for i := range hot {
		if _, ok := s.Size(key(i)); !ok || i%1000 == 0 && !bytes.Equal(get(s, key(i)), value(i)) {
			t.Fatalf("entry %d is lost", i)
		}
	}
	must(t, s.checkAccounts())
	must(t, s.Close())
}

// Each takes over ten times the patience.
func TestSlowStartAndWideFlushAreNoStall(t *testing.T) {
	const segments = 10 * int(patience/(time.Second/4))
	o := smallSegments(t)
	r := newRig(t, o)
	fillSegments(t, r.Store, segments)
	r.disk.Before(slowDisk(r.clock, disktest.Sync))
	for i := range segments {
		r.Remove(key(-1 - i))
	}
	began := r.clock.Now()
	must(t, r.Flush())
	if took := r.clock.Since(began); took < 10*patience || r.Stats().Errors > 0 {
		t.Errorf("Flush returned after %v, with %d errors", took, r.Stats().Errors)
	}

	o.Dir, o.Open, o.Clock = t.TempDir(), r.disk.Open, clockwork.NewFakeClock()
	must(t, r.disk.PowerCut(o.Dir))
	r.disk.Before(slowDisk(o.Clock.(*clockwork.FakeClock), disktest.Read))
	s := mustOpen(t, o)
	if c := s.Stats(); c.Entries != int64(segments) || c.Errors > 0 || !c.Healthy {
		t.Errorf("after the start: %+v", c)
	}
	must(t, s.Close())
}

// countingOpener counts the data files that are open, and how many were opened.
type countingOpener struct {
	disk.Opener
	open, opened atomic.Int32
}

type countedFile struct {
	disk.File
	open *atomic.Int32
}

func (c *countingOpener) Open(dir *os.File, name string, flag int, direct bool) (disk.File, error) {
	f, err := c.Opener(dir, name, flag, direct)
	if err != nil || !strings.HasSuffix(name, dataSuffix) {
		return f, err
	}
	c.open.Add(1)
	c.opened.Add(1)
	return countedFile{f, &c.open}, nil
}

func (f countedFile) Close() error {
	runtime.Gosched() // invites a race
	f.open.Add(-1)
	return f.File.Close()
}

func TestRacingReadersLeakNoDescriptor(t *testing.T) {
	const segments = 200
	o := smallSegments(t)
	o.Budget = budget.For(0, o.Size, 64, 32)
	d := disktest.New(1, nil)
	must(t, d.Record(o.Dir))
	files := &countingOpener{Opener: d.Open}
	o.Open, o.Clock = files.Open, clockwork.NewFakeClock()
	s := mustOpen(t, o)
	fillSegments(t, s, segments)
	var readers sync.WaitGroup
	for reader := range 64 {
		readers.Go(func() {
			for i, buf := 0, disk.Buffer(1); i < 100; i++ {
				if _, err := s.ReadInline(key((7*reader+i)%segments), 0, 1, buf, nil); err != nil {
					t.Error(err)
				}
			}
		})
	}
	readers.Wait()
	if n := int(files.open.Load()); n > o.Budget.FlashFiles {
		t.Errorf("%d files are open, and %d allowed", n, o.Budget.FlashFiles)
	}
	must(t, s.Close())
	if n := files.open.Load(); n != 0 {
		t.Errorf("%d files are open after Close", n)
	}
}

// voidFile stands for any file, and holds only zeros.
type voidFile struct{ disk.File }

func openVoid(*os.File, string, int, bool) (disk.File, error) { return voidFile{}, nil }
func (voidFile) ReadAt(_ int64, b []byte) (int, error)        { return len(b), nil }
func (voidFile) WriteAt(b []byte, _ int64) (int, error)       { return len(b), nil }
func (voidFile) Sync() error                                  { return nil }
func (voidFile) Truncate(int64) error                         { return nil }
func (voidFile) Remove(string) error                          { return nil }
func (voidFile) Rename(string, string) error                  { return nil }
func (voidFile) Close() error                                 { return nil }

// openHuge returns a store on a void disk that is full of segments of 64 MiB, each with so many entries.
func openHuge(t testing.TB, open disk.Opener, b budget.Budget, segments, each int) *Store {
	o := options(t.TempDir(), int64(segments+8)*65*mib)
	o.Open, o.Budget, o.Clock = open, b, clockwork.NewFakeClock()
	s := mustOpen(t, o)
	size := 64 * mib / each
	for i := range segments {
		f := &found{dataSize: 64 * mib, indexSize: int64(each) * recordSize}
		f.ID = policy.SegmentID(i + 1)
		for j := range each {
			f.objects = append(f.objects, policy.Object{Key: key(i*each + j), Offset: uint32(j * size), Size: uint32(size)})
		}
		s.restore(f)
	}
	return s
}

func TestATerabyteIsReadWithoutReopening(t *testing.T) {
	const segments = 16384
	files := &countingOpener{Opener: openVoid}
	s := openHuge(t, files.Open, budget.For(0, 0, 2, 524288), segments, 1) // systemd's default limit
	for i, buf := 0, disk.Buffer(1); i < 3*segments; i++ {
		_, err := s.ReadInline(key(i%segments), 0, 1, buf, nil)
		must(t, err)
	}
	if n := files.opened.Load(); n != segments {
		t.Errorf("%d opens", n)
	}
	must(t, s.Close())
}

func TestALargeMachineHasMoreWritesUnderWay(t *testing.T) {
	o := smallSegments(t)
	o.Budget = budget.For(100<<30, o.Size, 64, 1024)
	r := newRig(t, o)
	var writing atomic.Int32
	all := make(chan struct{})
	defer close(all)
	r.disk.Before(func(call disktest.Call, _ string) {
		if call == disktest.Write {
			writing.Add(1)
			<-all
		}
	})
	for i := range 16 {
		r.Put(key(i), make([]byte, minSegmentSize))
	}
	sourcetest.Eventually(t, "16 writes are under way", func() bool { return writing.Load() == 16 })
}

func TestRunsOfRacingCallersLieTogether(t *testing.T) {
	const callers, runs, length = 8, 10, 8
	o := options(t.TempDir(), 1<<30)
	o.SegmentSize, o.Policy = 128*mib, "s3fifo"
	r := newRig(t, o)
	var putting sync.WaitGroup
	for caller := range callers {
		putting.Go(func() {
			for first := caller * runs * length; first < (caller+1)*runs*length; first += length {
				run := make([]Entry, length)
				for i := range run {
					run[i] = Entry{Key: key(first + i), Parts: [][]byte{sourcetest.Noise(first+i, entrySize)}}
				}
				r.PutRun(run)
				if !run[length-1].Kept || intactEntries(r.Store, first, first+length) != length {
					t.Errorf("the run from %d is not there", first)
				}
			}
		})
	}
	putting.Wait()
	must(t, r.Flush())
	keys, buffers := make([]policy.Key, length), make([][]byte, length)
	for first := 0; first < callers*runs*length; first += length {
		for i := range length {
			keys[i], buffers[i] = key(first+i), disk.Buffer(entrySize)
		}
		if entries, err := r.ReadRun(keys, buffers); len(entries) != length {
			t.Fatalf("one request read %d entries from %d, and %v", len(entries), first, err)
		}
	}
}

func TestAnEntryIsCopiedOutsideTheLock(t *testing.T) {
	r, c := newRig(t, options(t.TempDir(), 256*mib)), new(copying)
	r.place([]Entry{{Key: key(0), Parts: [][]byte{sourcetest.Noise(0, entrySize)}}}, c)
	intact, flushed := make(chan int), make(chan error)
	go func() { intact <- intactEntries(r.Store, 0, 1) }()
	fill(t, r.Store, 1, 2)
	go func() { flushed <- r.Flush() }()
	sourcetest.Eventually(t, "the batch is flushed", func() bool {
		defer r.rlock().Unlock()
		return len(r.filling) == 0
	})
	c.finish()
	must(t, <-flushed)
	if early, late := <-intact, intactEntries(r.Store, 0, 2); early != 1 || late != 2 {
		t.Errorf("%d of 1 entries from the batch, and %d of 2 from the disk", early, late)
	}
}

func TestHitsNeedNoStripeInParticular(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 256*mib))
	fill(t, r.Store, 0, 1)
	must(t, r.Flush())
	for i := range r.stripes {
		r.lock() // which empties the stripes
		r.unlock()
		r.stripes[i].Lock()
		var through atomic.Bool
		var readers sync.WaitGroup
		sourcetest.Eventually(t, "a reader gets past", func() bool {
			readers.Go(func() {
				r.Hit(key(0))
				through.Store(get(r.Store, key(0)) != nil)
			})
			return through.Load()
		})
		r.stripes[i].Unlock()
		readers.Wait()
	}
}

func TestBuffersAreResidentOnlyWhileMuchIsWritten(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 1<<30))
	resident := func() (n int) {
		must(t, r.Flush())
		defer r.rlock().Unlock()
		for _, b := range r.buffers.free {
			pages := make([]byte, len(b.mem)/os.Getpagesize())
			if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&b.mem[0])), uintptr(len(b.mem)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
				t.Error(errno)
			}
			n += bytes.Count(pages, []byte{1}) * os.Getpagesize()
		}
		return n
	}
	fill(t, r.Store, 0, 1)
	if n := resident(); n > 2*entrySize {
		t.Errorf("%d bytes are resident for one entry", n)
	}
	fill(t, r.Store, 1, 100)
	must(t, r.Flush())
	fill(t, r.Store, 100, 101)
	if n := resident(); n < batchSize || !r.buffers.free[r.buffers.total-1].huge {
		t.Errorf("%d bytes are resident after 100 entries, or not in huge pages", n)
	}
	sourcetest.Eventually(t, "they are given back", func() bool {
		r.clock.Advance(checkpointEvery)
		return resident() == 0
	})
}

// Half of the cache is first written raw, and then all but a few of those again in a third of the size.
func TestDeadSpaceGoesBeforeLiveEntries(t *testing.T) {
	const raw, entries, packed = 270, 1080, entrySize / 3
	for _, name := range policies {
		o := options(t.TempDir(), 32*mib)
		o.Policy = name
		r := newRig(t, o)
		fill(t, r.Store, 0, raw)
		free := r.Free()
		for i := range entries {
			if i >= raw || i%5 != 0 {
				r.Put(key(i), sourcetest.Noise(i, packed))
			}
			if i == raw && r.Free() <= free {
				t.Errorf("%s: %d bytes are free, and %d were before entries shrank", name, r.Free(), free)
			}
		}
		must(t, r.Flush())
		for i := range entries {
			if got := get(r.Store, key(i)); !bytes.Equal(got, sourcetest.Noise(i, packed)) && !bytes.Equal(got, sourcetest.Noise(i, entrySize)) {
				t.Fatalf("%s: entry %d is lost", name, i)
			}
		}
	}
}

func TestDeadSpaceComesBackInTheBackground(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 32*mib))
	fill(t, r.Store, 0, 100)
	for i := range 100 {
		if i%5 != 0 {
			r.Remove(key(i))
		}
	}
	sourcetest.Eventually(t, "the segments are compacted", func() bool {
		r.clock.Advance(watchEvery)
		return r.Stats().UsedBytes < 25*entrySize
	})
	if n := intactEntries(r.Store, 0, 100); n != 20 {
		t.Errorf("%d of 20 entries", n)
	}
}

func TestAFullCacheHasNothingFree(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 8*mib))
	fits := int(r.Free() / (entrySize + 2*disk.Page))
	fill(t, r.Store, 0, fits)
	must(t, r.Flush())
	if n := intactEntries(r.Store, 0, fits); n != fits || fits < 100 {
		t.Errorf("%d of %d entries", n, fits)
	}
	fill(t, r.Store, fits, 300)
	must(t, r.Flush())
	if free := r.Free(); free != 0 {
		t.Errorf("%d bytes are free", free)
	}
}
