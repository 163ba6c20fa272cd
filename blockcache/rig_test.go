package blockcache

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/blocks"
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

// A rig is a Cache whose clock stands still, so nothing ages or is behind unless a test says so.
type rig struct {
	*Cache
	t            testing.TB
	source       *sourcetest.Source
	disk         *disktest.Disk
	clock        *clockwork.FakeClock
	diskReads    atomic.Int64 // bytes
	diskRequests atomic.Int64
}

func newRig(t testing.TB, ramSize, flashSize int64, changes ...func(*Options)) *rig {
	r, log := &rig{t: t, source: sourcetest.New(), clock: clockwork.NewFakeClock()}, slog.New(slog.DiscardHandler)
	r.disk = disktest.New(1, func(op disktest.Op) {
		if !op.Write {
			r.diskRequests.Add(1)
			r.diskReads.Add(int64(op.Length))
		}
	})
	o := Options{Source: r.source, BlockSize: blockSize, RAMSize: ramSize, RAMPolicy: "clfus", Staging: 24 * mib, Codec: frame.S2, Log: log, Clock: r.clock}
	var err error
	if flashSize > 0 {
		options := flash.Options{Dir: t.TempDir(), Size: flashSize, MaxEntry: frame.RawSize(blockSize), Policy: "ripq-slru-3", Log: log}
		if _, isBenchmark := t.(*testing.B); !isBenchmark {
			options.Open = r.disk.Open
		}
		o.Flash, err = flash.Open(options)
		r.must(err)
	}
	for _, change := range changes {
		change(&o)
	}
	r.Cache, err = New(o)
	r.must(err)
	t.Cleanup(func() {
		r.stop()
		r.must(o.Flash.Close())
	})
	return r
}

func (r *rig) stop() {
	if r.Close(); r.inFlight.used != 0 || r.inFlight.warming != 0 || r.inFlight.pending != 0 || r.OffHeap() != 0 {
		r.t.Errorf("still held: %d bytes in flight, and %d of the arena", r.inFlight.used, r.OffHeap())
	}
}

// restart keeps the flash tier.
func (r *rig) restart() {
	r.stop()
	var err error
	r.Cache, err = New(r.opts)
	r.must(err)
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// eventually lets the clock run until a condition holds.
func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	sourcetest.Eventually(r.t, what, func() bool {
		r.clock.Advance(tidyEvery)
		r.checkAccounts()
		return holds()
	})
}

// checkAccounts holds the invariants that are true at any moment.
func (r *rig) checkAccounts() {
	s, ram := &r.inFlight, r.ram
	s.mu.Lock()
	defer s.unlock()
	ram.mu.Lock()
	defer ram.mu.Unlock()
	expect := func(holds bool, format string, args ...any) {
		if !holds {
			r.t.Errorf(format, args...)
		}
	}

	charges, present, queued := int64(0), 0, map[*queue]int64{}
	for _, f := range r.loads {
		charges, queued[f.queue] = charges+f.charge, queued[f.queue]+f.charge
		expect((f.holds == 0) == (f.queue != nil), "a load has %d holds and the queue %p", f.holds, f.queue)
	}
	for i := range s.present {
		present += int(s.present[i].Load())
	}
	expect(present == len(r.loads), "%d loads, %d marked present", len(r.loads), present)
	for _, q := range []*queue{&s.idle, &s.protected} {
		expect(queued[q] == q.bytes, "a queue holds %d bytes, and counts %d", queued[q], q.bytes)
	}
	expect(charges <= s.used && s.used <= s.reserved, "loads of %d bytes, %d used, %d reserved", charges, s.used, s.reserved)

	if ram.policy != nil {
		bytes, residents := int64(0), 0
		for i := range ram.shards {
			for _, resident := range ram.shards[i].residents {
				bytes, residents = bytes+resident.content.buffer.Cost()+residentOverhead, residents+1
			}
		}
		expect(bytes == ram.policy.Used() && residents == ram.policy.Len(), "RAM holds %d bytes, and its policy %d", bytes, ram.policy.Used())
		expect(bytes <= max(s.withRAM-s.used, 0), "%d bytes in RAM and %d in flight, of %d", bytes, s.used, s.withRAM)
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
		if step >= 64*kib {
			r.checkAccounts()
		}
	}
}

// prefetch asks for all of a file that is absent, and returns the offset up to which there was room.
func (f testFile) prefetch(by blocks.Predictor) int64 {
	return f.Guess(0, struct{ Unopened, Bulk bool }{Bulk: by == blocks.Rest})
}

// An observer adds up the outcomes of reads.
type observer struct {
	context.Context
	prefetched [blocks.Predictors]int64
	waits      []blocks.Wait
}

func (o *observer) Began(_, _ int64, wait blocks.Wait) { o.waits = append(o.waits, wait) }

func (o *observer) Ended(outcome blocks.Outcome) {
	for by, bytes := range outcome.Prefetched {
		o.prefetched[by] += bytes
	}
}

// land waits for all loads and writes.
func (r *rig) land() {
	sourcetest.Eventually(r.t, "all loads have landed", func() bool {
		s := &r.inFlight
		s.mu.Lock()
		defer s.unlock()
		return s.used == s.idle.bytes+s.protected.bytes
	})
}

// settle lands the loads, and drops them.
func (r *rig) settle() (s stats.Snapshot) {
	r.land()
	r.checkAccounts()
	r.inFlight.clear(r.Cache)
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
