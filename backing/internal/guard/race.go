package guard

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/urgency"
)

// A Runner is a request that gets a second one beside it if it falls behind.
// Its methods tell how it is doing, and are for the goroutine that called Race.
type Runner struct {
	call   *Call
	second func(context.Context) // runs one second request
	place  int                   // in races.running; guarded by races.mu
	noted  bool                  // as late; guarded by races.mu

	mu       sync.Mutex // guards the fields below; taken after races.mu
	standing standing   // its times are filled in by look
	since    int64      // when it was sent, or its body began
	away     bool       // it is not waiting for the source
	rivals   []rival
	rivalAt  int64           // when the last of them was sent
	winner   context.Context // of the rival that has won, or nil
}

// A rival is a second request.
type rival struct {
	ctx    context.Context
	cancel context.CancelFunc
}

// Race runs first on the caller's goroutine. If that falls well behind, second
// runs beside it on another. The first of them to return decides, except that a
// second request's transient failure decides nothing.
//
// Race returns only after first has, so first may write to the caller's memory
// and second must not. The context of a second that wins lives until the call
// ends, so it may return an open body.
func Race[T any](c *Call, kind Kind, first func(context.Context, *Runner) (T, error), second func(context.Context) (T, error)) (T, error) {
	ctx, stopFirst := context.WithCancel(c.Ctx)
	defer stopFirst()
	r := &Runner{call: c, standing: standing{kind: kind}, since: c.Guard.Now()}
	var won Outcome[T] // guarded by r.mu
	r.second = func(ctx context.Context) {
		value, err := second(ctx)
		r.mu.Lock()
		defer r.mu.Unlock()
		switch {
		case ctx.Err() != nil || r.winner != nil:
		case IsTransient(err):
			c.Guard.errors.Add(1)
		default:
			won, r.winner = Outcome[T]{value, err}, ctx
			stopFirst()
		}
	}
	c.Guard.enroll(r)
	value, err := first(ctx, r)
	c.Guard.withdraw(r, c.Ctx.Err() == nil && (!IsTransient(err) || ctx.Err() != nil))

	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.winner = nil
	}
	if r.dismiss(); r.winner != nil {
		return won.Value, won.Err
	}
	return value, err
}

// dismiss ends the second requests, but for a winner. The caller holds mu.
func (r *Runner) dismiss() {
	for _, rival := range r.rivals {
		if rival.ctx != r.winner {
			rival.cancel()
		}
	}
	r.rivals = nil
}

// BeginBody says that the first of length bytes is here. Second requests that
// were sent before could only repeat the body, so they end.
func (r *Runner) BeginBody(length int64) {
	now := r.call.Guard.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.standing.wait, r.since = time.Duration(now-r.since), now
	r.standing.inBody, r.standing.length = true, length
	r.dismiss()
}

// Received counts bytes of the body.
func (r *Runner) Received(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.standing.received += int64(n)
}

// TurnedOutShort says that a FullPage request had few names to list.
func (r *Runner) TurnedOutShort() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.standing.kind = Short
}

// Aside runs work whose time is not held against the request.
func (r *Runner) Aside(work func()) {
	g := r.call.Guard
	start := g.Now()
	r.mu.Lock()
	r.away = true
	r.mu.Unlock()
	work()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.away = false
	r.since += g.Now() - start
}

// look returns the request's standing. The caller holds mu.
func (r *Runner) look(now int64) standing {
	s := r.standing
	s.elapsed = time.Duration(now - r.since)
	s.still = min(s.elapsed, time.Duration(now-r.call.movedAt.Load()))
	return s
}

// races are a source's requests under way. One timer serves them all, and runs only while there are any.
type races struct {
	mu      sync.Mutex // guards the fields below
	running []*Runner
	pace    pace
	due     int64 // of the next review, or 0 if none is planned
}

// Throttled says that the store has asked for fewer requests.
func (g *Guard) Throttled() {
	g.races.mu.Lock()
	defer g.races.mu.Unlock()
	g.races.pace.restUntil = g.Now() + int64(throttleRest)
}

func (g *Guard) enroll(r *Runner) {
	rs := &g.races
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r.place = len(rs.running)
	rs.running = append(rs.running, r)
	if rs.due == 0 {
		g.planReview()
	}
}

// withdraw learns from a request that was answered or beaten. The time of a
// beaten one is too short, but leaving it out would hide that the source has slowed.
func (g *Guard) withdraw(r *Runner, telling bool) {
	rs := &g.races
	rs.mu.Lock()
	defer rs.mu.Unlock()
	last := len(rs.running) - 1
	rs.running[last].place = r.place
	rs.running[r.place], rs.running[last] = rs.running[last], nil
	rs.running = rs.running[:last]
	if !telling {
		return
	}
	if !r.noted {
		rs.pace.note(false)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	rs.pace.learn(r.look(g.Now()))
}

// planReview sets the timer. The caller holds races.mu.
func (g *Guard) planReview() {
	interval := min(max(g.races.pace.usualWait()/4, minDelay/2), 10*minDelay)
	g.races.due = g.Now() + int64(interval)
	g.Clock.AfterFunc(interval, g.review)
}

// review sends the second requests that are due.
func (g *Guard) review() {
	rs := &g.races
	rs.mu.Lock()
	defer rs.mu.Unlock()
	now := g.Now()
	rs.pace.lag = max(time.Duration(now-rs.due), rs.pace.lag*3/4)
	if rs.due = 0; len(rs.running) == 0 {
		return
	}
	defer g.planReview()

	type straggler struct {
		*Runner
		lateness float64
	}
	var stragglers []straggler
	for _, r := range rs.running {
		if lateness := g.assess(r, now); lateness >= 1 {
			stragglers = append(stragglers, straggler{r, lateness})
		}
	}
	// All are counted before any is helped, so a source that has just slowed down gets no burst.
	slices.SortFunc(stragglers, func(a, b straggler) int { return cmp.Compare(b.lateness, a.lateness) })
	for _, s := range stragglers {
		if !g.patient && rs.pace.spend(now, s.lateness, isAwaited(s.call.Ctx)) {
			s.mu.Lock()
			s.sendSecond(now)
			s.mu.Unlock()
		}
	}
}

// assess returns the lateness of a request that has no second one yet, or for a
// reader only one that is overdue itself. A request
// that may be dead gets one here, whatever the credit, since the call would
// otherwise fail. The caller holds races.mu.
func (g *Guard) assess(r *Runner, now int64) float64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.away || r.winner != nil {
		return 0
	}
	pace, s := &g.races.pace, r.look(now)
	s.awaited = isAwaited(r.call.Ctx)
	dead := max(g.Stall, min(2*pace.longWait(Short), g.timeout/2)) << max(len(r.rivals)-1, 0)
	if min(s.still, time.Duration(now-r.rivalAt)) >= dead {
		r.sendSecond(now)
	}
	lateness := pace.lateness(s)
	if lateness >= 1 && !r.noted {
		r.noted = true
		pace.note(true)
	}
	if len(r.rivals) > 1 || len(r.rivals) == 1 && (!s.awaited || time.Duration(now-r.rivalAt) < pace.overdue(s)) {
		return 0
	}
	return lateness
}

// sendSecond starts a second request. The caller holds mu.
func (r *Runner) sendSecond(now int64) {
	ctx, cancel := context.WithCancel(r.call.Ctx)
	r.rivals, r.rivalAt = append(r.rivals, rival{ctx, cancel}), now
	r.call.Guard.seconds.Add(1)
	go r.second(ctx)
}

func isAwaited(ctx context.Context) bool {
	select {
	case <-urgency.Awaited(ctx):
		return true
	default:
		return false
	}
}
