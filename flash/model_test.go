package flash

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

var seeds = flag.Int("seeds", 2, "how many runs TestAgainstModel makes")

// checkAccounts holds whenever the lock is free.
func (s *Store) checkAccounts() error {
	s.lock()
	defer s.unlock()
	used, dead := s.pins.listUse, int64(0)
	var entries, batches, filling int
	for id, g := range s.segments {
		used += g.diskUse()
		var live, end int64
		for o := range s.queue.Objects(id) {
			entries, live, end = entries+1, live+int64(o.Size), int64(o.Offset+o.Size)
		}
		_, dirty := s.dirty[g]
		sparse := g.sealed && !g.retired && g.dead > 0 && 4*g.dead >= g.end
		switch records := (g.indexEnd + int64(len(g.records))) / recordSize; {
		case end > g.end || live+g.dead > g.end:
			return fmt.Errorf("segment %d of %d bytes has %d live up to %d, and %d dead", id, g.end, live, end, g.dead)
		case records > 2*g.entries:
			return fmt.Errorf("segment %d has %d records, and room for %d entries", id, records, g.entries)
		case g.forgotten != slices.Contains(s.doomed, g) || g.forgotten && (live > 0 || dirty):
			return fmt.Errorf("segment %d is half forgotten", id)
		case sparse != (s.sparse[g] > 0):
			return fmt.Errorf("segment %d has %d of %d bytes dead, and is counted with %d", id, g.dead, g.end, s.sparse[g])
		case sparse:
			dead += g.dead
		}
		for i, b := range g.batches {
			if batches++; !b.flushed {
				filling++
			}
			if b.flushed == slices.Contains(s.filling, b) || !b.flushed && (g.sealed || i < len(g.batches)-1) {
				return fmt.Errorf("batch %d of segment %d is out of place", i, id)
			}
		}
	}
	switch {
	case used != s.used || used > s.limit || s.queue.Used() > used:
		return fmt.Errorf("%d bytes are used, %d counted, %d in the queue and %d allowed", used, s.used, s.queue.Used(), s.limit)
	case dead != s.dead:
		return fmt.Errorf("%d bytes are dead, and %d counted", dead, s.dead)
	case entries != s.queue.Len():
		return fmt.Errorf("%d entries are in segments, and %d in the queue", entries, s.queue.Len())
	case batches+len(s.buffers.free) > s.buffers.total || filling != len(s.filling) || filling > s.buffers.total-2:
		return fmt.Errorf("%d batches, %d of them filling, and %d free buffers", batches, filling, len(s.buffers.free))
	}
	return nil
}

// A model is a store, and what it may answer now and after a power cut.
type model struct {
	*Store
	t      *testing.T
	random *rand.Rand
	disk   *disktest.Disk
	clock  *clockwork.FakeClock
	// For each key, its value at the last Flush and all since. nil is none.
	values [300][][]byte
}

func (m *model) start(dir string) {
	o := options(dir, 4*mib)
	m.clock = clockwork.NewFakeClock()
	m.disk = disktest.New(m.random.Uint64(), func(op disktest.Op) {
		if op.Write && diskUsed(dir) > o.Size {
			m.t.Errorf("%d bytes on disk", diskUsed(dir))
		}
	})
	must(m.t, m.disk.Record(dir))
	o.Policy, o.Open, o.Clock = policies[m.random.IntN(len(policies))], m.disk.Open, m.clock
	m.Store = mustOpen(m.t, o)
}

func (m *model) synced() {
	for i, values := range m.values {
		m.values[i] = values[len(values)-1:]
	}
}

// restart goes on from what a power cut leaves, after a clean stop or without one.
func (m *model) restart(clean bool) {
	if clean {
		must(m.t, m.Close())
		m.synced()
	}
	dir := m.t.TempDir()
	must(m.t, m.disk.PowerCut(dir))
	if !clean {
		after := inspect(m.t, dir)
		for i, values := range m.values {
			// What is held even now had not been evicted at the cut.
			if _, held := m.Size(key(i)); held && len(values) == 1 && get(after, key(i)) == nil {
				m.t.Fatalf("entry %d was durable, and is lost", i)
			}
		}
		must(m.t, after.Close())
		must(m.t, m.Close())
	}
	must(m.t, os.RemoveAll(m.opts.Dir))
	m.start(dir)
	for i, values := range m.values {
		got := get(m.Store, key(i))
		if got != nil && !slices.ContainsFunc(values, func(v []byte) bool { return bytes.Equal(v, got) }) {
			m.t.Fatalf("entry %d came back with wrong or older bytes", i)
		}
		// Until the next Flush, another cut may bring back any of them.
		if len(values) > 1 || got == nil {
			m.values[i] = append(values, got)
		}
	}
}

func (m *model) step(step int) {
	i := m.random.IntN(1 + m.random.IntN(len(m.values)))
	switch n := m.random.IntN(200); {
	case n < 3:
		m.restart(n == 0)
	case n < 10:
		must(m.t, m.Flush())
		m.synced()
	case n < 12:
		m.clock.Advance(checkpointEvery)
	case n < 22:
		m.Remove(key(i))
		m.values[i] = append(m.values[i], nil)
	case n < 100:
		value := sourcetest.Noise(step, 1+m.random.IntN(m.opts.MaxEntry))
		if !m.Put(key(i), value[:1], value[1:]) {
			m.t.Fatal("a healthy store dropped an entry")
		}
		m.values[i] = append(m.values[i], value)
	default:
		m.Hit(key(i))
		if got := get(m.Store, key(i)); got != nil && !bytes.Equal(got, m.values[i][len(m.values[i])-1]) {
			m.t.Fatalf("wrong bytes for entry %d", i)
		}
	}
}

// A store may forget an entry only for want of room, must never return another
// version's bytes, and must keep to a Flush through power cuts.
func TestAgainstModel(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &model{t: t, random: rand.New(rand.NewPCG(seed, 0))}
			for i := range m.values {
				m.values[i] = [][]byte{nil}
			}
			m.start(t.TempDir())
			for step := range 1000 {
				m.step(step)
				must(t, m.checkAccounts())
			}
			if m.Stats().Entries < 30 {
				t.Errorf("only %d entries are left", m.Stats().Entries)
			}
			must(t, m.Close())
		})
	}
}
