package blockcache

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

func (r *rig) cached(f testFile) (ram, flash int64) {
	ram, flash, err := f.Cached(r.t.Context())
	r.must(err)
	return ram, flash
}

func TestPrefetchesDisplaceNothingUntilTheyAreRead(t *testing.T) {
	r := newRig(t, 4*mib, 16*mib)
	used, ahead := r.put("used", sourcetest.Noise(1, 4*mib)), r.put("ahead", sourcetest.Noise(2, 4*mib))
	r.scan(r.put("filler", sourcetest.Noise(3, 20*mib)), 0, 20*mib, mib)
	r.scan(used, 0, len(used.data), mib)
	before := r.settle()

	ahead.prefetch(blocks.Next)
	r.land()
	if ram, flash := r.cached(ahead); ram > 0 || flash > mib || r.source.Counts().Bytes != 28*mib {
		t.Errorf("%d bytes of the prefetch in RAM and %d on flash, with %d fetched in all", ram, flash, r.source.Counts().Bytes)
	}
	reader := &observer{Context: t.Context()}
	r.must(ahead.check(reader, 0, mib))
	r.must(ahead.check(reader, mib, mib))
	after := r.settle()
	if _, flash := r.cached(ahead); flash != 2*mib || r.source.Counts().Bytes != 28*mib {
		t.Errorf("%d bytes on flash once half has been read, with %d fetched in all", flash, r.source.Counts().Bytes)
	}
	hits := after.RAM.Hits + after.Flash.Hits - before.RAM.Hits - before.Flash.Hits
	if hits != 0 || reader.prefetched[blocks.Next] != 2*mib {
		t.Errorf("%d hits, and these prefetched bytes read: %v", hits, reader.prefetched)
	}
}

func TestSmallFilesComeBackFromFlashInOneRequest(t *testing.T) {
	r := newRig(t, 0, 64*mib)
	var files []testFile
	var recalled []*File
	for i := range 50 {
		f := r.put(fmt.Sprint(i), sourcetest.Noise(i, 1+i*i*7))
		r.must(f.check(t.Context(), 0, mib))
		r.land()
		files, recalled = append(files, f), append([]*File{f.File}, recalled...)
	}
	r.settle()
	r.Recall(recalled)
	for _, f := range files {
		r.must(f.check(t.Context(), 0, mib))
	}
	if n := r.diskRequests.Load(); n > 3 || r.source.Counts().Reads != len(files) { // a checkpoint may have come between
		t.Errorf("%d requests to the disk, and %d to the source", n, r.source.Counts().Reads)
	}
}

func TestPrefetchLeavesOutBlocksThatAReaderGotFirst(t *testing.T) {
	r := newRig(t, 0, 64*mib)
	f := r.put("file", make([]byte, 4*blockSize))
	port := filePort{f.File}
	absent := port.Absent(0, 4)
	r.must(f.check(t.Context(), 0, blockSize))
	r.settle() // block 0 is now only on flash, and block 2 will still be in the in-flight buffers
	r.must(f.check(t.Context(), 2*blockSize, 1))
	if started, ok := port.Prefetch(absent, blocks.Rest); !ok || !slices.Equal(started, []int64{1, 3}) {
		t.Errorf("started %v, %v", started, ok)
	}
}

func TestFirstReadOfAPrefetchOnFlashIsNoHit(t *testing.T) {
	r := newRig(t, 0, 64*mib)
	f := r.put("f", sourcetest.Noise(1, blockSize))
	f.prefetch(blocks.Rest)
	r.settle()
	r.uses = newUses(r.opts.Budget) // as after many other blocks
	reader := &observer{Context: t.Context()}
	for hits := range int64(2) {
		r.must(f.check(reader, 0, blockSize))
		if s := r.settle(); s.Flash.Hits != hits || reader.prefetched[blocks.Rest] != blockSize {
			t.Errorf("read %d: %d hits, and these prefetched bytes read: %v", hits+1, s.Flash.Hits, reader.prefetched)
		}
	}
}

// With RAM, that has the hot blocks throughout, and flash serves no read of them.
func TestBothPoliciesHearOfHits(t *testing.T) {
	for _, ramSize := range []int64{0, 6 * mib} {
		r := newRig(t, ramSize, 24*mib)
		hot := r.put("hot", sourcetest.Noise(1, 2*mib))
		for round := range 12 {
			for range 3 {
				r.scan(hot, 0, len(hot.data), mib)
				r.settle()
			}
			r.scan(r.put(fmt.Sprint(round), sourcetest.Noise(round, 4*mib)), 0, 4*mib, mib)
			r.settle()
		}
		if ram, flash := r.cached(hot); ram != min(ramSize, 2*mib) || flash != 2*mib || r.source.Counts().Bytes != 50*mib {
			t.Errorf("RAM %d: %d hot bytes in RAM and %d on flash, with %d fetched", ramSize, ram, flash, r.source.Counts().Bytes)
		}
	}
}

// withBusyCodec does some work while the mount's codec is busy elsewhere.
func (r *rig) withBusyCodec(work func()) {
	var taken []*frame.Packer
	for range cap(r.packers.configured) {
		taken = append(taken, <-r.packers.configured)
	}
	var worker sync.WaitGroup
	worker.Go(work)
	sourcetest.Eventually(r.t, "keeping is behind", func() bool {
		r.clock.Advance(maxCodecWait)
		return r.codecIsBehind()
	})
	worker.Wait()
	r.land()
	for _, p := range taken {
		r.packers.configured <- p
	}
}

func TestABusyCodecHoldsUpNoReaderAndTheCacheEndsUpAsCompact(t *testing.T) {
	for _, c := range []struct {
		codec     frame.Codec
		flashSize int64
		restart   bool
	}{{frame.S2, 256 * mib, false}, {frame.S2, 20 * mib, false}, {frame.Zstd, 256 * mib, true}, {frame.Zstd, 20 * mib, false}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			r := newRig(t, 0, c.flashSize, func(o *Options) { o.Codec = c.codec })
			f := r.put("f", sourcetest.Text(1, 32*mib)) // more than the in-flight buffers hold
			r.withBusyCodec(func() { r.scan(f, 0, len(f.data), mib) })
			if c.restart {
				r.restart()
				f.cache = r.Cache
			}
			packer, want := frame.Packer{Codec: c.codec}, 0
			for i := range f.blocksIn(f.size) {
				want += len(packer.Pack(f.block(i), f.data[i*blockSize:][:blockSize]))
			}
			r.eventually("all is packed", func() bool {
				stored := 0
				for i := range f.blocksIn(f.size) {
					size, _ := r.opts.Flash.Size(f.block(i).Key)
					stored += size
				}
				return stored == want
			})
			r.settle()
			if r.scan(f, 0, len(f.data), mib); r.source.Counts().Bytes != len(f.data) {
				t.Errorf("%d bytes fetched", r.source.Counts().Bytes)
			}
		})
	}
}

func TestPrefetchThatWaitsForRoomIsStillCompressedLater(t *testing.T) {
	r := newRig(t, 0, 16*mib, func(o *Options) { o.Codec = frame.Zstd })
	r.scan(r.put("filler", sourcetest.Noise(1, 20*mib)), 0, 20*mib, mib)
	r.settle()
	f := r.put("f", sourcetest.Text(1, 4*mib))
	r.withBusyCodec(func() { f.prefetch(blocks.Next) })
	r.deferred.take(len(f.data)) // as the recompressor does, which finds nothing of a parked block
	r.scan(f, 0, len(f.data), mib)
	last := f.block(f.blocksIn(f.size) - 1)
	want := len((&frame.Packer{Codec: frame.Zstd}).Pack(last, f.data[len(f.data)-blockSize:]))
	r.eventually("the last block is in zstd", func() bool {
		size, _ := r.opts.Flash.Size(last.Key)
		return size == want
	})
}

func TestRepackingOnAFullDiskLosesNoBlock(t *testing.T) {
	r := newRig(t, 0, 256*mib)
	f := r.put("f", sourcetest.Text(1, 4*mib))
	r.withBusyCodec(func() { r.scan(f, 0, len(f.data), mib) })
	r.settle()
	r.disk.Set(disktest.Full)
	r.opts.Flash.Put(policy.Key{}, []byte("lost"))
	r.opts.Flash.Sync()
	r.recompress(r.deferred.take(16), &frame.Packer{Codec: frame.S2})
	if _, flash := r.cached(f); flash != 4*mib {
		t.Errorf("%d bytes are left on flash", flash)
	}
	r.disk.Set(disktest.Healthy)
}

func TestSavedListOfDeferredBlocksKeepsItsFormat(t *testing.T) {
	r := newRig(t, 0, 16*mib)
	r.packers.behindUntil.Store(new(r.clock.Now().Add(time.Hour)))
	golden, _ := hex.DecodeString("0100000000000000" + "0200000000000000" + "00400000" + "02000000" + "02")
	block := frame.Block{Key: digest.Of("drafts 1", ""), Length: 64 << 10}
	r.opts.Flash.Put(block.Key, block.Raw(append(golden, make([]byte, block.Length-len(golden))...))...)
	r.loadDeferred("")
	var got []frame.Block
	sourcetest.Eventually(t, "the list is loaded", func() bool { got = r.deferred.take(2); return got != nil })
	if want := []frame.Block{{Key: policy.Key{Hi: 1, Lo: 2}, Length: 16 * kib}, {Key: policy.Key{Hi: 1, Lo: 3}, Length: 16 * kib}}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

// The disk wakes up only after other blocks have had every chance to get the stuck read's buffer.
func TestStuckReadSpoilsNoOtherBlock(t *testing.T) {
	for _, length := range []int{blockSize, mib} { // by frames, and by loads
		t.Run(fmt.Sprint(length), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 0, 64*mib)
			f := r.put("f", sourcetest.Noise(1, length))
			r.scan(f, 0, length, length)
			r.settle()
			r.disk.Set(disktest.Stalled)
			r.scan(f, 0, length, length)
			r.land()
			r.inFlight.clear(r.Cache)
			r.scratch.clear()
			var canaries [][]byte
			for range 64 {
				b := r.arena.Get(blockSize / 4)
				defer b.Free()
				clear(b.Bytes)
				canaries = append(canaries, b.Bytes)
			}
			r.disk.Set(disktest.Healthy)
			sourcetest.Eventually(t, "the stuck read is over", func() bool { return r.diskReads.Load() > 0 })
			if slices.ContainsFunc(canaries, func(b []byte) bool { return bytes.Count(b, []byte{0}) < len(b) }) {
				t.Error("the stuck read wrote to memory that had been given out again")
			}
		})
	}
}

func TestAnyMixOfCallsGivesTheRightBytesAndKeepsTheAccounts(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := newRig(t, int64(seed%2)*6*mib, int64(seed/2)*12*mib)
			files := []testFile{
				r.put("noise", sourcetest.Noise(1, 14*mib+5)), r.put("text", sourcetest.Text(2, 14*mib-5)),
				r.put("short", sourcetest.Text(3, 300*kib)), r.put("tiny", sourcetest.Noise(4, 10)),
			}
			var done atomic.Int32
			for caller := range uint64(4) {
				go func() {
					defer done.Add(1)
					random, ctx := rand.New(rand.NewPCG(seed, caller)), &rescuer{Context: t.Context(), called: make(chan struct{})}
					for range 40 {
						f := files[random.IntN(len(files))]
						switch at, n := random.IntN(len(f.data)), 1+random.IntN(1<<(8+random.IntN(13))); random.IntN(10) {
						case 0:
							f.Evict()
						case 1:
							f.prefetch(blocks.Predictor(at) % blocks.Predictors)
						case 4:
							r.Recall([]*File{files[3].File, files[2].File})
						case 2:
							_, _ = f.Warm(ctx, int64(at)/f.WarmStep()*f.WarmStep()) // it fails without flash, or beside an Evict
						case 3:
							r.packers.behindUntil.Store(new(r.clock.Now().Add(behindFor)))
						default:
							for i := range random.IntN(8) {
								if err := f.check(ctx, at+i*n, n); err != nil {
									t.Error(err)
								}
							}
						}
						r.checkAccounts()
					}
				}()
			}
			r.eventually("the callers are done", func() bool { return done.Load() == 4 })
		})
	}
}
