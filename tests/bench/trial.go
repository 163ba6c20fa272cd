package main

import (
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const trialTimeout = 20 * time.Minute

// A trial is one workload on one system, with a new server and an empty cache.
// Its methods end it with a panic of type failure, which keeps workloads short.
type trial struct {
	settings
	ctx    context.Context
	system string

	ram, disk  int64         // cache sizes before scaling, for the next mount
	ttl        time.Duration // of metadata, for the next mount
	uneven     bool          // the store that serve starts
	extraFlags []string      // for the next mount of emberfs

	home, root, cache string // root is where the files appear
	server            *s3Server
	endpoint          string
	mounted           *mount // or nil
	cleanups          []func()
	figures           []figure
}

type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func failf(format string, args ...any) { check(fmt.Errorf(format, args...)) }

func catch(f func()) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = p.error
		default:
			panic(p)
		}
	}()
	f()
	return nil
}

func parallel(workers int, f func(worker int)) {
	var group errgroup.Group
	for worker := range workers {
		group.Go(func() error { return catch(func() { f(worker) }) })
	}
	check(group.Wait())
}

func runTrial(ctx context.Context, s settings, w workload, system string) ([]figure, error) {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	t := &trial{settings: s, ctx: ctx, system: system, ttl: time.Hour, ram: 256 * mib, disk: 4 * gib, home: filepath.Join(s.dir, "trial")}
	t.root, t.cache = filepath.Join(t.home, "files"), filepath.Join(t.home, "cache")
	t.Cleanup(func() { _ = os.RemoveAll(t.home) })
	defer func() {
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
	}()
	err := catch(func() {
		check(os.MkdirAll(t.root, 0o755))
		check(os.Mkdir(t.cache, 0o700))
		defer t.unmount()
		w.run(t)
	})
	if err != nil {
		log, _ := os.ReadFile(t.logFile())
		return nil, fmt.Errorf("%w\n%s", err, log[max(0, len(log)-2000):])
	}
	return t.figures, nil
}

// These four let a trial stand in for a test in package redistest.

func (t *trial) Helper()                           {}
func (t *trial) Cleanup(f func())                  { t.cleanups = append(t.cleanups, f) }
func (t *trial) TempDir() string                   { return t.home }
func (t *trial) Fatalf(format string, args ...any) { failf(format, args...) }

// size scales a number of bytes, to whole MiB.
func (t *trial) size(bytes int64) int64 {
	return (int64(float64(bytes)*t.scale) + mib - 1) / mib * mib
}

func (t *trial) count(n int) int { return max(1, int(float64(n)*t.scale)) }

// series returns n files of one size, each with other bytes. pattern has a verb for the number.
func series(pattern string, n int, size int64, pool []byte) []file {
	files := make([]file, n)
	for i := range files {
		files[i] = file{path: fmt.Sprintf(pattern, i), size: size, pool: pool, start: int64(i) * (size + 1)}
	}
	return files
}

// oneFile serves one file of a scaled size.
func (t *trial) oneFile(size int64, pool []byte) file {
	f := file{path: "large", size: t.size(size), pool: pool}
	t.serve([]file{f})
	return f
}

// serve makes files the source's content. A workload calls it once.
func (t *trial) serve(files []file) {
	files = slices.SortedFunc(slices.Values(files), func(a, b file) int { return strings.Compare(a.path, b.path) })
	t.server = &s3Server{files: files, latency: t.latency, rate: t.rate * 1e6, uneven: t.uneven}
	if t.system == local {
		for _, f := range files {
			t.writeLocal(f)
		}
		return
	}
	server := httptest.NewServer(t.server)
	t.endpoint = server.URL
	t.Cleanup(server.Close)
}

func (t *trial) writeLocal(f file) {
	path := filepath.Join(t.root, f.path)
	check(os.MkdirAll(filepath.Dir(path), 0o755))
	out, err := os.Create(path)
	check(err)
	defer out.Close()
	for offset := int64(0); offset < f.size; {
		n, err := out.Write(f.at(offset, f.size-offset))
		check(err)
		offset += int64(n)
	}
}

func (t *trial) record(name, unit string, value float64) {
	t.figures = append(t.figures, figure{name, unit, value})
}

// speed records how much of amount f does in a second.
func (t *trial) speed(name, unit string, amount float64, f func()) {
	start := time.Now()
	f()
	t.record(name, unit, amount/time.Since(start).Seconds())
}

// fetched returns the bytes that the source sends for f, with any read-ahead that outlasts it.
func (t *trial) fetched(f func()) float64 {
	before := t.server.sent.Load()
	f()
	return float64(t.settle(t.server.sent.Load) - before)
}

// settle waits until a counter stands still, and returns it.
func (t *trial) settle(counter func() int64) int64 {
	for last := counter(); ; {
		time.Sleep(200*time.Millisecond + 2*t.latency)
		now := counter()
		if now == last {
			return now
		}
		last = now
	}
}

func (t *trial) recordFetched(name string, f func()) {
	if bytes := t.fetched(f); t.system != local {
		t.record(name, "MiB", bytes/mib)
	}
}
