package guard

// This file sends hedged requests. When a request falls well behind the source's
// usual latency or throughput, a duplicate is sent, and whichever finishes first
// is used. hedge_policy.go decides when.

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/urgency"
)

// A Request is an original request, which is hedged if it falls behind. The
// goroutine that called Hedge reports its progress through these methods.
type Request struct {
	call     *Call
	runHedge func(context.Context) // runs one hedged request
	index    int                   // its index in hedger.running; guarded by hedger.mu
	noted    bool                  // the policy has counted it as late; guarded by hedger.mu

	mu       sync.Mutex // guards the fields below; taken after hedger.mu
	progress progress   // its times are filled in by look
	since    int64      // when it was sent, or its body began
	untimed  bool       // inside Untimed
	hedges   []hedge
	hedgedAt int64           // when the last of them was sent
	winner   context.Context // of the hedge that has won, or nil
}

// A hedge is a duplicate of a Request.
type hedge struct {
	ctx    context.Context
	cancel context.CancelFunc
}

// Hedge runs original on the caller's goroutine. If that falls well behind,
// duplicate runs beside it on another. The result is that of whichever returns
// first, except that a duplicate's transient failure is ignored.
//
// Hedge returns only after original has, so original may write to the caller's
// memory and duplicate must not. The context of a duplicate that wins lives until
// the call ends, so it may return an open body.
func Hedge[T any](c *Call, kind Kind, original func(context.Context, *Request) (T, error), duplicate func(context.Context) (T, error)) (T, error) {
	ctx, stopOriginal := context.WithCancel(c.Ctx)
	defer stopOriginal()
	r := &Request{call: c, progress: progress{kind: kind}, since: c.Guard.Now()}
	var won Outcome[T] // guarded by r.mu
	r.runHedge = func(ctx context.Context) {
		value, err := duplicate(ctx)
		r.mu.Lock()
		defer r.mu.Unlock()
		switch {
		case ctx.Err() != nil || r.winner != nil:
		case IsTransient(err):
			c.Guard.errors.Add(1)
		default:
			won, r.winner = Outcome[T]{value, err}, ctx
			stopOriginal()
		}
	}
	c.Guard.enroll(r)
	value, err := original(ctx, r)
	c.Guard.withdraw(r, c.Ctx.Err() == nil && (!IsTransient(err) || ctx.Err() != nil))

	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.winner = nil
	}
	r.cancelHedges()
	if r.winner != nil {
		return won.Value, won.Err
	}
	return value, err
}

// cancelHedges cancels the hedged requests, except one that has won. The caller holds mu.
func (r *Request) cancelHedges() {
	for _, h := range r.hedges {
		if h.ctx != r.winner {
			h.cancel()
		}
	}
	r.hedges = nil
}

// BeginBody says that the first of length bytes is here. Hedged requests that
// were sent before could only repeat the body, so they are cancelled.
func (r *Request) BeginBody(length int64) {
	now := r.call.Guard.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.progress.wait, r.since = time.Duration(now-r.since), now
	r.progress.inBody, r.progress.length = true, length
	r.cancelHedges()
}

// Received counts bytes of the body.
func (r *Request) Received(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.progress.received += int64(n)
}

// TurnedOutShort says that a FullPage request had few names to list.
func (r *Request) TurnedOutShort() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.progress.kind = Short
}

// Untimed runs work, such as the caller's callback, whose time does not count
// towards the request's lateness.
func (r *Request) Untimed(work func()) {
	g := r.call.Guard
	start := g.Now()
	r.mu.Lock()
	r.untimed = true
	r.mu.Unlock()
	work()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.untimed = false
	r.since += g.Now() - start
}

// look returns the request's progress as of now. The caller holds mu.
func (r *Request) look(now int64) progress {
	s := r.progress
	s.elapsed = time.Duration(now - r.since)
	s.still = min(s.elapsed, time.Duration(now-r.call.movedAt.Load()))
	return s
}

// A hedger watches a source's requests in flight. One timer serves them all, and runs only while there are any.
type hedger struct {
	mu      sync.Mutex // guards the fields below
	running []*Request
	policy  hedgePolicy
	due     int64 // of the next review, or 0 if none is planned
}

// enroll starts watching a request.
func (g *Guard) enroll(r *Request) {
	h := &g.hedger
	h.mu.Lock()
	defer h.mu.Unlock()
	r.index = len(h.running)
	h.running = append(h.running, r)
	if h.due == 0 {
		g.planReview()
	}
}

// withdraw stops watching a request. With sample set, for one that was answered
// or lost to its hedge, the policy learns from it. A loser's time understates its
// latency, but leaving it out would hide that the source has slowed.
func (g *Guard) withdraw(r *Request, sample bool) {
	h := &g.hedger
	h.mu.Lock()
	defer h.mu.Unlock()
	last := len(h.running) - 1
	h.running[last].index = r.index
	h.running[r.index], h.running[last] = h.running[last], nil
	h.running = h.running[:last]
	if !sample {
		return
	}
	if !r.noted {
		h.policy.note(false)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	h.policy.learn(r.look(g.Now()))
}

// planReview sets the timer. The caller holds hedger.mu.
func (g *Guard) planReview() {
	interval := min(max(g.hedger.policy.usualWait()/4, minDelay/2), 10*minDelay)
	g.hedger.due = g.Now() + int64(interval)
	g.Clock.AfterFunc(interval, g.review)
}

// review sends the hedged requests that are due.
func (g *Guard) review() {
	h := &g.hedger
	h.mu.Lock()
	defer h.mu.Unlock()
	now := g.Now()
	h.policy.lag = max(time.Duration(now-h.due), h.policy.lag*3/4)
	h.due = 0
	if len(h.running) == 0 {
		return
	}
	defer g.planReview()

	type straggler struct {
		*Request
		lateness float64
	}
	var stragglers []straggler
	for _, r := range h.running {
		if lateness := g.assess(r, now); lateness >= 1 {
			stragglers = append(stragglers, straggler{r, lateness})
		}
	}
	// All stragglers are counted before any is hedged. If the whole source has just
	// slowed down, that passes maxLateShare and prevents a burst of hedges.
	slices.SortFunc(stragglers, func(a, b straggler) int { return cmp.Compare(b.lateness, a.lateness) })
	for _, s := range stragglers {
		if !g.noHedging && !g.link.Congested() && h.policy.spend(s.lateness, urgency.IsAwaited(s.call.Ctx)) {
			s.mu.Lock()
			s.sendHedge(now)
			s.mu.Unlock()
		}
	}
}

// assess returns the lateness of a request, or 0 if it may not be hedged now.
// Any request may have one hedge. One that a reader waits for may have another
// once the first is overdue.
//
// A request that has stalled for so long that its connection may be dead is hedged
// right here, whatever the credit, since the call would otherwise time out. What
// killed it, such as a NAT that has forgotten it, has probably killed the idle
// ones too, so the hedge gets a new one.
// The caller holds hedger.mu.
func (g *Guard) assess(r *Request, now int64) float64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.untimed || r.winner != nil {
		return 0
	}
	policy, s := &g.hedger.policy, r.look(now)
	s.awaited = urgency.IsAwaited(r.call.Ctx)
	dead := max(g.Stall, min(2*policy.longWait(Short), g.timeout/2)) << max(len(r.hedges)-1, 0)
	if min(s.still, time.Duration(now-r.hedgedAt)) >= dead {
		g.reconnect()
		r.sendHedge(now)
	}
	lateness := policy.lateness(s)
	if lateness >= 1 && !r.noted {
		r.noted = true
		policy.note(true)
	}
	if len(r.hedges) > 1 || len(r.hedges) == 1 && (!s.awaited || time.Duration(now-r.hedgedAt) < policy.overdue(s)) {
		return 0
	}
	return lateness
}

// sendHedge starts a hedged request. The caller holds mu.
func (r *Request) sendHedge(now int64) {
	ctx, cancel := context.WithCancel(r.call.Ctx)
	r.hedges, r.hedgedAt = append(r.hedges, hedge{ctx, cancel}), now
	r.call.Guard.hedges.Add(1)
	go r.runHedge(ctx)
}
