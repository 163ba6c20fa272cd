package pattern

import (
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"
)

const (
	kib   = 1 << 10
	mib   = 1 << 20
	block = 256 * kib
)

// A reader stands for a program and a cache in which every guess arrives at once.
type reader struct {
	*File
	t       rapid.TB
	limits  Limits
	head    Head
	fetched map[int64]bool

	waits   int   // reads that had to go to the source
	read    int64 // bytes of the blocks that reads touched
	guessed int64
	touched map[int64]bool
}

func newReader(t rapid.TB, size int64) *reader {
	return &reader{
		File: New(size, block, 64), t: t, limits: Limits{Reach: 64 * mib, Room: 1 << 40},
		fetched: map[int64]bool{}, touched: map[int64]bool{},
	}
}

func (r *reader) Fetch(first, end int64, need Need) bool {
	if first < 0 || first >= end || end > r.blocksIn(r.size) || (end-first)*block > MaxRange {
		r.t.Fatalf("asked for blocks %d to %d of %d", first, end, r.blocksIn(r.size))
	}
	for i := first; i < end && need != Next; i++ {
		if !r.fetched[i] {
			r.fetched[i], r.guessed = true, r.guessed+block
		}
	}
	return true
}

// scan reads a range in requests of at most step bytes. Its reader is never ahead of the source.
func (r *reader) scan(from, length, step int64) {
	for at, end := from, min(from+length, r.size); at < end; at += step {
		read := Read{Offset: at, Length: min(step, end-at), Waits: true}
		for i := at / block; i < r.blocksIn(at+read.Length); i++ {
			if !r.touched[i] {
				r.touched[i], r.read = true, r.read+block
			}
			read.Missed, r.fetched[i] = read.Missed || !r.fetched[i], true
		}
		if read.Missed {
			r.waits++
		}
		if head, ok := r.Delivered(r.Ask(read, r.head, r.limits, r), read.Length, read.Length); ok {
			r.head = head
		}
	}
}

func (r *reader) cost() float64 { return float64(len(r.fetched)) * block / float64(r.read) }

// table reads some columns of each row group, whose sizes vary by a share.
func table(r *reader, columns int, size int64, vary float64, picked ...int) {
	random := rand.New(rand.NewPCG(1, 2))
	for at, i := int64(4), 0; at < r.size; i++ {
		length := int64(float64(size) * (1 + vary*(2*random.Float64()-1)))
		for _, column := range picked {
			if i%columns == column {
				r.scan(at, length, mib)
			}
		}
		at += length
	}
}

// tensors reads parts of these sizes, over and over, in the order that arrange gives them.
func tensors(r *reader, arrange func([][2]int64), sizes ...int64) {
	var parts [][2]int64
	for at, i := int64(0), 0; at < r.size; i++ {
		parts = append(parts, [2]int64{at, sizes[i%len(sizes)]})
		at += sizes[i%len(sizes)]
	}
	arrange(parts)
	for _, p := range parts {
		r.scan(p[0], p[1], mib)
	}
}

func TestShapes(t *testing.T) {
	const size = 1024 * mib
	every := func(stride, length int64) func(*reader) {
		return func(r *reader) {
			for i := range int64(200) {
				r.scan(size/2+i*stride, length, mib)
			}
		}
	}
	for name, c := range map[string]struct {
		program  func(*reader)
		maxWaits int
		maxCost  float64 // fetched over read
	}{
		"in order":              {func(r *reader) { r.scan(0, size, 128*kib) }, 4, 1},
		"in order, from within": {func(r *reader) { r.scan(100*mib, 8*mib, 128*kib) }, 8, 2},
		"one large read":        {func(r *reader) { r.scan(100*mib, mib, mib) }, 1, 1},
		"backwards":             {every(-mib, mib), 8, 1.4},
		"backwards by pages":    {every(-64*kib, 64*kib), 6, 2.2},
		"a stride":              {every(2*mib+100, 4*kib), 6, 1.4},
		"a stride, backwards":   {every(-2*mib, 16*kib), 6, 1.4},
		"a short stride":        {every(100*kib, 512), 10, 2},
		"one column":            {func(r *reader) { table(r, 10, 3*mib, 0.05, 4) }, 14, 1.6},
		"uneven columns":        {func(r *reader) { table(r, 24, 2*mib, 0.1, 2, 9, 20) }, 30, 1.8},
		"large columns":         {func(r *reader) { table(r, 8, 20*mib, 0.1, 1, 5) }, 30, 3},
		"many streams": {func(r *reader) {
			for at := int64(0); at < 16*mib; at += 512 * kib {
				for worker := range int64(60) {
					r.scan(worker*16*mib+at, 512*kib, 512*kib)
				}
			}
		}, 60 * 6, 1.1},
		"tensors, by layers": {func(r *reader) {
			tensors(r, func(parts [][2]int64) {
				for i := 0; i+4 < len(parts); i += 5 {
					parts[i], parts[i+3], parts[i+1], parts[i+4] = parts[i+3], parts[i], parts[i+4], parts[i+1]
				}
			}, 7*mib, 2*mib, 9*mib, 6*mib, 5*mib)
		}, 30, 1},
		"tensors, shuffled": {func(r *reader) {
			tensors(r, func(parts [][2]int64) {
				rand.New(rand.NewPCG(1, 1)).Shuffle(len(parts), func(i, k int) { parts[i], parts[k] = parts[k], parts[i] })
			}, 8*mib, 2*mib, 12*mib)
		}, 80, 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReader(t, size)
			if c.program(r); r.waits > c.maxWaits || r.cost() > c.maxCost {
				t.Errorf("%d waits, and %.2f times the bytes", r.waits, r.cost())
			}
		})
	}
}

func TestRandomReadsGuessNothing(t *testing.T) {
	for seed := range uint64(50) {
		for _, c := range []struct{ size, reads, length int64 }{{1024 * mib, 1000, 4 * kib}, {128 * mib, 200, 16 * kib}, {100 << 30, 5000, 32 * kib}} {
			r, random := newReader(t, c.size), rand.New(rand.NewPCG(seed, 1))
			for range c.reads {
				r.scan(4*kib+random.Int64N(c.size/(4*kib))*4*kib, c.length, c.length)
			}
			if r.guessed > 0 {
				t.Errorf("seed %d, %+v: %d bytes guessed", seed, c, r.guessed)
			}
		}
	}
}

func TestHeadsOfFilesTeachWhatToExpect(t *testing.T) {
	next := func(head Head, length int64) *reader {
		r := newReader(t, 8*mib)
		r.head = head
		r.scan(0, length, 128*kib)
		return r
	}
	first := next(Head{}, mib)
	if second := next(first.head, mib); first.guessed == 0 || second.guessed != 0 {
		t.Errorf("%d bytes guessed for the first header, and %d for the second", first.guessed, second.guessed)
	}
	whole := next(first.head, 8*mib)
	if after := next(whole.head, 128*kib); whole.waits > 8 || after.guessed < 7*mib {
		t.Errorf("a whole file took %d waits, and %d bytes were guessed at the start of the next", whole.waits, after.guessed)
	}
}

func TestWindowGrowsOnlyWhileTheReaderWaits(t *testing.T) {
	r := newReader(t, 1024*mib)
	r.scan(0, 2*mib, mib)
	for at := int64(2 * mib); at < 100*mib; at += mib {
		r.Delivered(r.Ask(Read{Offset: at, Length: mib}, Head{}, r.limits, r), mib, mib)
	}
	if ahead := r.guessed - 100*mib; ahead < 3*MaxRange || ahead > 5*MaxRange {
		t.Errorf("%d bytes ahead", ahead)
	}
}

func TestSweepWithoutFlashStaysWithinReach(t *testing.T) {
	r := newReader(t, 1024*mib)
	r.limits.Room = 0
	for _, at := range []int64{10, 0, 30, 20, 50, 40} {
		r.scan((100+at)*mib, 10*mib, mib)
	}
	if ahead := int64(len(r.fetched))*block - r.read; !r.sweep.on || ahead > r.limits.Reach {
		t.Errorf("sweeping: %v, %d bytes ahead", r.sweep.on, ahead)
	}
}

func TestStreamIsFollowedAfterASweepWhoseBlocksAreGone(t *testing.T) {
	r := newReader(t, 256*mib)
	for _, at := range []int64{10, 0, 30, 20, 50, 40} {
		r.scan(at*mib, 10*mib, mib)
	}
	if len(r.fetched) != 256*mib/block {
		t.Fatalf("only %d blocks were swept", len(r.fetched))
	}
	clear(r.fetched)
	r.waits, r.head = 0, Head{}
	if r.scan(0, r.size, mib); r.waits > 4 {
		t.Errorf("%d waits", r.waits)
	}
}

func TestEndlessRandomReadsOfWhatDoesNotFitAreNotSwept(t *testing.T) {
	r, random := newReader(t, 4096*mib), rand.New(rand.NewPCG(1, 1))
	r.limits.Room = 0
	for range 10_000 {
		clear(r.fetched)
		r.scan(random.Int64N(r.size), 512*kib, mib)
	}
	if r.guessed > 10_000*512*kib/20 {
		t.Errorf("%d bytes guessed", r.guessed)
	}
}

// Fetch checks each guess.
func TestAnyReadsGiveGuessesWithinTheFile(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newReader(t, rapid.Int64Range(1, 200*mib).Draw(t, "size"))
		r.head = Head{rapid.Int64Range(0, 64*mib).Draw(t, "head"), rapid.Bool().Draw(t, "whole")}
		for range rapid.IntRange(1, 6).Draw(t, "phases") {
			at, stride := rapid.Int64Range(0, r.size-1).Draw(t, "at"), rapid.Int64Range(-9*mib, 9*mib).Draw(t, "stride")
			length := rapid.Int64Range(1, 6*mib).Draw(t, "length")
			for n := rapid.IntRange(1, 70).Draw(t, "runs"); n > 0 && 0 <= at && at < r.size; n, at = n-1, at+stride {
				r.scan(at, length, mib)
			}
		}
	})
}
