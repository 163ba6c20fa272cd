package prefetch

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/recording"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	// Events that no program waits behind are left to pile up for gatherFor, so
	// that a fast program does not wake the engine for each.
	gatherFor = 2 * time.Millisecond
	// retryAfter is when prefetches that found no room are tried again, if no event comes sooner.
	retryAfter = 5 * time.Millisecond
	// maxEvents may be waiting. What the engine is too busy to hear, it misses.
	maxEvents = 4096
	// The history is saved every saveTicks while a job runs, and at its end.
	saveTicks   = 30
	historyName = "access history"
)

// Options configure a Prefetcher.
type Options struct {
	Mode   Mode
	Budget budget.Budget
	Clock  clockwork.Clock
	Log    *slog.Logger

	Record *recording.Writer // is told of each access, in any Mode; nil for none
	Replay *recording.Reader // nil for none; Off replays nothing
}

// A Prefetcher watches one mount. It is safe for concurrent use.
type Prefetcher struct {
	opts  Options
	tree  *meta.Tree
	cache blocks.Cache

	events      chan event
	urgent      chan struct{} // has room for one signal, which ends the gathering
	listings    listingCredit
	checks      checks
	stalled     atomic.Pointer[stall]
	waited      atomic.Int64 // nanoseconds, by opens and reads
	waitedBytes atomic.Int64

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// An event is something for the engine to hear. The two frequent ones have
// fields of their own, so that a read allocates nothing for them.
type event struct {
	file    *File
	read    span           // if it is not empty, the read has begun
	outcome blocks.Outcome // otherwise one has ended
	call    func(*engine)  // in place of all that
}

// New returns a Prefetcher whose MayList and Missed can be given to a meta.Tree. It does nothing before Start.
func New(o Options) *Prefetcher {
	p := &Prefetcher{opts: o, events: make(chan event, maxEvents), urgent: make(chan struct{}, 1)}
	p.checks.clock, p.checks.byFile = o.Clock, newRecent[*check](maxChecks)
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// Start begins prefetching.
func (p *Prefetcher) Start(tree *meta.Tree, cache blocks.Cache) {
	p.tree, p.cache = tree, cache
	p.running.Go(p.run)
}

// Close ends the prefetching, and saves the history.
func (p *Prefetcher) Close() {
	p.cancel()
	p.running.Wait()
}

// Mode is the user's setting.
func (p *Prefetcher) Mode() Mode { return p.opts.Mode }

// MayList decides about one request for names that no program has asked for.
func (p *Prefetcher) MayList() bool {
	return p.opts.Mode == Eager || p.opts.Mode != Off && p.listings.spend()
}

// Missed is told when a program's lookup of a name, or with "" its listing, has to wait for the source.
func (p *Prefetcher) Missed(folder, name string) {
	p.tell(event{call: func(e *engine) { e.missed(folder, name) }}, true)
}

// LookedUp is told of each name that the kernel asks for.
func (p *Prefetcher) LookedUp(path string) {
	p.opts.Record.Add(recording.Step{Kind: recording.Lookup, Path: path})
}

// Listed is told of the first page of each folder that a program lists.
func (p *Prefetcher) Listed(folder string, first *meta.Page) {
	p.opts.Record.Add(recording.Step{Kind: recording.List, Path: folder})
	p.tell(event{call: func(e *engine) { e.listed(folder, first) }}, false)
}

// Stats returns the figures so far.
func (p *Prefetcher) Stats() stats.Prefetch {
	s := stats.Prefetch{Mode: p.opts.Mode.String()}
	accounts, _ := ask(p.ctx, p, func(e *engine) [blocks.Predictors]account { return e.accounts })
	for by, a := range accounts {
		s.Predictors[by] = stats.Predictor{
			Name: blocks.Predictor(by).String(), FetchedBytes: a.fetched, UsedBytes: a.used, LateBytes: a.late, WastedBytes: a.wasted(),
		}
		s.FetchedBytes, s.ReadBytes = s.FetchedBytes+a.fetched, s.ReadBytes+a.used
	}
	s.GuessedBytes = s.FetchedBytes
	return s
}

// Waited is the summed time that programs have waited for the bytes of files.
func (p *Prefetcher) Waited() time.Duration { return time.Duration(p.waited.Load()) }

// WaitedBytes counts the bytes of reads that waited for the source, or whose opens did.
func (p *Prefetcher) WaitedBytes() int64 { return p.waitedBytes.Load() }

// tell never waits.
func (p *Prefetcher) tell(e event, urgent bool) {
	if p.opts.Mode == Off {
		return
	}
	select {
	case p.events <- e:
	default:
	}
	if urgent {
		p.wake()
	}
}

func (p *Prefetcher) wake() {
	select {
	case p.urgent <- struct{}{}:
	default:
	}
}

// post queues a call and wakes the engine. If the queue is full it waits, until ctx ends.
func (p *Prefetcher) post(ctx context.Context, call func(*engine)) {
	select {
	case p.events <- event{call: call}:
		p.wake()
	case <-ctx.Done():
	case <-p.ctx.Done():
	}
}

// ask returns the engine's answer to a question, once it has heard all earlier events.
func ask[T any](ctx context.Context, p *Prefetcher, question func(*engine) T) (answer T, ok bool) {
	answers := make(chan T, 1)
	p.post(ctx, func(e *engine) { answers <- question(e) })
	select {
	case answer = <-answers:
		return answer, true
	case <-ctx.Done():
	case <-p.ctx.Done():
	}
	return answer, false
}

// run is the engine's goroutine. Between jobs it has no timer, so an idle mount does nothing.
func (p *Prefetcher) run() {
	m := &mount{Prefetcher: p}
	limit := p.opts.Budget.History
	if flash := p.opts.Budget.FlashSize; flash > 0 { // it must not crowd a small cache
		limit = min(limit, flash/64)
	}
	h := newHistory(int(limit), p.tree.Hint(historyName))
	e := newEngine(m, p.opts.Mode, p.cache.BlockSize(), p.opts.Budget, &p.listings, h)
	if p.opts.Replay != nil && p.opts.Mode != Off {
		e.replay = &replay{read: m.readSteps, finished: m.announceReplayed, files: map[string]*replayFile{}}
		e.advanceReplay()
	}
	var saving sync.WaitGroup
	save := func() {
		if h.changed {
			record := h.encode()
			saving.Wait()
			saving.Go(func() { p.tree.SaveHint(historyName, record) })
		}
	}
	defer saving.Wait()
	defer save()
	defer e.endJob()

	var tick, retry <-chan time.Time
	for ticks := 0; ; {
		select {
		case first := <-p.events:
			first.deliver(e)
			for range len(p.events) {
				(<-p.events).deliver(e)
			}
			if tick == nil {
				tick = p.opts.Clock.After(tickEvery)
			}
		case <-retry:
		case <-tick:
			tick = nil
			ticks++
			if e.tick() {
				tick = p.opts.Clock.After(tickEvery)
			}
			if tick == nil || ticks%saveTicks == 0 {
				save()
			}
		case <-p.ctx.Done():
			return
		}
		retry = nil
		if e.resume() {
			retry = p.opts.Clock.After(retryAfter)
		}
		m.flush()
		select {
		case <-p.urgent:
		case <-p.opts.Clock.After(gatherFor):
		}
	}
}

func (ev event) deliver(e *engine) {
	switch {
	case ev.call != nil:
		ev.call(e)
	case ev.read.length() > 0:
		e.began(ev.file.path, ev.file.entry, ev.read, ev.outcome.Wait)
	default:
		e.ended(ev.file.path, ev.outcome)
	}
}
