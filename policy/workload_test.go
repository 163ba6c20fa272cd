package policy

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

var flashPolicies = []string{"default", "ripq-slru-3", "ripq-gdsf-3", "s3fifo"}

const (
	blockSize  = 256 << 10
	fileBlocks = 16
	readers    = 4
)

// A store drives a Queue as the flash tier does, without the data.
type store struct {
	*Queue
	random *rand.Rand
}

func newStore(tb testing.TB, o QueueOptions, seed uint64) *store {
	q, err := NewQueue(o)
	if err != nil {
		tb.Fatal(err)
	}
	return &store{q, rand.New(rand.NewPCG(seed, 0))}
}

func (s *store) use(key Key, size uint32) (hit bool) {
	if _, ok := s.Find(key); ok {
		s.Hit(key)
		return true
	}
	if s.Admit(key, size) {
		s.Insert(key, size)
	}
	s.makeRoom()
	return false
}

func (s *store) makeRoom() {
	for s.Used() > s.options.Capacity {
		s.reclaimOne()
	}
}

func (s *store) reclaimOne() {
	id, survivors, _ := s.Reclaim()
	for _, key := range survivors {
		s.Reinsert(key)
	}
	s.Release(id)
}

// pass reads a set of files that is share times the cache, several files at a
// time, and returns the miss ratio.
func (s *store) pass(set uint64, share float64, shuffled bool) float64 {
	files := s.random.Perm(int(share * float64(s.options.Capacity) / blockSize / fileBlocks))
	if !shuffled {
		for i := range files {
			files[i] = i
		}
	}
	misses, uses := 0, len(files)*fileBlocks
	var open []Key
	for len(files) > 0 || len(open) > 0 {
		for len(open) < readers && len(files) > 0 {
			open, files = append(open, Key{Hi: set<<32 | uint64(files[0])}), files[1:]
		}
		i := s.random.IntN(len(open))
		if !s.use(open[i], blockSize) {
			misses++
		}
		if open[i].Lo++; open[i].Lo == fileBlocks {
			open = append(open[:i], open[i+1:]...)
		}
	}
	return float64(misses) / float64(uses)
}

// restart saves the store and restores it under a policy, which may be another.
func (s *store) restart(tb testing.TB, policy string) *store {
	o := s.options
	o.Policy = policy
	next := newStore(tb, o, s.random.Uint64())
	for _, seg := range s.Order() {
		var objects []Object
		for object := range s.Objects(seg.ID) {
			objects = append(objects, object)
		}
		next.Restore(seg, objects)
	}
	return next
}

// eachStore runs a test for every policy, at several sizes, behind the filter.
func eachStore(t *testing.T, test func(t *testing.T, fresh func() *store)) {
	for _, policy := range flashPolicies {
		eachShape(t, policy, test)
	}
}

func eachShape(t *testing.T, policy string, test func(t *testing.T, fresh func() *store)) {
	for seed, shape := range []struct{ blocks, segments int64 }{{512, 128}, {640, 16}, {1100, 140}} {
		t.Run(fmt.Sprintf("%s/%d-blocks/%d-segments", policy, shape.blocks, shape.segments), func(t *testing.T) {
			capacity := shape.blocks * blockSize
			test(t, func() *store {
				return newStore(t, QueueOptions{Policy: policy, Capacity: capacity, SegmentSize: capacity / shape.segments, Admission: true}, uint64(seed))
			})
		})
	}
}

func TestHotSetOutlastsScan(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		for _, share := range []float64{0.1, 0.27, 0.5} {
			for _, full := range []bool{false, true} {
				s := fresh()
				if full {
					s.pass(3, 1.5, false)
				}
				for range 4 {
					s.pass(1, share, true)
				}
				s.pass(2, 4, true)
				if lost := s.pass(1, share, true); lost >= 0.02 {
					t.Errorf("a set of %v times the cache (full before: %v) lost %.3f", share, full, lost)
				}
			}
		}
	})
}

func TestHotSetOutlastsRestartAndScan(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		for _, policy := range flashPolicies {
			for _, scanned := range []float64{0, 2} {
				s := fresh()
				for range 4 {
					s.pass(1, 0.25, true)
				}
				s.pass(2, scanned, true)
				s = s.restart(t, policy)
				s.pass(3, 4, true)
				if lost := s.pass(1, 0.25, true); lost >= 0.02 {
					t.Errorf("restored as %s after a scan of %v times the cache, the set lost %.3f", policy, scanned, lost)
				}
			}
		}
	})
}

func TestEpochsMissNearTheOptimum(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		for _, share := range []float64{1.25, 2, 4} {
			s := fresh()
			s.pass(1, share, true)
			s.pass(1, share, true)
			missed := (s.pass(1, share, true) + s.pass(1, share, true) + s.pass(1, share, true)) / 3
			if optimum := 1 - 1/share; missed > optimum+0.05 {
				t.Errorf("epochs over %v times the cache miss %.3f; the optimum is %.3f", share, missed, optimum)
			}
		}
	})
}

func TestNewWorkingSetTakesOver(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		for _, share := range []float64{0.3, 0.6, 0.9} {
			for i := range 4 {
				shuffled, before := i%2 == 1, float64(1+i/2)
				s := fresh()
				for range 5 {
					s.pass(1, before, true)
				}
				var missed [5]float64
				for i := range missed {
					missed[i] = s.pass(2, share, shuffled)
				}
				if missed[3] > 0.2 || missed[4] > 0.05 || before == 1 && missed[2] > 0.15 {
					t.Errorf("a set of %v times the cache (shuffled: %v), after one of %v, misses %.2f by pass", share, shuffled, before, missed)
				}
			}
		}
	})
}

func TestSecondReadHitsInAFullCache(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		for _, passes := range []int{1, 5} {
			s := fresh()
			for range passes {
				s.pass(1, 1.1, true)
			}
			s.pass(2, 0.05, false)
			if missed := s.pass(2, 0.05, false); missed > 0 {
				t.Errorf("after %d passes over other data, a second read missed %.2f", passes, missed)
			}
		}
	})
}

func TestLargeNewFileIsKeptForItsSecondRead(t *testing.T) {
	eachShape(t, "default", func(t *testing.T, fresh func() *store) {
		for _, c := range []struct {
			passes       int
			before, file float64
		}{{1, 3, 0.3}, {1, 3, 0.8}, {5, 1, 0.3}, {5, 1.1, 0.3}, {4, 4, 0.3}} {
			s := fresh()
			for range c.passes {
				s.pass(1, c.before, true)
			}
			s.pass(2, c.file, false)
			if missed := s.pass(2, c.file, false); missed > 0 {
				t.Errorf("%+v: the second read missed %.2f", c, missed)
			}
		}
	})
}

func TestLargeNewFileIsKeptBesideOtherReaders(t *testing.T) {
	eachShape(t, "default", func(t *testing.T, fresh func() *store) {
		s := fresh()
		for range 4 {
			s.pass(1, 0.95, false)
		}
		blocks := uint64(s.options.Capacity / blockSize / 4)
		for i := range blocks {
			s.use(Key{Hi: 2 << 32, Lo: i}, blockSize)
			if old := (Key{1<<32 | i/fileBlocks, i % fileBlocks}); i%4 == 0 {
				s.Hit(old)
			}
		}
		for i := range blocks {
			if !s.use(Key{Hi: 2 << 32, Lo: i}, blockSize) {
				t.Fatalf("block %d is gone", i)
			}
		}
	})
}

func TestObjectsInsertedUnaskedDisplaceUnusedOnes(t *testing.T) {
	eachShape(t, "default", func(t *testing.T, fresh func() *store) {
		s := fresh()
		s.pass(1, 2, false)
		blocks := uint64(s.options.Capacity / blockSize * 3 / 4)
		for i := range blocks {
			s.Insert(Key{1<<32 | i/fileBlocks, i % fileBlocks}, blockSize)
			s.makeRoom()
		}
		if missed := s.pass(1, 0.75, false); missed > 0 {
			t.Errorf("%.2f of them are gone", missed)
		}
	})
}

// The departures' least size is far exceeded here.
func TestPassesOverManyTimesALargeCache(t *testing.T) {
	for _, shuffled := range []bool{false, true} {
		s := newStore(t, QueueOptions{Policy: "default", Capacity: 20_000 * blockSize, SegmentSize: 128 * blockSize, Admission: true}, 1)
		s.pass(1, 5, shuffled)
		for pass := 2; pass <= 3; pass++ {
			if missed := s.pass(1, 5, shuffled); missed > 0.83 {
				t.Errorf("pass %d (shuffled: %v) missed %.3f; the optimum is 0.8", pass, shuffled, missed)
			}
		}
	}
}

func TestEpochsBesideABusyHotSet(t *testing.T) {
	eachShape(t, "default", func(t *testing.T, fresh func() *store) {
		s, misses := fresh(), 0
		blocks := int(s.options.Capacity / blockSize)
		for epoch := range 6 {
			for _, i := range s.random.Perm(2 * blocks) {
				if !s.use(Key{Hi: uint64(i)}, blockSize) && epoch >= 3 {
					misses++
				}
				s.use(Key{Hi: 1<<32 | uint64(s.random.IntN(blocks/5))}, blockSize)
			}
		}
		if missed := float64(misses) / float64(3*2*blocks); missed > 0.65 {
			t.Errorf("the epochs missed %.3f; the optimum is 0.6", missed)
		}
	})
}

// The read path stores a block in a hurry, and later in a smaller form.
func TestRepackedScanLeavesTheHotSet(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		s := fresh()
		for range 4 {
			s.pass(1, 0.4, true)
		}
		for i := range uint64(8 * s.options.Capacity / blockSize) {
			s.use(Key{Hi: 2 << 32, Lo: i}, blockSize)
			s.Replace(Key{Hi: 2 << 32, Lo: i}, blockSize/2)
			s.makeRoom()
		}
		if lost := s.pass(1, 0.4, true); lost >= 0.02 {
			t.Errorf("the hot set lost %.3f", lost)
		}
	})
}

func TestNothingIsRefusedWithoutAdmission(t *testing.T) {
	for _, policy := range flashPolicies {
		s := newStore(t, QueueOptions{Policy: policy, Capacity: 512 * blockSize, SegmentSize: 4 * blockSize}, 1)
		for i := range uint64(5000) {
			key := Key{Hi: i % 1024}
			s.use(key, blockSize)
			if _, ok := s.Find(key); !ok {
				t.Fatalf("%s refused use %d", policy, i)
			}
		}
	}
}

// The first entries of an empty queue lie at its tail, however much they are worth.
func TestGDSFAgesByTheQueueAndNotByTinyEvictions(t *testing.T) {
	const block = 256 << 10
	s := newStore(t, QueueOptions{Policy: "ripq-gdsf-3", Capacity: 56 * block, SegmentSize: block / 2}, 1)
	s.use(Key{Hi: 1}, 60)
	s.use(Key{Hi: 2}, 200)
	for i := range uint64(4 * 12) {
		s.use(Key{Hi: 3, Lo: i % 12}, block)
	}
	for i := range uint64(96) {
		s.use(Key{Hi: 4, Lo: i}, block)
	}
	for i := range uint64(12) {
		if !s.use(Key{Hi: 3, Lo: i}, block) {
			t.Errorf("popular block %d was lost to a short scan", i)
		}
	}
}
