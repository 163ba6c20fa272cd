package shared

import (
	"bytes"
	"context"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestArenaPiecesNeverOverlap(t *testing.T) {
	const size = 16 * pageSize
	rapid.Check(t, func(t *rapid.T) {
		a := newArena(size)
		var held []piece // each filled with the number of its first page
		give := func(i int) {
			p := held[i]
			if bytes.Count(p.bytes, []byte{byte(p.first)}) != len(p.bytes) {
				t.Fatalf("the piece at page %d was overwritten", p.first)
			}
			a.give(p)
			held = slices.Delete(held, i, i+1)
		}
		for _, n := range rapid.SliceOf(rapid.IntRange(1, size)).Draw(t, "sizes") {
			p, ok := a.tryTake(n)
			for ; !ok; p, ok = a.tryTake(n) {
				if len(held) == 0 {
					t.Fatalf("an empty arena has no room for %d bytes", n)
				}
				give(rapid.IntRange(0, len(held)-1).Draw(t, "piece"))
			}
			copy(p.bytes, bytes.Repeat([]byte{byte(p.first)}, n))
			held = append(held, p)
		}
		for len(held) > 0 {
			give(0)
		}
	})
}

func TestArenaWaitsForRoom(t *testing.T) {
	a := newArena(pageSize)
	p, _ := a.tryTake(1)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, ok := a.take(ended, 1); ok {
		t.Error("a full arena gave a piece")
	}
	go a.give(p)
	if _, ok := a.take(t.Context(), 1); !ok {
		t.Error("a freed piece was not passed on")
	}
}
