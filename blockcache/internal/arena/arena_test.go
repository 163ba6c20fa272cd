package arena

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// Each held buffer keeps its own mark, whatever happens to the others.
func TestBuffersAreDistinctAndAccounted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := New(rapid.SampledFrom([]int{300_000, 1 << 20, 4<<20 + 1}).Draw(t, "size"), func() {})
		var held, abandoned []*Buffer
		marks := map[*Buffer]byte{}
		for step := range 60 {
			switch n := rapid.IntRange(0, 9).Draw(t, "op"); {
			case n < 5 || len(held) == 0:
				b := a.Get()
				if slices.Contains(held, b) || slices.Contains(abandoned, b) {
					t.Fatal("a buffer was handed out twice")
				}
				marks[b] = byte(step + 1)
				b.Bytes[0], b.Bytes[len(b.Bytes)-1] = marks[b], marks[b]
				held = append(held, b)
			case n < 8:
				i := rapid.IntRange(0, len(held)-1).Draw(t, "which")
				held[i].Free()
				held = slices.Delete(held, i, i+1)
			case n < 9:
				held[0].Abandon()
				abandoned, held = append(abandoned, held[0]), held[1:]
			default:
				if a.Shrink(0); a.Resident() != int64(len(held))*a.Cost() {
					t.Fatalf("%d bytes for %d buffers", a.Resident(), len(held))
				}
			}
			for _, b := range abandoned {
				b.Bytes[0] = 255 // as a stuck call may
			}
			for _, b := range held {
				if b.Bytes[0] != marks[b] || b.Bytes[len(b.Bytes)-1] != marks[b] {
					t.Fatal("a held buffer changed")
				}
			}
		}
		for _, b := range held {
			b.Free()
		}
		if a.Tidy(0); len(abandoned) == 0 && (a.Resident() != 0 || len(a.slabs) != 0) {
			t.Fatalf("%d bytes are left", a.Resident())
		}
		for _, b := range abandoned {
			if b.Bytes[0] != 0 {
				t.Fatal("an abandoned buffer still has its pages")
			}
		}
		a.Shrink(0)
	})
}
