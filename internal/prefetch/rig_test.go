package prefetch

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/recording"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	kib   = 1 << 10
	mib   = 1 << 20
	block = 256 * kib

	// The store answers after a round trip, and then sends at speed on each connection.
	trip  = 25 * time.Millisecond
	speed = 100e6
	ttl   = time.Hour
)

// zeros is the content of every file. It is never touched, so it takes no memory.
var zeros = make([]byte, 4<<30)

// A cache stands for the block cache. It has no bytes, only the time at which each block arrives.
type cache struct {
	t *testing.T

	mu       sync.Mutex
	window   int64
	free     int64
	changed  string // the path of a file whose version is gone from the source
	blocks   map[blockID]*cachedBlock
	fetched  int64 // bytes
	touched  int64 // bytes of the blocks that were read from
	requests int
	probes   int
	recalled int // blocks
}

type blockID struct {
	path  string
	index int64
}

type cachedBlock struct {
	arrives    time.Time
	by         blocks.Predictor
	prefetched bool
	read       bool
	abandoned  bool
}

type cachedFile struct {
	*cache
	path string
	size int64
}

func (c *cache) BlockSize() int64    { return block }
func (c *cache) HasSharedTier() bool { return false }

func (c *cache) Open(path string, e *backing.Entry) blocks.File { return cachedFile{c, path, e.Size} }

func (c *cache) Recall(ranges []blocks.Range) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range ranges {
		c.recalled += int(r.End - r.First)
	}
}

func (c *cache) empty() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.blocks)
}

func (c *cache) setRoom(free, window int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.free, c.window = free, window
}

func (c *cache) Limits() blocks.Limits {
	c.mu.Lock()
	defer c.mu.Unlock()
	return blocks.Limits{Window: c.window, FreeFlash: c.free, Latency: trip, Speed: speed}
}

func (f cachedFile) length(index int64) int64 { return min(block, f.size-index*block) }

func (f cachedFile) Absent(first, end int64) (absent []int64) {
	if first < 0 || first >= end || f.length(end-1) <= 0 {
		f.t.Errorf("asked about blocks %d to %d of %d bytes", first, end, f.size)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for index := first; index < end; index++ {
		if f.blocks[blockID{f.path, index}] == nil {
			absent = append(absent, index)
		}
	}
	return absent
}

func (f cachedFile) Prefetch(indexes []int64, by blocks.Predictor) ([]int64, bool) {
	if !f.isChanged() {
		f.fetch(indexes, cachedBlock{by: by, prefetched: true})
	}
	return indexes, true
}

func (f cachedFile) isChanged() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.changed == f.path
}

func (f cachedFile) fetch(indexes []int64, b cachedBlock) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, index := range indexes {
		if i == 0 || index != indexes[i-1]+1 {
			b.arrives, f.requests = time.Now().Add(trip), f.requests+1
		}
		b.arrives = b.arrives.Add(time.Duration(float64(f.length(index)) / speed * float64(time.Second)))
		if f.blocks[blockID{f.path, index}] == nil {
			f.blocks[blockID{f.path, index}], f.fetched = new(b), f.fetched+f.length(index)
		}
	}
}

func (f cachedFile) Abandon(index int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if b := f.blocks[blockID{f.path, index}]; b != nil {
		b.abandoned = true
	}
}

// arrival returns when the last of some blocks is there, and false if one has not been asked for.
func (f cachedFile) arrival(first, end int64) (last time.Time, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for index := first; index < end; index++ {
		b := f.blocks[blockID{f.path, index}]
		if b == nil {
			return last, false
		}
		if b.arrives.After(last) {
			last = b.arrives
		}
	}
	return last, true
}

func (f cachedFile) IsWhole() bool {
	last, ok := f.arrival(0, (f.size+block-1)/block)
	return ok && !last.After(time.Now())
}

// demand asks for those of some blocks that are absent.
func (f cachedFile) demand(first, end int64) (wait blocks.Wait, until time.Time) {
	absent := f.Absent(first, end)
	f.fetch(absent, cachedBlock{})
	until, _ = f.arrival(first, end)
	switch {
	case len(absent) > 0:
		return blocks.Miss, until
	case until.After(time.Now()):
		return blocks.Late, until
	}
	return blocks.NoWait, until
}

func (f cachedFile) Await(_ context.Context, index int64, began func(blocks.Wait)) error {
	if f.isChanged() && len(f.Absent(index, index+1)) > 0 {
		return backing.ErrChanged
	}
	wait, until := f.demand(index, index+1)
	began(wait)
	time.Sleep(time.Until(until))
	return nil
}

func (f cachedFile) Probe(context.Context) error {
	f.mu.Lock()
	f.probes++
	f.mu.Unlock()
	time.Sleep(trip)
	if f.isChanged() {
		return backing.ErrChanged
	}
	return nil
}

func (f cachedFile) read(observer blocks.Observer, offset, length int64) {
	first, end := offset/block, (offset+length+block-1)/block
	wait, until := f.demand(first, end)
	observer.Began(offset, length, wait)
	o := blocks.Outcome{Wait: wait, Waited: max(time.Until(until), 0)}
	time.Sleep(o.Waited)
	f.mu.Lock()
	for index := first; index < end; index++ {
		b := f.blocks[blockID{f.path, index}]
		if b.arrives.IsZero() {
			continue // an earlier job fetched it
		}
		o.Fresh += min(offset+length, (index+1)*block) - max(offset, index*block)
		if !b.read {
			b.read, f.touched = true, f.touched+f.length(index)
			o.Blocks, o.BlockBytes = o.Blocks+1, o.BlockBytes+f.length(index)
			if b.prefetched {
				o.Prefetched[b.by] += f.length(index)
			}
		}
	}
	f.mu.Unlock()
	observer.Ended(o)
}

// A rig is a Prefetcher and a real meta.Tree on a simulated store, in the time of
// a synctest bubble. Its methods stand for a program's calls, as the kernel passes them on.
type rig struct {
	*Prefetcher
	t        *testing.T
	mode     Mode
	source   *sourcetest.Source
	flash    *flash.Store
	cache    *cache
	record   *recording.Writer
	replayed *recording.Reader
	log      strings.Builder
	began    time.Time
	lists    int // before this job

	mu   sync.Mutex
	open map[string]*File
}

// simulate runs a test on a bucket that has files of some sizes.
func simulate(t *testing.T, mode Mode, files map[string]int64, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, mode: mode, source: sourcetest.New()}
		r.source.PageSize = 1000
		r.source.SetFault(func(context.Context, string, string) error { time.Sleep(trip); return nil }, 0)
		for path, size := range files {
			r.source.Put(path, zeros[:size])
		}
		r.cache = &cache{t: t, window: 40 * mib, free: 1 << 40, blocks: map[blockID]*cachedBlock{}}
		r.mount()
		defer r.unmount()
		test(r)
	})
}

func (r *rig) mount() {
	log, b := slog.New(slog.NewTextHandler(&r.log, nil)), budget.For(256*mib, 1<<30, 2, 1024)
	r.Prefetcher, r.open = New(Options{Mode: r.mode, Budget: b, Clock: clockwork.NewRealClock(), Log: log, Record: r.record, Replay: r.replayed}), map[string]*File{}
	r.Start(meta.New(meta.Options{
		Source: sourcetest.Sorted{Source: r.source}, Flash: r.flash, TTL: ttl, Budget: b, Log: log, MayPrefetch: r.MayList, Missed: r.Missed,
	}), r.cache)
	r.beginJob()
}

func (r *rig) unmount() {
	r.Close()
	time.Sleep(time.Second) // for the requests under way
	r.tree.Close()
	time.Sleep(time.Second)
}

// beginJob starts the counts afresh.
func (r *rig) beginJob() {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fetched, c.touched, c.requests, c.probes, c.recalled = 0, 0, 0, 0, 0
	for _, b := range c.blocks {
		b.arrives = time.Time{}
	}
	r.began, r.lists = time.Now(), r.source.Counts().Lists
}

// withFlash remounts with a flash tier for listings and the history, and returns a function that closes it.
func (r *rig) withFlash() (done func()) {
	r.unmount()
	var err error
	r.flash, err = flash.Open(flash.Options{Dir: r.t.TempDir(), Size: 32 * mib, MaxEntry: meta.MaxStored, Policy: "s3fifo", Log: slog.New(slog.DiscardHandler)})
	r.must(err)
	r.mount()
	return func() {
		r.unmount()
		r.must(r.flash.Close())
		r.flash = nil
		r.mount()
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) lookUp(path string) (e meta.Entry) {
	if folder, _ := meta.Split(path); folder != "" {
		r.lookUp(folder)
	}
	e, _, err := r.tree.Lookup(r.t.Context(), path)
	r.must(err)
	return e
}

func (r *rig) list(folder string) (entries []meta.Entry) {
	r.lookUp(folder)
	for page := (*meta.Page)(nil); page == nil || !page.IsLast(); {
		next, err := r.tree.List(r.t.Context(), folder, page)
		r.must(err)
		if page == nil {
			r.Listed(folder, next)
		}
		page, entries = next, append(entries, order{}.arrange(folder, next)...)
	}
	work(0)
	return entries
}

func (r *rig) file(path string) *File {
	r.mu.Lock()
	f := r.open[path]
	r.mu.Unlock()
	if f == nil {
		f = r.File(path, r.lookUp(path))
		r.mu.Lock()
		r.open[path] = f
		r.mu.Unlock()
	}
	return f
}

// openFile reports whether the kernel would get its narrow read-ahead window.
func (r *rig) openFile(path string) (sparse bool) {
	if f := r.file(path); !f.Opened() {
		var err error
		sparse, err = f.Prepare(r.t.Context())
		r.must(err)
	}
	return sparse
}

// work is the time that a program and the kernel take over a request.
func work(bytes int64) { time.Sleep(100*time.Microsecond + time.Duration(bytes)*time.Nanosecond) }

// scan reads a range of an open file in requests of at most step bytes.
func (r *rig) scan(path string, from, length, step int64) {
	f := r.file(path)
	cached := f.blocks.(cachedFile)
	for at, end := from, min(from+length, cached.size); at < end; at += step {
		cached.read(f, at, min(step, end-at))
		work(min(step, end-at))
	}
}

// with calls use between the open and the close of a file.
func (r *rig) with(path string, use func()) {
	r.openFile(path)
	use()
	r.file(path).Closed()
}

// cat reads whole files, one after another.
func (r *rig) cat(paths ...string) {
	for _, path := range paths {
		r.with(path, func() { r.scan(path, 0, 1<<40, mib) })
	}
}

// A bill is what a job has cost.
type bill struct {
	trips            int     // its time, in round trips
	overhead         float64 // bytes fetched over those of the blocks that it read from
	fetched          int64
	requests, probes int
	lists            int
	predictors       [blocks.Predictors]stats.Predictor
}

func (b bill) String() string {
	text := fmt.Sprintf("%d round trips; %.1f MiB, %.2f times what it needed, in %d requests, with %d probes and %d listings",
		b.trips, float64(b.fetched)/mib, b.overhead, b.requests, b.probes, b.lists)
	for _, p := range b.predictors {
		if p.FetchedBytes > 0 {
			text += fmt.Sprintf("; %s used %.1f of %.1f MiB", p.Name, float64(p.UsedBytes)/mib, float64(p.FetchedBytes)/mib)
		}
	}
	return text
}

// bill includes what is prefetched after the program's last call.
func (r *rig) bill() bill {
	b := bill{trips: int(time.Since(r.began) / trip)}
	time.Sleep(3 * time.Second)
	b.lists, b.predictors = r.source.Counts().Lists-r.lists, r.Stats().Predictors
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	b.overhead, b.fetched, b.requests, b.probes = float64(c.fetched)/float64(max(c.touched, 1)), c.fetched, c.requests, c.probes
	return b
}

func (r *rig) expect(maxTrips int, maxOverhead float64) bill {
	r.t.Helper()
	b := r.bill()
	if r.t.Log(b); b.trips > maxTrips || b.overhead > maxOverhead {
		r.t.Errorf("want at most %d round trips and %.2f times the bytes", maxTrips, maxOverhead)
	}
	return b
}

// series fills a format with a folder's number and a file's.
func series(format string, folders, files int) (paths []string) {
	for i := range folders * files {
		paths = append(paths, fmt.Sprintf(format, i/files, i%files))
	}
	return paths
}

func sized(size int64, paths ...[]string) map[string]int64 {
	files := map[string]int64{}
	for _, path := range slices.Concat(paths...) {
		files[path] = size
	}
	return files
}

func shuffled(seed uint64, paths []string) []string {
	paths = slices.Clone(paths)
	rand.New(rand.NewPCG(seed, 1)).Shuffle(len(paths), func(i, k int) { paths[i], paths[k] = paths[k], paths[i] })
	return paths
}
