// Package shared is the tier that many machines have in common: stored blocks
// in Redis or Valkey, standalone or Cluster, which is here called the engine.
//
// Load (load.go) asks for a run of blocks and leases those that are absent, so
// that other machines wait for this one's fetch and do not repeat it. Store
// (store.go) replaces the lease with the entry. A lease only saves work: when
// one is lost a block is fetched twice, and nothing else happens.
//
// No failure reaches the caller. A node that fails is left alone until a
// background probe gets an answer (health.go), and its blocks count as missing.
package shared

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/stats"
	"github.com/emberfs/emberfs/policy"
)

const flushWait = 2 * time.Second // for queued writes, in Close

// Options configures a Tier.
type Options struct {
	URL      string
	Password string          // used if the URL has none
	Log      *slog.Logger    // nil means slog.Default()
	Clock    clockwork.Clock // nil means the real one, which the sockets' deadlines always follow
	Budget   budget.Budget
	Arena    *arena.Arena // holds replies and queued writes; nil means one of its own
}

// A Tier is one mount's access to the engine. It is safe for concurrent use.
type Tier struct {
	target target
	clock  clockwork.Clock
	engine atomic.Pointer[engine] // nil until a seed has answered
	health *health
	leases leases

	// started is closed when the first attempt to connect has ended or taken too
	// long. Loads wait for it, or a new mount's first reads would all miss.
	started     chan struct{}
	markStarted func()

	replies  *quota
	queued   *quota
	jammedAt atomic.Pointer[time.Time] // when Store last waited in vain

	queueMu      sync.Mutex // guards closed and queue
	queueChanged sync.Cond
	closed       bool
	queue        []write

	ctx        context.Context // ends in Close
	cancel     context.CancelFunc
	writing    sync.WaitGroup
	background sync.WaitGroup

	hits, misses, readBytes, writtenBytes, leaseWaits, droppedWrites, errors atomic.Int64
}

// CheckURL returns the error that Open would, and connects to nothing.
func CheckURL(url, password string) error {
	if _, err := parseURL(url, password); err != nil {
		return fmt.Errorf("the shared cache's URL %w", err)
	}
	return nil
}

// Open returns a Tier at once and connects in the background. It fails only on a bad URL.
func Open(o Options) (*Tier, error) {
	target, err := parseURL(o.URL, o.Password)
	if err != nil {
		return nil, fmt.Errorf("the shared cache's URL %w", err)
	}
	clock := cmp.Or(o.Clock, clockwork.NewRealClock())
	memory, half := cmp.Or(o.Arena, arena.New(0)), o.Budget.OrDefault(0, 0).SharedTier/2
	t := &Tier{
		clock:   clock,
		target:  target,
		health:  newHealth(cmp.Or(o.Log, slog.Default()).With("address", target.String()), target.password),
		leases:  leases{clock: clock, value: newLeaseValue(), freed: make(chan struct{}, 1), held: map[policy.Key]lease{}},
		started: make(chan struct{}),
		replies: newQuota(memory, half),
		queued:  newQuota(memory, half),
	}
	t.queueChanged.L = &t.queueMu
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.markStarted = sync.OnceFunc(func() { close(t.started) })
	t.clock.AfterFunc(2*exchangeTimeout, t.markStarted)
	t.background.Go(t.watch)
	t.background.Go(t.keepLeases)
	for range writers {
		t.writing.Go(t.drainQueue)
	}
	return t, nil
}

// Held is the bytes that the tier has of the arena now. A nil Tier has none.
func (t *Tier) Held() int64 {
	if t == nil {
		return 0
	}
	return t.replies.held.Load() + t.queued.held.Load()
}

// Stats returns the figures so far. Reachable is false while any node is out of use.
func (t *Tier) Stats() stats.Shared {
	return stats.Shared{
		Address:       t.target.String(),
		Reachable:     t.engine.Load() != nil && t.health.allUp(),
		Hits:          t.hits.Load(),
		Misses:        t.misses.Load(),
		ReadBytes:     t.readBytes.Load(),
		WrittenBytes:  t.writtenBytes.Load(),
		LeaseWaits:    t.leaseWaits.Load(),
		DroppedWrites: t.droppedWrites.Load(),
		Errors:        t.errors.Load(),
	}
}

// Close gives queued writes a moment, frees this mount's leases and disconnects.
// After it every block is missing and every write is dropped.
func (t *Tier) Close() error {
	t.queueMu.Lock()
	if t.closed {
		t.queueMu.Unlock()
		return nil
	}
	t.closed = true
	t.queueChanged.Broadcast()
	t.queueMu.Unlock()

	giveUp := t.clock.AfterFunc(flushWait, t.cancel)
	defer giveUp.Stop()
	t.writing.Wait()
	t.updateLeases(t.leases.due(t.clock.Now(), true))
	t.cancel()
	t.background.Wait()
	if e := t.engine.Load(); e != nil {
		return e.close()
	}
	return nil
}
