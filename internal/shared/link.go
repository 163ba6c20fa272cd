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
		t.health.fail(t.health.node(nowhere), name, err, t.clock.Now())
		return link{}, false
	}
	n := t.health.node(client.Options().Addr)
	up, _ := t.health.state(n)
	return link{client, n}, up
}

// send runs cmds, and tells the breaker how it went.
// It uses the tier's context: a reader that gives up says nothing about the node.
func (t *Tier) send(l link, kind exchangeKind, cmds []redis.Cmder) {
	took := t.engine.Load().exchange(t.ctx, l.client, cmds)
	end := t.clock.Now()
	if t.ctx.Err() != nil {
		return
	}
	var failure, refusal error
	for _, cmd := range cmds {
		switch err := cmd.Err(); {
		case isAnswer(err):
		case cmd.Name() == "eval" && isReply(err): // without scripts, leases just run out
		case isUnserved(err):
			t.health.fail(t.health.node(nowhere), keyOf(cmd), err, end)
		case cmd.Name() != "getrange" && isRefusal(err):
			refusal = err
		default:
			failure = err
		}
	}
	if failure == nil && t.health.tooSlow(l.node, kind, end.Add(-took), end) {
		failure = errSlow
	}
	switch {
	case failure != nil:
		t.errors.Add(1)
		t.health.fail(l.node, keyOf(cmds[0]), failure, end)
	case refusal != nil:
		t.errors.Add(1)
		t.health.refused(l.node, refusal, end)
	}
}

// keyOf returns the name of the one key that a command of ours concerns.
func keyOf(cmd redis.Cmder) string {
	if cmd.Name() == "eval" {
		return cmd.Args()[3].(string) // after the script and the number of keys
	}
	return cmd.Args()[1].(string)
}

// sendEach sends cmds with one pipeline for each node, all at once. Those for a
// node out of use get errUnavailable.
func (t *Tier) sendEach(kind exchangeKind, cmds []redis.Cmder) {
	byLink := map[link][]redis.Cmder{}
	for _, cmd := range cmds {
		if l, ok := t.linkTo(keyOf(cmd)); ok {
			byLink[l] = append(byLink[l], cmd)
		} else {
			cmd.SetErr(errUnavailable)
		}
	}
	var wg sync.WaitGroup
	for l, cmds := range byLink {
		wg.Go(func() { t.send(l, kind, cmds) })
	}
	wg.Wait()
}

var errUnavailable = errors.New("the node is out of use")

// watch connects to the engine, and then probes failed nodes until the tier closes.
func (t *Tier) watch() {
	t.connect()
	t.markStarted()
	for t.sleep(t.ctx, probeTick) {
		var wg sync.WaitGroup
		for n, name := range t.health.due(t.clock.Now()) {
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
	switch e, err := connect(t.ctx, t.target, t.clock); {
	case err == nil:
		t.engine.Store(e)
		t.health.restore(t.health.node(nowhere), t.clock.Now())
	case t.ctx.Err() == nil:
		t.errors.Add(1)
		t.health.fail(t.health.node(nowhere), "", err, t.clock.Now())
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
	err = t.answersPromptly(client, headerCmd(t.ctx, name))
	if isUnserved(err) && n.addr != nowhere { // then that key cannot speak for n
		own := newClient(t.target, n.addr)
		defer func() { _ = own.Close() }()
		err = t.answersPromptly(own, redis.NewStatusCmd(t.ctx, "ping"))
	}
	if err == nil {
		t.health.restore(n, t.clock.Now())
	}
}

func (t *Tier) answersPromptly(client *redis.Client, cmd redis.Cmder) error {
	for range 2 { // the first may have had to dial
		took := t.engine.Load().exchange(t.ctx, client, []redis.Cmder{cmd})
		if !isAnswer(cmd.Err()) {
			return cmd.Err()
		}
		if took <= slowExchange {
			return nil
		}
	}
	return errSlow
}

// sleep reports whether d passed before ctx ended.
func (t *Tier) sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-t.clock.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
