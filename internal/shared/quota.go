package shared

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/internal/arena"
)

// A quota limits what one use may hold of the mount's arena. Waiters are served
// in turn, so small ones cannot starve a large one.
type quota struct {
	arena *arena.Arena
	room  *semaphore.Weighted
	held  atomic.Int64
}

func newQuota(a *arena.Arena, limit int64) *quota {
	return &quota{arena: a, room: semaphore.NewWeighted(max(limit, arena.Cost(headerSize+maxStored)))}
}

// take waits for a buffer, which is the caller's until it is given back. It returns nil when ctx ends.
func (q *quota) take(ctx context.Context, size int) *arena.Buffer {
	if q.room.Acquire(ctx, arena.Cost(size)) != nil {
		return nil
	}
	return q.get(size)
}

// tryTake returns nil where take would wait.
func (q *quota) tryTake(size int) *arena.Buffer {
	if !q.room.TryAcquire(arena.Cost(size)) {
		return nil
	}
	return q.get(size)
}

func (q *quota) get(size int) *arena.Buffer {
	q.held.Add(arena.Cost(size))
	return q.arena.Get(size)
}

func (q *quota) give(b *arena.Buffer) {
	cost := b.Cost()
	b.Free()
	q.held.Add(-cost)
	q.room.Release(cost)
}
