package prefetch

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/recording"
)

const (
	// openPatience is how long an open waits for the source. After that, only a read finds out about a change.
	openPatience = time.Second
	// After an open has waited in vain, those beside it do not wait for stalledFor. Or a
	// program that opens 100 files under a prefix that hangs would wait for 100 seconds.
	stalledFor = 10 * openPatience
	// forecastPatience is how long it waits for the engine, which may be busy with a large survey.
	forecastPatience = 50 * time.Millisecond
	// wholeFor is how long a file that was found wholly cached is taken to be so, since looking costs time for each block.
	wholeFor = time.Second
)

// A File is one version of a file, whose opens and reads a Prefetcher is told of.
// It is the blocks.Observer of those reads.
type File struct {
	prefetcher *Prefetcher
	path       string
	entry      meta.Entry
	blocks     blocks.File
	oneBlock   bool

	opens      atomic.Int32
	reported   atomic.Bool  // the engine has heard of it since it was last closed
	openWaited atomic.Bool  // so the next read counts as having waited
	wholeAt    atomic.Int64 // Unix nanoseconds
}

// A stall is where and when an open last ran out of patience.
type stall struct {
	folder string
	at     time.Time
}

// File returns the regular file at path that e describes.
func (p *Prefetcher) File(path string, e meta.Entry) *File {
	size, _ := e.FileSize()
	return &File{prefetcher: p, path: path, entry: e, blocks: p.cache.Open(path, new(e.Unpack())), oneBlock: size <= p.cache.BlockSize()}
}

// Opened is told of each open, and reports whether the file is wholly cached. If
// it is not, a read could find that the source no longer has this version, so Prepare should follow.
func (f *File) Opened() (whole bool) {
	f.opens.Add(1)
	return f.IsWhole()
}

// IsWhole reports whether all of the file is cached.
func (f *File) IsWhole() bool {
	if f.oneBlock {
		return f.blocks.IsWhole()
	}
	now := f.prefetcher.opts.Clock.Now().UnixNano()
	if time.Duration(now-f.wholeAt.Load()).Abs() < wholeFor {
		return true
	}
	whole := f.blocks.IsWhole()
	if whole {
		f.wholeAt.Store(now)
	}
	return whole
}

// Prepare fetches the block that the program will probably read first, and so
// finds out whether the source still has this version: if not, it returns
// backing.ErrChanged. It also reports whether the program is expected to read only parts of the file.
func (f *File) Prepare(ctx context.Context) (sparse bool, err error) {
	p, began := f.prefetcher, f.prefetcher.opts.Clock.Now()
	ctx, cancel := context.WithTimeout(ctx, openPatience)
	defer cancel()
	expected := f.forecast(ctx)
	folder, _ := meta.Split(f.path)
	if last := p.stalled.Load(); last != nil && last.folder == folder && began.Sub(last.at) < stalledFor {
		return expected.sparse, nil
	}
	var wait blocks.Wait
	willWait := func(w blocks.Wait) {
		wait = max(wait, w)
		if w >= blocks.Late {
			p.tell(event{call: func(e *engine) { e.openWaits(f.path) }}, true)
		}
	}
	f.record(expected.firstBlock*p.cache.BlockSize(), 1)
	err = f.blocks.Await(ctx, expected.firstBlock, willWait)
	switch {
	case err != nil || f.oneBlock:
	case wait >= blocks.Late && !p.cache.HasSharedTier():
		p.checks.noteFetch(f.path, f.entry, expected.firstBlock)
	case !f.blocks.IsWhole(): // that block came from a cache, which says nothing of the source
		err = p.checks.start(p.ctx, f.path, f.entry, f.blocks).await(ctx, f.blocks, willWait)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		p.stalled.Store(&stall{folder, p.opts.Clock.Now()})
	}
	if wait >= blocks.Late {
		f.openWaited.Store(true)
		f.Ended(blocks.Outcome{Wait: wait, Waited: p.opts.Clock.Since(began)})
	}
	return expected.sparse, err
}

func (f *File) forecast(ctx context.Context) (expected forecast) {
	p := f.prefetcher
	f.reported.Store(true)
	switch {
	case p.opts.Mode == Off:
	case f.oneBlock:
		p.tell(event{call: func(e *engine) { e.opened(f.path, f.entry) }}, true)
	default:
		ctx, cancel := context.WithTimeout(ctx, forecastPatience)
		defer cancel()
		expected, _ = ask(ctx, p, func(e *engine) forecast { return e.opened(f.path, f.entry) })
	}
	return expected
}

// Closed is told when an open has ended or failed. It may be told of one that Opened was not.
func (f *File) Closed() {
	if f.opens.Add(-1) > 0 {
		return
	}
	f.opens.Store(0)
	if !f.reported.Swap(false) {
		return
	}
	if !f.oneBlock {
		f.prefetcher.checks.closed(f.path)
	}
	f.prefetcher.tell(event{call: func(e *engine) { e.closed(f.path) }}, false)
}

// Began implements blocks.Observer.
func (f *File) Began(offset, length int64, wait blocks.Wait) {
	f.record(offset, length)
	if f.openWaited.Load() && f.openWaited.Swap(false) || wait >= blocks.Late {
		f.prefetcher.waitedBytes.Add(length)
	}
	if !f.reported.Load() { // a store would take the cache line from the other readers
		f.reported.Store(true)
	}
	f.prefetcher.tell(event{file: f, read: span{offset, offset + length}, outcome: blocks.Outcome{Wait: wait}}, wait >= blocks.Late)
}

func (f *File) record(offset, length int64) {
	if to := f.prefetcher.opts.Record; to != nil {
		to.Add(recording.Step{Kind: recording.Read, Path: f.path, Offset: offset, Length: length, Version: fingerprintOf(f.entry)})
	}
}

// Ended implements blocks.Observer.
func (f *File) Ended(o blocks.Outcome) {
	if o.Waited > 0 {
		f.prefetcher.waited.Add(int64(o.Waited))
	}
	if o.Fresh > 0 || o.Waited > 0 {
		f.prefetcher.tell(event{file: f, outcome: o}, o.Wait == blocks.Miss)
	}
}
