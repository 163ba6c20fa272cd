package fusefs

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/fusefs/internal/shm"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/meta"
)

// entry is in the stored form that a later release must also take over.
func entry(name string, mode uint32, version string) meta.Entry {
	b := binary.AppendUvarint(append([]byte{byte(len(name))}, name...), uint64(mode))
	return meta.EntryOf(string(append(b, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, byte(len(version)))) + version + "\x00\x00")
}

type tableRig struct {
	testing.TB
	*nodeTable
	memory *shm.Memory
}

// newTableRig keeps so few nodes that they are dropped all the time.
func newTableRig(t testing.TB) *tableRig {
	memory, err := shm.Create()
	if err != nil {
		t.Fatal(err)
	}
	r := &tableRig{TB: t, memory: memory}
	r.takeOver()
	r.addRoot(entry("", syscall.S_IFDIR, ""))
	return r
}

func (r *tableRig) takeOver() {
	memory, err := shm.Open(r.memory.File)
	if err != nil {
		r.Fatal(err)
	}
	r.nodeTable = newNodeTable(memory.Table(), false, true, budget.Budget{Ceilings: budget.Ceilings{Inodes: 8 * nodeMemory}})
}

func (r *tableRig) lookUp(parent uint64, e meta.Entry) uint64 {
	n, _ := r.get(parent)
	return r.lookedUp(n, e)
}

func TestAnIDNeverComesBackAsAnotherFile(t *testing.T) {
	type inode struct {
		path    string
		entry   meta.Entry
		lookups uint64
	}
	for seed := range uint64(10) {
		r, random := newTableRig(t), rand.New(rand.NewPCG(seed, 1))
		known, latest := map[uint64]*inode{rootID: {entry: entry("", syscall.S_IFDIR, ""), lookups: 1}}, map[string]uint64{}
		held := []uint64{rootID}
		for step := range 6000 {
			at := random.IntN(len(held))
			id, was := held[at], known[held[at]]
			if n, e := r.get(id); n == nil || n.path() != was.path || e != was.entry {
				t.Fatalf("seed %d, step %d: %q is now %+v", seed, step, was.path, n)
			}
			switch choice := random.IntN(300); {
			case choice == 0:
				r.takeOver()
			case choice < 60 && id != rootID:
				r.forget(id, 1)
				if was.lookups--; was.lookups == 0 {
					held[at], held = held[len(held)-1], held[:len(held)-1]
				}
			case was.entry.IsFolder():
				e := entry(fmt.Sprint(random.IntN(9)), syscall.S_IFREG, fmt.Sprint(random.IntN(2)))
				if random.IntN(2) == 0 {
					e = entry(e.Name(), syscall.S_IFDIR, "")
				}
				child, place := r.lookUp(id, e), fmt.Sprint(id, "/", e.Name())
				if known[child] == nil {
					known[child] = &inode{path: meta.Join(was.path, e.Name()), entry: e}
				}
				now, last := known[child], known[latest[place]]
				if now.entry != e || now.path != meta.Join(was.path, e.Name()) || last != nil && last.lookups > 0 && last.entry == e && last != now {
					t.Fatalf("seed %d, step %d: %q in %q got the ID of %+v", seed, step, e.Name(), was.path, now)
				}
				if latest[place], now.lookups = child, now.lookups+1; now.lookups == 1 {
					held = append(held, child)
				}
			}
		}
		r.takeOver()
		for _, id := range held {
			r.forget(id, known[id].lookups)
		}
		if r.count() != 1 {
			t.Errorf("seed %d: %d inodes are left", seed, r.count())
		}
	}
}

func TestOnlyAnUnservedFileChangesItsVersion(t *testing.T) {
	r := newTableRig(t)
	id := r.lookUp(rootID, entry("file", syscall.S_IFREG, "1"))
	first, _ := r.get(id)
	if !r.rebind(first, entry("file", syscall.S_IFREG, "2")) || r.serve(first) {
		t.Fatal("the first version is still served")
	}
	if second, _ := r.get(id); !r.serve(second) {
		t.Fatal("the second version is not served")
	}
	r.takeOver()
	if second, _ := r.get(id); r.rebind(second, entry("file", syscall.S_IFREG, "3")) {
		t.Error("a version that was served has been replaced")
	}
}

func TestAReadFindsItsNodeWithoutLockOrAllocation(t *testing.T) {
	r := newTableRig(t)
	id := r.lookUp(rootID, entry("file", syscall.S_IFREG, "1"))
	use := func() {
		n, _ := r.get(id)
		r.serve(n)
	}
	use()
	r.mu.Lock()
	defer r.mu.Unlock()
	if allocations := testing.AllocsPerRun(100, use); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func BenchmarkTakeOverAMillionInodes(b *testing.B) {
	r := newTableRig(b)
	for i := range 1_000_000 {
		r.lookUp(rootID, entry(fmt.Sprintf("sample-%08d.jpg", i), syscall.S_IFREG, `"0123456789abcdef0123456789abcdef"`))
	}
	for b.Loop() {
		if r.takeOver(); r.count() != 1_000_001 {
			b.Fatal(r.count())
		}
	}
}
