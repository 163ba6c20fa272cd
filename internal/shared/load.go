package shared

import (
	"context"
	"slices"
	"time"

	"github.com/jonboulle/clockwork"
	"github.com/redis/go-redis/v9"

	"github.com/emberfs/emberfs/policy"
)

const (
	maxWait = 5 * time.Second // for another machine's fetch, and for room to read into
	minPoll = 4 * time.Millisecond
	maxPoll = 64 * time.Millisecond

	batchSize = 1<<20 + 128<<10 // the entry bytes in one pipeline: four usual blocks
)

// A block is one key's progress through a Load.
type block struct {
	index   int
	key     policy.Key
	name    string
	state   blockState
	size    int // of the entry, while present
	awaited bool
}

type blockState int

const (
	missing blockState = iota // the caller must fetch it; we may hold its lease
	leased                    // another machine is fetching it
	present
	damaged
	delivered
)

// Load resolves a run of blocks. On the caller's goroutine, each index of keys
// is either accepted by found or included, in ascending order, in one of the
// calls of fetch. Blocks that another machine is fetching are awaited for a
// bounded time, after the others have been dealt with. When ctx ends, what is
// left goes to fetch.
//
// found may use stored only during the call, and returns false if it is
// damaged. fetch must return when the source has answered, and each of its
// blocks must soon be passed to Store or Abandon.
func (t *Tier) Load(ctx context.Context, keys []policy.Key, found func(i int, stored []byte) bool, fetch func(indexes []int)) {
	select {
	case <-t.started:
	case <-ctx.Done():
	}
	blocks := make([]*block, len(keys))
	for i, key := range keys {
		blocks[i] = &block{index: i, key: key, name: keyName(key)}
	}
	deadline := t.clock.Now().Add(maxWait)
	for len(blocks) > 0 {
		lastRound := !t.clock.Now().Before(deadline)
		t.resolve(ctx, blocks, found)
		var toFetch, toAwait []*block
		for _, b := range blocks {
			switch {
			case b.state == delivered:
			case b.state == leased && !lastRound:
				toAwait = append(toAwait, b)
			default:
				toFetch = append(toFetch, b)
			}
		}
		t.handOver(toFetch, fetch)
		t.await(ctx, toAwait, deadline)
		blocks = toAwait
	}
}

// resolve makes one pass over blocks, node by node.
func (t *Tier) resolve(ctx context.Context, blocks []*block, found func(int, []byte) bool) {
	for _, b := range blocks {
		b.state = missing
	}
	var links []link // in the order of their first blocks
	byLink := map[link][]*block{}
	for _, b := range blocks {
		if l, ok := t.linkTo(b.name); ok {
			if byLink[l] == nil {
				links = append(links, l)
			}
			byLink[l] = append(byLink[l], b)
		}
	}
	for _, l := range links {
		t.claim(ctx, l, byLink[l])
		for entries := inState(byLink[l], present); len(entries) > 0; {
			n, size := 1, entries[0].size
			for ; n < len(entries) && size+entries[n].size <= batchSize; n++ {
				size += entries[n].size
			}
			t.read(ctx, l, entries[:n], size, found)
			entries = entries[n:]
		}
		t.remove(ctx, l, inState(byLink[l], damaged))
	}
}

func inState(blocks []*block, state blockState) []*block {
	return slices.DeleteFunc(slices.Clone(blocks), func(b *block) bool { return b.state != state })
}

// ask sends cmds when it is this Load's turn at the node, and reports whether they went out.
func (t *Tier) ask(ctx context.Context, l link, kind exchangeKind, cmds []redis.Cmder) bool {
	select {
	case l.node.gate <- struct{}{}:
		defer func() { <-l.node.gate }()
	case <-ctx.Done():
		return false
	}
	// The Loads ahead may have found the node dead. Those behind must not each pay the timeout.
	if up, _ := t.health.state(l.node); !up || ctx.Err() != nil {
		return false
	}
	t.send(l, kind, cmds)
	return true
}

func headerCmd(ctx context.Context, name string) *redis.StringCmd {
	return redis.NewStringCmd(ctx, "getrange", name, 0, headerSize-1)
}

// claim puts our lease on each block that has nothing in the engine, and learns the state of all.
func (t *Tier) claim(ctx context.Context, l link, blocks []*block) {
	_, writable := t.health.state(l.node)
	var cmds []redis.Cmder
	headers := make([]*redis.StringCmd, len(blocks))
	for i, b := range blocks {
		if writable {
			cmds = append(cmds, redis.NewStatusCmd(t.ctx, "set", b.name, t.leases.value, "nx", "px", leaseTTL.Milliseconds()))
		}
		headers[i] = headerCmd(t.ctx, b.name)
		cmds = append(cmds, headers[i])
	}
	if !t.ask(ctx, l, headerExchange, cmds) {
		return
	}
	_, writable = t.health.state(l.node)
	for i, b := range blocks {
		header, err := headers[i].Result()
		b.size = entrySize(header)
		switch {
		case hasCode(err, "WRONGTYPE"):
			b.state = damaged
		case err != nil, header == "":
		case header == t.leases.value:
			t.leases.add(b.key)
		case isLease(header):
			if writable { // or else the holder's entry is unlikely to get in
				b.state = leased
			}
		case b.size > 0:
			b.state = present
		default:
			b.state = damaged
		}
	}
}

// read passes the entries of blocks, size bytes in all, to found. It asks for
// ranges, so that no reply can outgrow its room whatever the keys hold by now.
func (t *Tier) read(ctx context.Context, l link, blocks []*block, size int, found func(int, []byte) bool) {
	wait, cancel := clockwork.WithTimeout(ctx, t.clock, maxWait)
	room := t.replies.take(wait, size)
	cancel()
	if room == nil {
		return
	}
	defer t.replies.give(room)
	cmds := make([]redis.Cmder, len(blocks))
	replies := make([]*redis.ZeroCopyStringCmd, len(blocks))
	rest := room.Bytes
	for i, b := range blocks {
		replies[i] = redis.NewZeroCopyStringCmd(t.ctx, rest[:b.size], "getrange", b.name, 0, b.size-1)
		cmds[i], rest = replies[i], rest[b.size:]
	}
	if !t.ask(ctx, l, readExchange, cmds) {
		return
	}
	for i, b := range blocks {
		entry := replies[i].Bytes()
		switch {
		case replies[i].Err() != nil || len(entry) < headerSize || entrySize(string(entry[:headerSize])) != b.size:
			b.state = missing // or evicted or replaced since the claim
		case len(entry) == b.size && found(b.index, entry[headerSize:]):
			b.state = delivered
			t.hits.Add(1)
			t.readBytes.Add(int64(b.size - headerSize))
		default:
			b.state = damaged
		}
	}
}

// remove counts and deletes damaged entries.
func (t *Tier) remove(ctx context.Context, l link, blocks []*block) {
	t.errors.Add(int64(len(blocks)))
	if _, writable := t.health.state(l.node); len(blocks) == 0 || !writable {
		return
	}
	cmds := make([]redis.Cmder, len(blocks))
	for i, b := range blocks {
		cmds[i] = redis.NewIntCmd(t.ctx, "unlink", b.name)
	}
	t.ask(ctx, l, headerExchange, cmds)
}

// handOver has the caller fetch blocks, while keepLeases renews the leases among them.
func (t *Tier) handOver(blocks []*block, fetch func([]int)) {
	if len(blocks) == 0 {
		return
	}
	indexes := make([]int, len(blocks))
	for i, b := range blocks {
		indexes[i] = b.index
	}
	t.misses.Add(int64(len(blocks)))
	fetch(indexes)
	for _, b := range blocks {
		t.leases.freeIn(b.key, storeGrace)
	}
}

// await returns when the first of blocks is no longer leased, or it is time to
// stop waiting. Runs arrive in order, so polling one key does for all.
func (t *Tier) await(ctx context.Context, blocks []*block, deadline time.Time) {
	if len(blocks) == 0 {
		return
	}
	for _, b := range blocks {
		if !b.awaited {
			b.awaited = true
			t.leaseWaits.Add(1)
		}
	}
	name := blocks[0].name
	for pause := minPoll; t.clock.Now().Before(deadline) && t.sleep(ctx, pause); pause = min(2*pause, maxPoll) {
		l, ok := t.linkTo(name)
		header := headerCmd(t.ctx, name)
		if !ok || !t.ask(ctx, l, headerExchange, []redis.Cmder{header}) || !isLease(header.Val()) {
			return
		}
	}
}
