package flash

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/policy"
)

const (
	mib       = 1 << 20
	entrySize = 60_000
)

var policies = []string{"ripq-slru-3", "ripq-gdsf-3", "s3fifo", "default"}

func options(dir string, size int64) Options {
	return Options{Dir: dir, Size: size, MaxEntry: 64 << 10, Policy: policies[0], Log: slog.New(slog.DiscardHandler)}
}

func mustOpen(t testing.TB, o Options) *Store {
	t.Helper()
	s, err := Open(o)
	must(t, err)
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func key(i int) policy.Key { return policy.Key{Hi: 7, Lo: uint64(i)} }

// fill retries, since a loaded machine can look like a stalled disk.
func fill(t testing.TB, s *Store, from, to int) {
	t.Helper()
	for i := from; i < to; i++ {
		sourcetest.Eventually(t, "a Put succeeds", func() bool { return s.Put(key(i), sourcetest.Noise(i, entrySize)) })
	}
}

func get(s *Store, k policy.Key) []byte {
	size, ok := s.Size(k)
	if !ok {
		return nil
	}
	b, err := s.Read(k, 0, size, disk.Buffer(size))
	if err != nil {
		return nil
	}
	return b
}

func intactEntries(s *Store, from, to int) (n int) {
	for i := from; i < to; i++ {
		if bytes.Equal(get(s, key(i)), sourcetest.Noise(i, entrySize)) {
			n++
		}
	}
	return n
}

func files(t testing.TB, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	must(t, err)
	return paths
}

func diskUsed(dir string) (bytes int64) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, path := range append(paths, dir) {
		var st syscall.Stat_t
		if syscall.Stat(path, &st) == nil {
			bytes += st.Blocks * 512
		}
	}
	return bytes
}

// crashed returns a copy of a live directory, as a crash would leave it.
func crashed(t testing.TB, dir string) string {
	t.Helper()
	copied := filepath.Join(t.TempDir(), "cache")
	must(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logBuffer) warnings() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), "level=WARN")
}

func TestNeighboursAreReadInOneRequest(t *testing.T) {
	var reads atomic.Int32
	o, random := options(t.TempDir(), 256*mib), rand.New(rand.NewPCG(1, 1))
	o.Open = disktest.New(1, func(op disktest.Op) {
		if !op.Write {
			reads.Add(1)
		}
	}).Open
	s := mustOpen(t, o)
	var keys []policy.Key
	var want, buffers [][]byte
	for i := range 300 {
		size := []int{1, 100, disk.Page, disk.Page + 1, 1 + random.IntN(20_000)}[random.IntN(5)]
		keys, want, buffers = append(keys, key(i)), append(want, sourcetest.Noise(i, size)), append(buffers, disk.Buffer(size))
		if s.Put(key(i), want[i]); i%50 == 0 {
			s.Sync() // which leaves padding, and the last entries unwritten
		}
	}
	for i := 0; i < len(keys); {
		entries, err := s.ReadRun(keys[i:], buffers[i:])
		must(t, err)
		for _, entry := range entries {
			if !bytes.Equal(entry, want[i]) {
				t.Fatalf("entry %d has wrong bytes", i)
			}
			i++
		}
	}
	if n := reads.Load(); n == 0 || n > 4 {
		t.Errorf("%d requests", n)
	}
	must(t, s.Close())
}

func TestWritesAreDirectAndAppendOnly(t *testing.T) {
	var mu sync.Mutex
	ends := map[string]int64{}
	o := options(t.TempDir(), 64*mib)
	o.Open = disktest.New(1, func(op disktest.Op) {
		mu.Lock()
		defer mu.Unlock()
		if op.Write && strings.HasSuffix(op.Path, dataSuffix) {
			if !op.Direct || op.Offset != ends[op.Path] {
				t.Errorf("%+v follows a write that ended at %d", op, ends[op.Path])
			}
			ends[op.Path] += int64(op.Length)
		}
	}).Open
	s := mustOpen(t, o)
	for i := range 10 {
		fill(t, s, 3*i, 3*i+3)
		s.Sync()
	}
	must(t, s.Close())
	if len(ends) == 0 || len(ends) > 5 {
		t.Errorf("%d segments for 1.8 MB: an idle segment should stay open", len(ends))
	}
}

func TestRestartKeepsAllAndReadsNoEntry(t *testing.T) {
	for _, name := range policies {
		o := options(t.TempDir(), 8*mib)
		s := mustOpen(t, o)
		fill(t, s, 0, 300)
		sourcetest.Eventually(t, "the reclaimer rests", func() bool { return s.Stats().UsedBytes <= s.target })
		before := intactEntries(s, 0, 300)
		must(t, s.Close())

		o.Policy = name
		o.Open = disktest.New(1, func(op disktest.Op) {
			if strings.HasSuffix(op.Path, dataSuffix) {
				t.Errorf("the start touched %s", op.Path)
			}
		}).Open
		must(t, mustOpen(t, o).Close())
		o.Open = nil
		s = mustOpen(t, o)
		if after := intactEntries(s, 0, 300); after != before || before < 100 {
			t.Errorf("%s: %d entries before, %d after", name, before, after)
		}
		must(t, s.Close())
	}
}

func TestHotEntriesOutliveARestartAndAScan(t *testing.T) {
	for _, name := range policies {
		o := options(t.TempDir(), 16*mib)
		o.Policy = name
		s := mustOpen(t, o)
		fill(t, s, 0, 40)
		for i := range 3 * 40 {
			s.Hit(key(i % 40))
		}
		must(t, s.Close())
		s = mustOpen(t, o)
		fill(t, s, 1000, 1400)
		if hot := intactEntries(s, 0, 40); hot < 38 {
			t.Errorf("%s: %d of 40 are left", name, hot)
		}
		must(t, s.Close())
	}
}

func TestCrashKeepsWhatWasIdleAndWhatWasRemoved(t *testing.T) {
	o := options(t.TempDir(), 256*mib)
	s := mustOpen(t, o)
	defer func() { must(t, s.Close()) }()
	fill(t, s, 0, 10)
	s.Remove(key(9))
	sourcetest.Eventually(t, "a crash would keep nine entries", func() bool {
		after := mustOpen(t, options(crashed(t, o.Dir), o.Size))
		defer func() { must(t, after.Close()) }()
		return intactEntries(after, 0, 9) == 9 && get(after, key(9)) == nil
	})
}

func TestSmallerSizeKeepsWhatFits(t *testing.T) {
	o := options(t.TempDir(), 64*mib)
	o.SegmentSize = 8 * mib
	s := mustOpen(t, o)
	fill(t, s, 0, 270)
	must(t, s.Close())
	s = mustOpen(t, options(o.Dir, 4*mib))
	if used, kept := diskUsed(o.Dir), intactEntries(s, 0, 270); used > 4*mib || kept*entrySize < 3*mib {
		t.Errorf("%d bytes on disk, %d entries", used, kept)
	}
	must(t, s.Close())
}

func TestDamageCostsOnlyTheDamagedPart(t *testing.T) {
	flip := func(path string) error {
		b, err := os.ReadFile(path)
		if err == nil {
			b[len(b)/2] ^= 1
			err = os.WriteFile(path, b, 0o600)
		}
		return err
	}
	cut := func(path string) error { return os.Truncate(path, 70_000) }
	for name, c := range map[string]struct {
		pattern string
		damage  func(string) error
		lost    int
	}{
		"flipped index":   {"*1.idx", flip, 1},
		"flipped data":    {"*1.seg", flip, 1},
		"flipped order":   {orderName, flip, 0},
		"cut data":        {"*1.seg", cut, 4},
		"deleted data":    {"*1.seg", os.Remove, 5},
		"deleted index":   {"*1.idx", os.Remove, 5},
		"deleted marker":  {markerName, os.Remove, 0},
		"deleted ordered": {orderName, os.Remove, 0},
	} {
		o := options(t.TempDir(), 32*mib) // five entries a segment
		s := mustOpen(t, o)
		fill(t, s, 0, 20)
		must(t, s.Close())
		must(t, c.damage(files(t, o.Dir, c.pattern)[0]))
		s = mustOpen(t, o)
		if lost := 20 - intactEntries(s, 0, 20); lost != c.lost {
			t.Errorf("%s: %d entries lost, want %d", name, lost, c.lost)
		}
		must(t, s.Close())
	}
}

func TestFaultsWarnOnceAndCachingResumes(t *testing.T) {
	for name, fault := range map[string]disktest.Fault{"EIO": disktest.Broken, "ENOSPC": disktest.Full, "stall": disktest.Stalled} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var log logBuffer
			d, o := disktest.New(1, nil), options(t.TempDir(), 32*mib)
			o.Open, o.Log = d.Open, slog.New(slog.NewTextHandler(&log, nil))
			s := mustOpen(t, o)
			fill(t, s, 0, 20)
			s.Sync()

			d.Set(fault)
			for i := range 200 {
				s.Put(key(100+i), sourcetest.Noise(i, entrySize))
			}
			if got := get(s, key(0)); (got != nil) != (fault == disktest.Full) {
				t.Errorf("a read gave %d bytes", len(got))
			}
			sourcetest.Eventually(t, "it is reported", func() bool { return log.warnings() > 0 && !s.Stats().Healthy && s.Stats().DroppedWrites > 0 })

			d.Set(disktest.Healthy)
			sourcetest.Eventually(t, "caching resumes", func() bool {
				s.Put(key(500), sourcetest.Noise(500, entrySize))
				s.Sync()
				return s.Stats().Healthy && intactEntries(s, 500, 501) == 1
			})
			if kept := intactEntries(s, 1, 20); kept != 19 || log.warnings() != 1 {
				t.Errorf("%d of 19 older entries are left, after %d warnings", kept, log.warnings())
			}
			must(t, s.Close())
		})
	}
}

func TestStartOnABrokenDisk(t *testing.T) {
	t.Parallel()
	d, o := disktest.New(1, nil), options(t.TempDir(), 8*mib)
	d.Set(disktest.Broken)
	o.Open = d.Open
	s := mustOpen(t, o)
	d.Set(disktest.Healthy)
	fill(t, s, 0, 3)
	must(t, s.Close())
}

func TestWithoutDirectIO(t *testing.T) {
	d, o := disktest.New(1, nil), options(t.TempDir(), 8*mib)
	d.Set(disktest.NoDirect)
	o.Open = d.Open
	s := mustOpen(t, o)
	fill(t, s, 0, 20)
	must(t, s.Close())
	s = mustOpen(t, o)
	if n := intactEntries(s, 0, 20); n != 20 {
		t.Errorf("%d of 20 entries", n)
	}
	must(t, s.Close())
}

func TestDeletedDirectoryComesBack(t *testing.T) {
	t.Parallel()
	o := options(filepath.Join(t.TempDir(), "cache"), 8*mib)
	s := mustOpen(t, o)
	fill(t, s, 0, 20)
	s.Sync()
	sourcetest.Eventually(t, "it is deleted", func() bool { return os.RemoveAll(o.Dir) == nil })
	sourcetest.Eventually(t, "the loss is noticed", func() bool { return s.Stats().UsedBytes == 0 })
	fill(t, s, 0, 20)
	must(t, s.Close())
	s = mustOpen(t, o)
	if n := intactEntries(s, 0, 20); n != 20 {
		t.Errorf("%d of 20 entries", n)
	}
	must(t, s.Close())
}

func TestRefusalsLeaveTheDirectoryAlone(t *testing.T) {
	for name, want := range map[string]string{"thesis.tex": "not emberfs's", markerPrefix + "2": "upgrade emberfs"} {
		dir := t.TempDir()
		must(t, os.Chmod(dir, 0o755))
		must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
		_, err := Open(options(dir, 8*mib))
		info, statErr := os.Stat(dir)
		must(t, statErr)
		if err == nil || !strings.Contains(err.Error(), want) || len(files(t, dir, "*")) != 1 || info.Mode().Perm() != 0o755 {
			t.Errorf("%s: error %v, mode %v, files %v", name, err, info.Mode(), files(t, dir, "*"))
		}
	}
}

func TestDirectoryIsPrivateAndExclusive(t *testing.T) {
	t.Parallel()
	o := options(t.TempDir(), 8*mib)
	must(t, os.Chmod(o.Dir, 0o755))
	s := mustOpen(t, o)
	fill(t, s, 0, 3)
	if _, err := Open(o); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, s.Close())
	for _, path := range append(files(t, o.Dir, "*"), o.Dir) {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is not private: %v", path, err)
		}
	}
}
