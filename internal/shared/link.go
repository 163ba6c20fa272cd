package shared

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const probeTick = 250 * time.Millisecond

// A link is the way to the node that holds some key.
type link struct {
	client *redis.Client
	node   *node
}

// linkTo returns the link for the key called name, and false if its node is out of use.
func (t *Tier) linkTo(name string) (link, bool) {
	e := t.engine.Load()
	if e == nil {
		return link{}, false
	}
	client, err := e.route(t.ctx, name)
	if err != nil { // the Cluster has no live master for this slot
		t.health.fail(t.health.node(""), name, err, time.Now())
		return link{}, false
	}
	n := t.health.node(client.Options().Addr)
	up, _ := t.health.state(n)
	return link{client, n}, up
}

// send runs cmds, whose first concerns the key called name, and tells the breaker how it went.
// It uses the tier's context: a reader that gives up says nothing about the node.
func (t *Tier) send(l link, kind exchangeKind, name string, cmds []redis.Cmder) {
	start := time.Now()
	t.engine.Load().exchange(t.ctx, l.client, cmds)
	end := time.Now()
	if t.ctx.Err() != nil {
		return
	}
	var failure, refusal error
	for _, cmd := range cmds {
		switch err := cmd.Err(); {
		case err == nil, errors.Is(err, redis.Nil), hasCode(err, "WRONGTYPE"):
		case cmd.Name() == "eval" && isReply(err): // without scripts, leases just run out
		case cmd.Name() != "getrange" && isRefusal(err):
			refusal = err
		default:
			failure = err
		}
	}
	if failure == nil && t.health.tooSlow(l.node, kind, start, end) {
		failure = errSlow
	}
	switch {
	case failure != nil:
		t.errors.Add(1)
		t.health.fail(l.node, name, failure, end)
	case refusal != nil:
		t.errors.Add(1)
		t.health.refused(l.node, refusal, end)
	}
}

// sendEach sends cmds[i], which concerns the key called names[i], with one
// pipeline for each node, all at once. Those for a node out of use get errUnavailable.
func (t *Tier) sendEach(kind exchangeKind, names []string, cmds []redis.Cmder) {
	byLink := map[link][]redis.Cmder{}
	sample := map[link]string{}
	for i, name := range names {
		if l, ok := t.linkTo(name); ok {
			byLink[l], sample[l] = append(byLink[l], cmds[i]), name
		} else {
			cmds[i].SetErr(errUnavailable)
		}
	}
	var wg sync.WaitGroup
	for l, cmds := range byLink {
		wg.Go(func() { t.send(l, kind, sample[l], cmds) })
	}
	wg.Wait()
}

var errUnavailable = errors.New("the node is out of use")

// watch connects to the engine, and then probes failed nodes until the tier closes.
func (t *Tier) watch() {
	t.connect()
	t.markStarted()
	for sleep(t.ctx, probeTick) {
		var wg sync.WaitGroup
		for n, name := range t.health.due(time.Now()) {
			if t.engine.Load() == nil {
				t.connect()
			} else {
				wg.Go(func() { t.probe(n, name) })
			}
		}
		wg.Wait()
	}
}

func (t *Tier) connect() {
	switch e, err := connect(t.ctx, t.target); {
	case err == nil:
		t.engine.Store(e)
		t.health.restore(t.health.node(""), time.Now())
	case t.ctx.Err() == nil:
		t.errors.Add(1)
		t.health.fail(t.health.node(""), "", err, time.Now())
	}
}

// probe ends n's outage if the key called name can be read promptly. After a
// failover the answer comes from n's successor, which ends the outage as well.
func (t *Tier) probe(n *node, name string) {
	e := t.engine.Load()
	e.refresh(t.ctx)
	client, err := e.route(t.ctx, name)
	if err != nil {
		return
	}
	for range 2 { // the first may have had to dial
		cmd, start := headerCmd(t.ctx, name), time.Now()
		e.exchange(t.ctx, client, []redis.Cmder{cmd})
		if err := cmd.Err(); err != nil && !hasCode(err, "WRONGTYPE") {
			return
		}
		if time.Since(start) <= slowExchange {
			t.health.restore(n, time.Now())
			return
		}
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
