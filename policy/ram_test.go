package policy

import (
	"math/rand/v2"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

var ramPolicies = []string{"clfus", "s3fifo"}

func newTestRAM(tb testing.TB, name string, capacity int64) RAM {
	ram, err := NewRAM(name, capacity, nil)
	if err != nil {
		tb.Fatal(err)
	}
	return ram
}

func useRAM(ram RAM, key Key, size int64) (hit bool) {
	e := ram.Find(key)
	if e == nil {
		ram.Put(key, size)
		return false
	}
	ram.Hit(e)
	return true
}

// loop uses n objects of a set in turn, and returns the hit ratio of the last pass.
func loop(ram RAM, set uint64, n, passes int) float64 {
	hits := 0
	for range passes {
		hits = 0
		for i := range uint64(n) {
			if useRAM(ram, Key{set, i}, 1000) {
				hits++
			}
		}
	}
	return float64(hits) / float64(n)
}

func TestRAMMatchesModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := rapid.Int64Range(0, 1000).Draw(t, "capacity")
		residents := map[Key]*Entry{}
		var handles []*Entry // stale ones too
		ram, err := NewRAM(rapid.SampledFrom(ramPolicies).Draw(t, "policy"), capacity, func(key Key) {
			if residents[key] == nil {
				t.Fatalf("evicted %v, which is not resident", key)
			}
			delete(residents, key)
		})
		if err != nil {
			t.Fatal(err)
		}
		for range 300 {
			switch op := rapid.IntRange(0, 10).Draw(t, "op"); {
			case op == 10:
				capacity = rapid.Int64Range(0, 1000).Draw(t, "new capacity")
				ram.Resize(capacity)
			case op < 6 || len(handles) == 0:
				key := Key{Lo: rapid.Uint64Range(0, 40).Draw(t, "key")}
				delete(residents, key)
				if e := ram.Put(key, rapid.Int64Range(0, 200).Draw(t, "size")); e != nil {
					residents[key], handles = e, append(handles, e)
				}
			case op < 9:
				ram.Hit(handles[len(handles)-1-rapid.IntRange(0, len(handles)-1).Draw(t, "age")])
			default:
				e := handles[rapid.IntRange(0, len(handles)-1).Draw(t, "handle")]
				if ram.Remove(e); residents[e.key] == e {
					delete(residents, e.key)
				}
			}
			var used int64
			for key, e := range residents {
				if used += e.size; ram.Find(key) != e {
					t.Fatalf("%v is lost", key)
				}
			}
			if ram.Used() != used || used > capacity || ram.Len() != len(residents) {
				t.Fatalf("%d entries in %d bytes; want %d in %d", ram.Len(), ram.Used(), len(residents), used)
			}
		}
	})
}

func TestRAMFillsBeforeItEvicts(t *testing.T) {
	for _, name := range ramPolicies {
		if got := loop(newTestRAM(t, name, 777_000), 1, 777, 2); got != 1 {
			t.Errorf("%s: a set that just fits hits %.3f", name, got)
		}
	}
}

func TestRAMResistsScan(t *testing.T) {
	for _, name := range ramPolicies {
		ram := newTestRAM(t, name, 1_000_000)
		loop(ram, 1, 700, 3)
		loop(ram, 2, 50_000, 1)
		if got := loop(ram, 1, 700, 1); got < 0.99 {
			t.Errorf("%s: after a scan the working set hits %.3f", name, got)
		}
	}
}

func TestRAMFollowsWorkingSet(t *testing.T) {
	for _, name := range ramPolicies {
		for _, n := range []int{50, 400, 800} {
			ram := newTestRAM(t, name, 1_000_000)
			loop(ram, 1, 1000, 50)
			if got := loop(ram, 2, n, 8); got < 0.95 {
				t.Errorf("%s: a new set of %d hits %.3f in its eighth pass", name, n, got)
			}
		}
	}
}

// The clock's hand halves only what it passes. The epochs age everything else.
func TestCLFUSHitsAge(t *testing.T) {
	c := newTestRAM(t, "clfus", 100_000).(*clfus)
	loop(c, 1, 100, 20)
	e := c.Find(Key{1, 99})
	if c.hits(e) != clfusMaxHits {
		t.Fatalf("a popular block has %d hits", c.hits(e))
	}
	for epoch := 1; epoch <= 4; epoch++ {
		for range c.cached.len + 1 {
			c.tick()
		}
		if got, want := c.hits(e), uint32(clfusMaxHits>>epoch); got != want {
			t.Fatalf("after %d epochs it has %d hits; want %d", epoch, got, want)
		}
	}
	before := c.epoch
	loop(c, 2, 150, 10)
	if c.epoch == before {
		t.Error("challenges ended no epoch")
	}
}

// The tier passes stored sizes, so a block that compresses well is a small one here.
func TestCLFUSPrefersSmallEntries(t *testing.T) {
	ram, random := newTestRAM(t, "clfus", 64<<20), rand.New(rand.NewPCG(1, 2))
	var hits [2]int
	for range 50_000 {
		n := random.Uint64N(2000)
		if useRAM(ram, Key{Lo: n}, [2]int64{blockSize / 8, blockSize}[n%2]) {
			hits[n%2]++
		}
	}
	if hits[0] < 3*hits[1] {
		t.Errorf("small entries hit %d times and large ones %d", hits[0], hits[1])
	}
}

func TestS3FIFOHitsNeedNoLock(t *testing.T) {
	ram := newTestRAM(t, "s3fifo", 100)
	if !ram.LockFreeHits() {
		t.Fatal("hits need a lock")
	}
	entries := make(chan *Entry, 64)
	var hitter sync.WaitGroup
	hitter.Go(func() {
		for e := range entries {
			for range 5 {
				ram.Hit(e)
			}
			if hits := e.hits.Load(); hits > s3MaxHits {
				t.Errorf("the counter reached %d", hits)
			}
		}
	})
	for i := range uint64(20_000) {
		entries <- ram.Put(Key{Lo: i % 150}, 1)
	}
	close(entries)
	hitter.Wait()
}

func TestRAMBookkeepingIsSmall(t *testing.T) {
	for _, name := range ramPolicies {
		const n = 8000
		before := liveHeap()
		ram, random := newTestRAM(t, name, n), rand.New(rand.NewPCG(1, 2))
		for range 10 * n {
			useRAM(ram, Key{Lo: random.Uint64N(4 * n)}, 1)
		}
		each := (liveHeap() - before) / int64(ram.Len())
		if t.Logf("%s: %d bytes a resident", name, each); each > 300 {
			t.Fail()
		}
	}
}
