package shared

import (
	"time"

	"github.com/jonboulle/clockwork"
	"github.com/redis/go-redis/v9"

	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/policy"
)

const (
	writers   = 2
	storeWait = 500 * time.Millisecond // for room in the queue
	jamPause  = 2 * time.Second        // after such a wait was in vain, Store does not wait for this long

	// entryTTL clears away old versions of files, and lets the volatile-* policies evict.
	entryTTL = 7 * 24 * time.Hour
)

// A write is a queued entry. The writer that receives it gives the buffer back.
type write struct {
	key   policy.Key
	name  string
	entry *arena.Buffer
}

// Store queues a copy of the stored block that parts make up. Writing it frees
// the block's lease. If the engine does not keep up, the write is dropped.
func (t *Tier) Store(key policy.Key, parts [][]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	name := keyName(key)
	if l, ok := t.linkTo(name); !ok || size > maxStored || !t.health.mayWrite(l.node, t.clock.Now()) {
		t.drop(key)
		return
	}
	entry := t.roomToQueue(headerSize + size)
	if entry == nil {
		t.drop(key)
		return
	}
	appendEntry(entry.Bytes[:0], size, parts)

	t.queueMu.Lock()
	defer t.queueMu.Unlock()
	if t.closed {
		t.queued.give(entry)
		t.drop(key)
		return
	}
	t.queue = append(t.queue, write{key, name, entry})
	t.queueChanged.Signal()
}

// Abandon frees the lease on a block that will not be stored. It does not block.
func (t *Tier) Abandon(key policy.Key) { t.leases.freeIn(key, 0) }

func (t *Tier) drop(key policy.Key) {
	t.droppedWrites.Add(1)
	t.Abandon(key)
}

func (t *Tier) roomToQueue(size int) *arena.Buffer {
	if at := t.jammedAt.Load(); at != nil && t.clock.Since(*at) < jamPause {
		return t.queued.tryTake(size)
	}
	ctx, cancel := clockwork.WithTimeout(t.ctx, t.clock, storeWait)
	defer cancel()
	room := t.queued.take(ctx, size)
	if room == nil {
		t.jammedAt.Store(new(t.clock.Now()))
	}
	return room
}

// drainQueue sends queued entries until the queue is closed and empty.
func (t *Tier) drainQueue() {
	for batch := t.nextBatch(); len(batch) > 0; batch = t.nextBatch() {
		t.write(batch)
	}
}

// nextBatch waits for an entry, and takes as many with it as fill a pipeline.
func (t *Tier) nextBatch() []write {
	t.queueMu.Lock()
	defer t.queueMu.Unlock()
	for len(t.queue) == 0 && !t.closed {
		t.queueChanged.Wait()
	}
	n := 0
	for size := 0; n < len(t.queue) && size < batchSize; n++ {
		size += len(t.queue[n].entry.Bytes)
	}
	batch := t.queue[:n:n]
	t.queue = t.queue[n:]
	return batch
}

func (t *Tier) write(batch []write) {
	cmds := make([]redis.Cmder, len(batch))
	for i, w := range batch {
		cmds[i] = redis.NewStatusCmd(t.ctx, "set", w.name, w.entry.Bytes, "px", entryTTL.Milliseconds())
	}
	t.sendEach(writeExchange, cmds)
	complete := true
	for i, w := range batch {
		if err := cmds[i].Err(); err != nil {
			complete = complete && isUnserved(err)
			t.drop(w.key)
		} else {
			t.leases.forget(w.key)
			t.writtenBytes.Add(int64(len(w.entry.Bytes) - headerSize))
		}
		t.queued.give(w.entry)
	}
	if !complete {
		return
	}
	for i, w := range batch {
		if l, ok := t.linkTo(w.name); ok && cmds[i].Err() == nil {
			t.health.accepted(l.node)
		}
	}
}
