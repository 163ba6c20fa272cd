package arena

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// inMemory asks the kernel how many bytes of some chunks are resident.
func inMemory(t rapid.TB, chunks map[*chunk]bool) (n int64) {
	pages := make([]byte, chunkSize/page)
	for c := range chunks {
		_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&c.memory[0])), chunkSize, uintptr(unsafe.Pointer(&pages[0])))
		if errno != 0 {
			t.Fatal(errno)
		}
		n += int64(bytes.Count(pages, []byte{1}) * page)
	}
	return n
}

func fill(b []byte, with byte) {
	for i := 0; i < len(b); i += 1024 {
		b[i] = with
	}
}

func TestBuffersKeepTheirBytesAndMemoryKeepsToTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit := rapid.Int64Range(0, 3*chunkSize).Draw(t, "limit")
		a, marks := New(limit), map[*Buffer]byte{}
		var held []*Buffer
		take := func() *Buffer {
			if len(held) == 0 {
				t.Skip("nothing is held")
			}
			i := rapid.IntRange(0, len(held)-1).Draw(t, "buffer")
			held[i], held[len(held)-1] = held[len(held)-1], held[i]
			return held[len(held)-1]
		}
		t.Repeat(map[string]func(*rapid.T){
			"get": func(t *rapid.T) {
				b := a.Get(rapid.IntRange(1, 1<<20).Draw(t, "size"))
				held, marks[b] = append(held, b), byte(len(marks))
				fill(b.Bytes, marks[b])
			},
			"trim": func(t *rapid.T) { b := take(); b.Trim(rapid.IntRange(1, len(b.Bytes)).Draw(t, "size")) },
			"free": func(*rapid.T) { take().Free(); held = held[:len(held)-1] },
			"limit": func(t *rapid.T) {
				limit = rapid.Int64Range(0, 3*chunkSize).Draw(t, "limit")
				a.SetLimit(limit)
			},
			"": func(t *rapid.T) {
				used, chunks := int64(0), map[*chunk]bool{}
				for _, b := range held {
					used, chunks[b.run.chunk] = used+b.Cost(), true
					for i := 0; i < len(b.Bytes); i += 1024 {
						if b.Bytes[i] != marks[b] {
							t.Fatal("a buffer was overwritten")
						}
					}
				}
				if actual := inMemory(t, chunks); a.Used() != used || a.Resident() > max(limit, used) || actual > a.Resident() {
					t.Fatalf("%d bytes in use, counted as %d; %d resident, counted as %d; limit %d", used, a.Used(), actual, a.Resident(), limit)
				}
			},
		})
		for _, b := range held {
			b.Free()
		}
		if a.SetLimit(0); a.Resident() != 0 || a.blank.pages != 0 {
			t.Fatalf("%d bytes resident and %d pages mapped at the end", a.Resident(), a.blank.pages)
		}
	})
}

func TestAbandonedBufferIsNeverReused(t *testing.T) {
	a := New(chunkSize)
	stuck := a.Get(1 << 20)
	late := stuck.Bytes
	stuck.Abandon()
	next := a.Get(1 << 20)
	fill(next.Bytes, 1)
	fill(late, 2)
	if next.Bytes[0] != 1 || a.Used() != next.Cost() {
		t.Errorf("the next buffer holds %d, and %d bytes are in use", next.Bytes[0], a.Used())
	}
	if a.Sweep(); late[0] != 0 {
		t.Error("the late write stays in memory")
	}
}

// The buffers are never touched, so the largest arena costs only addresses.
func BenchmarkChurn(b *testing.B) {
	for _, gib := range []int64{1, 40} {
		b.Run(fmt.Sprint(gib, "GiB"), func(b *testing.B) {
			a, random := New(gib<<30*11/10), rand.New(rand.NewPCG(1, 1))
			size := func() int { return 60<<10 + random.IntN(200<<10) }
			var held []*Buffer
			for a.Used() < gib<<30 {
				held = append(held, a.Get(size()))
			}
			for b.Loop() {
				i := random.IntN(len(held))
				held[i].Free()
				held[i] = a.Get(size())
			}
			b.ReportMetric(float64(a.Resident())/float64(a.Used()), "resident/used")
			a.SetLimit(0)
			for _, buffer := range held {
				buffer.Free()
			}
		})
	}
}
