// Package guard runs the operations of a source: their retries and deadlines,
// hedged requests, and the circuit breaker that declares the source down. Each
// attempt waits its turn with the source's congestion controller.
//
// Lock order: hedger.mu, then Request.mu. Guard.mu is never held with either.
package guard

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/congestion"
)

const (
	maxProbeLife = 30 * time.Second       // bounds the probes in flight
	minSilence   = 100 * time.Millisecond // a shorter wait is just a round trip
)

// ErrClosed is why calls fail after Close.
var ErrClosed = errors.New("it was closed")

// A Guard keeps the health of one source, and runs its calls (see call.go).
//
// A silence is a time in which calls are waiting or failing and no good reply
// arrives. Once one has lasted for the timeout the source is down, and calls fail
// at once. Health probes start long before that, and an answer to one ends the
// silence, so a single stalled file never takes down a source that works.
type Guard struct {
	noHedging bool
	Clock     clockwork.Clock
	epoch     time.Time
	timeout   time.Duration
	Stall     time.Duration // a request that has received nothing for this long may be dead
	Beat      time.Duration // the time between probes
	Log       *slog.Logger
	probe     func(*Call) error // one cheap request; any error but a transient one is an answer
	reconnect func()
	link      *congestion.Controller

	closed context.Context
	Close  context.CancelFunc
	wake   chan struct{} // tells watch that calls are waiting

	Requests                                atomic.Int64 // counted by the source
	bytes, errors, latency, answers, hedges atomic.Int64

	latencyWait, linkWait, throttlingWait atomic.Int64 // as in contract.Health

	hedger hedger

	quietSince atomic.Int64 // when the silence began: the last good reply, or the first call after being idle
	troubled   atomic.Bool  // a call has gone unanswered since then; written under mu

	mu    sync.Mutex // guards the fields below
	calls int
	down  error // why the source is down, or nil
	cause error // the last failure of this silence
}

// Options are what a guard takes from those of its source.
type Options struct {
	Timeout   time.Duration
	NoHedging bool // hedge only requests that may be dead, not those that are merely slow
	Log       *slog.Logger
	Clock     clockwork.Clock // nil means the real one
	Budget    budget.Budget
	// Reconnect, if set, closes the idle connections. It must not wait.
	Reconnect func()
}

func New(o Options, id string, probe func(*Call) error) *Guard {
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	if o.Reconnect == nil {
		o.Reconnect = func() {}
	}
	g := &Guard{
		Clock:     o.Clock,
		epoch:     o.Clock.Now(),
		timeout:   o.Timeout,
		noHedging: o.NoHedging,
		Stall:     max(min(2*time.Second, o.Timeout/3), time.Millisecond),
		Beat:      max(min(time.Second, o.Timeout/4), time.Millisecond),
		Log:       o.Log.With("source", id),
		probe:     probe,
		reconnect: o.Reconnect,
		link:      congestion.New(o.Budget.OrDefault(0, 0).SourceRequests, o.Clock),
		wake:      make(chan struct{}, 1),
	}
	g.hedger.policy.credit = firstCredit
	g.closed, g.Close = context.WithCancel(context.Background())
	go g.watch()
	return g
}

// Now reads a monotonic time that fits an atomic integer.
func (g *Guard) Now() int64 { return int64(g.Clock.Since(g.epoch)) }

func (g *Guard) since(t int64) time.Duration { return time.Duration(g.Now() - t) }

func (g *Guard) Health() contract.Health {
	h := contract.Health{
		Requests: g.Requests.Load(), Errors: g.errors.Load(), Bytes: g.bytes.Load(),
		Latency: time.Duration(g.latency.Load()), Answers: g.answers.Load(), HedgedRequests: g.hedges.Load(),
		LatencyWait: time.Duration(g.latencyWait.Load()), LinkWait: time.Duration(g.linkWait.Load()), ThrottlingWait: time.Duration(g.throttlingWait.Load()),
	}
	h.SecondRequests = h.HedgedRequests
	g.mu.Lock()
	defer g.mu.Unlock()
	h.Down = g.down != nil
	if silence := g.silence(); silence >= minSilence || h.Down {
		h.Silence = silence
	}
	return h
}

// Link implements congestion.Reporter. While the source is down, nothing is worth prefetching.
func (g *Guard) Link() congestion.Link {
	link := g.link.Link()
	if g.troubled.Load() && g.refusal() != nil {
		link.PrefetchRequests = 0
	}
	return link
}

// idle reports whether no reply is awaited. The caller holds mu.
func (g *Guard) idle() bool { return g.calls == 0 && !g.troubled.Load() }

// silence is how long a good reply has been awaited. The caller holds mu.
func (g *Guard) silence() time.Duration {
	if g.idle() {
		return 0
	}
	return g.since(g.quietSince.Load())
}

// Answered counts a reply, good or bad, to a request that was sent at start.
func (g *Guard) Answered(start int64) {
	g.answers.Add(1)
	g.latency.Add(int64(g.since(start)))
}

// Heard records a good reply, which ends a silence and an outage.
func (g *Guard) Heard() {
	g.quietSince.Store(g.Now())
	if !g.troubled.Load() {
		return
	}
	g.mu.Lock()
	wasDown := g.down != nil
	g.down, g.cause = nil, nil
	g.troubled.Store(false)
	g.mu.Unlock()
	if wasDown {
		g.Log.Info("the source answers again")
	}
}

// Suspect records a call that got no good reply. The source then counts as silent,
// and is probed, even after all calls have ended. The cause is nil if there was no reply at all.
func (g *Guard) Suspect(cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.troubled.Store(true)
	if cause != nil {
		g.cause = cause
	}
}

// enter and leave bracket a call.
func (g *Guard) enter() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.idle() {
		g.quietSince.Store(g.Now())
		g.rouse()
	}
	g.calls++
}

func (g *Guard) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.calls--
}

// rouse wakes watch, without blocking.
func (g *Guard) rouse() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

// refusal returns the error that calls fail with at once, while the source is closed or down.
func (g *Guard) refusal() error {
	if g.closed.Err() != nil {
		return Unavailable(ErrClosed)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.down
}

// Judge declares the source down if it has been silent for the limit.
func (g *Guard) Judge(limit time.Duration) {
	g.mu.Lock()
	goesDown := g.down == nil && g.silence() >= limit
	cause := g.cause
	if goesDown {
		if cause == nil {
			cause = noAnswer(g.timeout)
		}
		g.down = Unavailable(cause)
		g.troubled.Store(true)
		g.rouse()
	}
	g.mu.Unlock()
	if goesDown {
		g.Log.Warn("the source is down; what is cached may be stale", "cause", cause.Error())
	}
}

// watch probes a silent source until the guard is closed. It sleeps while the source is idle.
func (g *Guard) watch() {
	for {
		g.mu.Lock()
		idle, silence := g.idle(), g.silence()
		g.mu.Unlock()
		var wake <-chan struct{}
		var tick <-chan time.Time
		switch {
		case idle:
			wake = g.wake
		case silence < g.Beat:
			tick = g.Clock.After(g.Beat - silence)
		default:
			g.Judge(g.timeout)
			go g.probeOnce()
			tick = g.Clock.After(g.Beat)
		}
		select {
		case <-wake:
		case <-tick:
		case <-g.closed.Done():
			return
		}
	}
}

// probeOnce may overlap with others: an old probe gives a slow source time to
// answer, and a new one finds a source that has just come back.
func (g *Guard) probeOnce() {
	ctx, cancel := context.WithCancel(g.closed)
	defer cancel()
	defer g.Clock.AfterFunc(min(g.timeout, maxProbeLife), cancel).Stop()
	c := g.NewCall(ctx)
	if c.admit(0, false) != nil {
		return
	}
	if err := c.try(g.probe); ctx.Err() == nil && !IsTransient(err) {
		g.Heard()
	}
}
