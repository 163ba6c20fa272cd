package shared

import (
	"sync"
	"time"

	"github.com/jonboulle/clockwork"
	"github.com/redis/go-redis/v9"

	"github.com/emberfs/emberfs/policy"
)

const (
	leaseTTL   = 2 * time.Second // what a dead holder can cost
	renewAfter = leaseTTL / 4
	storeGrace = 5 * time.Second // that a lease is kept after its fetch, for Store to come
)

// setLeaseTTL gives a key a new lifetime only if it is still our lease. A lifetime of 0 deletes it.
const setLeaseTTL = `if redis.pcall('GETRANGE', KEYS[1], 0, #ARGV[1]) == ARGV[1] then return redis.call('PEXPIRE', KEYS[1], ARGV[2]) end return 0`

type lease struct {
	renewAt time.Time
	freeAt  time.Time // zero while the fetch runs
}

// leases lists those that this mount holds.
type leases struct {
	clock clockwork.Clock
	value string        // that stands in the engine for each of them
	freed chan struct{} // wakes the keeper

	mu   sync.Mutex
	held map[policy.Key]lease // guarded by mu
}

func (l *leases) add(key policy.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held[key] = lease{renewAt: l.clock.Now().Add(renewAfter)}
}

// freeIn has the lease on key, if there is one, freed within d.
func (l *leases) freeIn(key policy.Key, d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := l.clock.Now().Add(d)
	if held, ok := l.held[key]; ok && (held.freeAt.IsZero() || at.Before(held.freeAt)) {
		held.freeAt = at
		l.held[key] = held
		if d == 0 {
			wake(l.freed)
		}
	}
}

// forget drops a lease that its entry has replaced.
func (l *leases) forget(key policy.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.held, key)
}

// due returns the new lifetime of each lease that needs one, and forgets those that get 0.
func (l *leases) due(now time.Time, freeAll bool) map[policy.Key]time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	due := map[policy.Key]time.Duration{}
	for key, held := range l.held {
		switch {
		case freeAll || !held.freeAt.IsZero() && !now.Before(held.freeAt):
			due[key] = 0
			delete(l.held, key)
		case !now.Before(held.renewAt):
			due[key], held.renewAt = leaseTTL, now.Add(renewAfter)
			l.held[key] = held
		}
	}
	return due
}

// keepLeases renews and frees leases until the tier closes.
func (t *Tier) keepLeases() {
	tick := t.clock.NewTicker(renewAfter / 2)
	defer tick.Stop()
	for {
		select {
		case <-tick.Chan():
		case <-t.leases.freed:
		case <-t.ctx.Done():
			return
		}
		t.updateLeases(t.leases.due(t.clock.Now(), false))
	}
}

func (t *Tier) updateLeases(lifetimes map[policy.Key]time.Duration) {
	var cmds []redis.Cmder
	for key, ttl := range lifetimes {
		cmds = append(cmds, redis.NewIntCmd(t.ctx, "eval", setLeaseTTL, 1, keyName(key), t.leases.value, ttl.Milliseconds()))
	}
	t.sendEach(headerExchange, cmds)
}

// wake leaves a signal in a channel of capacity 1, unless one is there.
func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
