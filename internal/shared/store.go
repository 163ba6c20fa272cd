package shared

import (
	"time"

	"github.com/jonboulle/clockwork"
	"github.com/redis/go-redis/v9"

	"github.com/emberfs/emberfs/policy"
)

const (
	writers   = 2
	storeWait = 500 * time.Millisecond // for room in the queue
	jamPause  = 2 * time.Second        // after such a wait was in vain, Store does not wait for this long

	// entryTTL clears away old versions of files, and lets the volatile-* policies evict.
	entryTTL = 7 * 24 * time.Hour
)

// A write is a queued entry. The writer that receives it gives the piece back.
type write struct {
	key   policy.Key
	name  string
	entry piece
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
	entry, ok := t.roomToQueue(headerSize + size)
	if !ok {
		t.drop(key)
		return
	}
	appendEntry(entry.bytes[:0], size, parts)

	t.queueMu.Lock()
	defer t.queueMu.Unlock()
	if t.closed {
		t.queued.give(entry)
		t.drop(key)
		return
	}
	t.queue <- write{key, name, entry}
}

// Abandon frees the lease on a block that will not be stored. It does not block.
func (t *Tier) Abandon(key policy.Key) { t.leases.freeIn(key, 0) }

func (t *Tier) drop(key policy.Key) {
	t.droppedWrites.Add(1)
	t.Abandon(key)
}

func (t *Tier) roomToQueue(size int) (piece, bool) {
	if at := t.jammedAt.Load(); at != nil && t.clock.Since(*at) < jamPause {
		return t.queued.tryTake(size)
	}
	ctx, cancel := clockwork.WithTimeout(t.ctx, t.clock, storeWait)
	defer cancel()
	room, ok := t.queued.take(ctx, size)
	if !ok {
		t.jammedAt.Store(new(t.clock.Now()))
	}
	return room, ok
}

// drainQueue sends queued entries, as many at a time as are waiting, until the queue is closed.
func (t *Tier) drainQueue() {
	for first := range t.queue {
		batch := []write{first}
		for size := len(first.entry.bytes); size < batchSize; {
			w, ok := t.nextQueued()
			if !ok {
				break
			}
			batch, size = append(batch, w), size+len(w.entry.bytes)
		}
		t.write(batch)
	}
}

func (t *Tier) nextQueued() (write, bool) {
	select {
	case w, ok := <-t.queue:
		return w, ok
	default:
		return write{}, false
	}
}

func (t *Tier) write(batch []write) {
	cmds := make([]redis.Cmder, len(batch))
	for i, w := range batch {
		cmds[i] = redis.NewStatusCmd(t.ctx, "set", w.name, w.entry.bytes, "px", entryTTL.Milliseconds())
	}
	t.sendEach(writeExchange, cmds)
	complete := true
	for i, w := range batch {
		t.queued.give(w.entry)
		if err := cmds[i].Err(); err != nil {
			complete = complete && isUnserved(err)
			t.drop(w.key)
			continue
		}
		t.leases.forget(w.key)
		t.writtenBytes.Add(int64(len(w.entry.bytes) - headerSize))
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
