package service

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
)

var seeds = flag.Int("seeds", 6, "how many runs TestModel makes")

func testOptions(source backing.Source, dir string) Options {
	return Options{
		Source: source, Log: slog.New(slog.DiscardHandler),
		CacheOptions: CacheOptions{
			CacheDir: dir, RAMSize: 1 << 20, FlashSize: 4 << 20, BlockSize: 64 << 10,
			RAMPolicy: "clfus", FlashPolicy: "ripq-slru-3", Compression: "s2",
		},
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// read does what fusefs does for one read of an open file.
func (s *Service) read(ctx context.Context, path string, e meta.Entry, offset, n int) ([]byte, error) {
	reply, err := s.cache.Open(path, new(e.Unpack())).Read(ctx, make([]byte, n), int64(offset))
	defer reply.Release()
	return bytes.Join(reply.Slices, nil), err
}

// A world is a service with the model of its source.
type world struct {
	*Service
	t          *testing.T
	random     *rand.Rand
	source     *sourcetest.Source
	disk       *disktest.Disk
	versions   map[string][]byte // the bytes of every version there has been
	latest     map[string]string // the version at each path
	opened     []openFile
	sourceFail bool
	checked    atomic.Int64 // bytes
}

type openFile struct {
	path  string
	entry meta.Entry
}

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

func (w *world) anyPath() string { return fmt.Sprint("d", w.random.IntN(3), "/f", w.random.IntN(10)) }

func (w *world) change(path string) {
	size := w.random.IntN(1 + pick(w, 100, 70_000, 900_000))
	data := pick(w, sourcetest.Noise, sourcetest.Text)(len(w.versions), size)
	w.latest[path] = w.source.Put(path, data)
	w.versions[w.latest[path]] = data
}

// open relies on a TTL of 0: a healthy source's answer is always the latest.
func (w *world) open(path string) {
	e, _, err := w.tree.Lookup(w.t.Context(), path)
	if err == nil {
		w.opened = append(w.opened[max(0, len(w.opened)-30):], openFile{path, e})
	}
	version, exists := w.latest[path]
	switch {
	case w.sourceFail:
	case !exists && errors.Is(err, syscall.ENOENT):
	case err != nil || e.Unpack().Version != version:
		w.t.Errorf("%s opened as version %q with error %v, want %q", path, e.Unpack().Version, err, version)
	}
}

// readSome reads from several open files at once. Only the source can excuse an error.
func (w *world) readSome() {
	var readers sync.WaitGroup
	for range min(len(w.opened), 4) {
		f := pick(w, w.opened...)
		version := f.entry.Unpack().Version
		data, mayFail := w.versions[version], w.sourceFail || w.latest[f.path] != version
		offset, n := pick(w, 0, w.random.IntN(len(data)+1)), 1+w.random.IntN(pick(w, 5000, 1<<20))
		readers.Go(func() {
			got, err := w.read(w.t.Context(), f.path, f.entry, offset, n)
			if err != nil && !mayFail || err == nil && !bytes.Equal(got, data[offset:min(offset+n, len(data))]) {
				w.t.Errorf("%s, %d bytes at %d: wrong bytes, or %v", f.path, n, offset, err)
			}
			w.checked.Add(int64(len(got)))
		})
	}
	readers.Wait()
}

func (w *world) setSourceFault() {
	var calls atomic.Int32
	flaky := func(context.Context, string, string) error {
		if calls.Add(1)%5 == 0 {
			return backing.ErrUnavailable
		}
		return nil
	}
	fault := pick[sourcetest.Fault](w, nil, nil, nil, flaky, sourcetest.Down)
	w.source.SetFault(fault, 0)
	w.sourceFail = fault != nil
}

// restart stops cleanly, or goes on from what a power cut in mid-flight leaves.
func (w *world) restart() {
	o := w.opts
	if w.random.IntN(2) == 0 {
		o.CacheDir = w.t.TempDir()
		must(w.t, w.disk.PowerCut(o.CacheDir))
	}
	must(w.t, w.Close())
	o.RAMPolicy, o.FlashPolicy = pick(w, "clfus", "s3fifo"), pick(w, "ripq-reuse", "ripq-slru-3", "ripq-gdsf-3", "s3fifo")
	o.RAMSize, o.FlashSize = pick[int64](w, 0, 1<<20, 4<<20), pick[int64](w, 0, 3<<20, 4<<20, 8<<20)
	o.BlockSize, o.Compression = pick[int64](w, 20<<10, 64<<10, 64<<10, 256<<10), pick(w, "none", "s2", "zstd")
	o.Admission = w.random.IntN(2) == 0
	w.start(o)
}

func (w *world) start(o Options) {
	w.source.SetFault(nil, 0)
	must(w.t, w.disk.Record(o.CacheDir))
	s, err := open(w.t.Context(), o)
	must(w.t, err)
	w.Service, w.sourceFail = s, false
}

func (w *world) step() {
	ctx, path := w.t.Context(), w.anyPath()
	switch n := w.random.IntN(100); {
	case n < 55:
		w.readSome()
	case n < 78:
		w.open(path)
	case n < 85:
		w.change(path)
	case n < 86:
		w.source.Delete(path)
		delete(w.latest, path)
	case n < 90:
		w.disk.Set(pick(w, disktest.Healthy, disktest.Healthy, disktest.Healthy, disktest.Broken, disktest.Full,
			disktest.NoDirect, disktest.FlipBits, disktest.TearWrites, disktest.LoseWrites))
	case n < 94:
		w.setSourceFault()
	case n < 96:
		// Both may fail under a fault. What counts is that later reads are right.
		_, _ = w.Evict(ctx, path)
		_ = w.Warm(ctx, []string{w.anyPath()}, func(Progress) {})
	case n < 98:
		w.flash.Sync()
	default:
		w.restart()
	}
}

// TestModel mixes reads, changes, faults, evictions, restarts and power cuts over all
// policies, and checks every byte.
func TestModel(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			w := &world{
				t: t, random: rand.New(rand.NewPCG(seed, 0)), source: sourcetest.New(), disk: disktest.New(seed, nil),
				versions: map[string][]byte{}, latest: map[string]string{},
			}
			for range 40 {
				w.change(w.anyPath())
			}
			o := testOptions(w.source, t.TempDir())
			o.openFile = w.disk.Open
			w.start(o)
			for i := 0; i < 500 && !t.Failed(); i++ {
				w.step()
			}
			must(t, w.Close())
			if w.checked.Load() < 1<<20 {
				t.Errorf("only %d bytes were read", w.checked.Load())
			}
		})
	}
}
