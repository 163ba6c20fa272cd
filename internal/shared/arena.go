package shared

import (
	"context"
	"sync"
)

const pageSize = 4096

// An arena lends out pieces of one fixed buffer, so that entries on their way
// to or from the engine have a hard limit and make no garbage.
type arena struct {
	memory []byte
	turn   chan struct{} // held by the one waiter that may take next, so that small takers cannot starve a large one
	freed  chan struct{} // wakes that waiter

	mu   sync.Mutex
	used []bool // for each page; guarded by mu
}

// A piece belongs to its taker until it is given back.
type piece struct {
	bytes []byte
	first int // page
}

func newArena(size int) *arena {
	return &arena{
		memory: make([]byte, size),
		turn:   make(chan struct{}, 1),
		freed:  make(chan struct{}, 1),
		used:   make([]bool, size/pageSize),
	}
}

func pages(size int) int { return (size + pageSize - 1) / pageSize }

// take waits for a piece of size bytes, which must be above 0. It fails when ctx ends.
func (a *arena) take(ctx context.Context, size int) (piece, bool) {
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return piece{}, false
	}
	for {
		if p, ok := a.tryTake(size); ok {
			return p, true
		}
		select {
		case <-a.freed:
		case <-ctx.Done():
			return piece{}, false
		}
	}
}

// tryTake takes the first gap that fits, without waiting for its turn.
func (a *arena) tryTake(size int) (piece, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	first := 0
	for page, used := range a.used {
		if used {
			first = page + 1
		} else if page+1-first == pages(size) {
			for i := first; i <= page; i++ {
				a.used[i] = true
			}
			return piece{bytes: a.memory[first*pageSize:][:size:size], first: first}, true
		}
	}
	return piece{}, false
}

func (a *arena) give(p piece) {
	a.mu.Lock()
	clear(a.used[p.first:][:pages(len(p.bytes))])
	a.mu.Unlock()
	wake(a.freed)
}

// wake leaves a signal in a channel of capacity 1, unless one is there.
func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
