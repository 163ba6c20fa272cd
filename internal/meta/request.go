package meta

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
	"github.com/emberfs/emberfs/internal/urgency"
	"github.com/emberfs/emberfs/policy"
)

// StaleAfter is how long the source must be silent before an expired page stands in for it.
const StaleAfter = 4 * time.Second

// A request is a question for the source, shared by all who want its answer. It
// counts as background work until a program comes to wait for it.
type request struct {
	awaited chan struct{}
	urge    sync.Once // closes awaited

	// A listing may have to pass over any number of deleted keys. A lookup can ask
	// for its name alone instead, so that is left to programs that list the folder.
	hasLister      atomic.Bool   // such a program waits for it, or soon will
	hitDeletedKeys chan struct{} // closed when it has met a run of deleted keys
	noteHit        sync.Once     // closes hitDeletedKeys

	done chan struct{} // closed once the rest is set
	page *Page
	err  error
}

// An ask puts a question to the source, and caches the answer under the date sent.
type ask func(ctx context.Context, sent int64) (*Page, error)

// A waiter is a caller that wants a page.
type waiter struct {
	background bool  // no program is held up
	prefetch   bool  // each request that it starts needs MayPrefetch's consent
	haveStale  bool  // it can fall back on an expired page
	lists      bool  // it is a program that lists the folder
	notBefore  int64 // an answer of an earlier date will not do, even if it is fresh
	miss       *miss // set for a program's call
}

// A miss is what Options.Missed is to be told.
type miss struct {
	folder, name string
	reported     bool
}

var (
	background = waiter{background: true} // a refresh or read-ahead
	prefetcher = waiter{background: true, prefetch: true}
)

var errDeclined = errors.New("the prefetch was declined")

// Waited returns the summed time that programs' calls have waited for the source.
func (t *Tree) Waited() time.Duration { return time.Duration(t.waited.Load()) }

func (t *Tree) inFlight(key policy.Key) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.requests[key] != nil
}

func newRequest() *request {
	return &request{awaited: make(chan struct{}), hitDeletedKeys: make(chan struct{}), done: make(chan struct{})}
}

// shouldContinue is the request's answer to a listing that has met a run of deleted keys.
func (r *request) shouldContinue() bool {
	r.noteHit.Do(func() { close(r.hitDeletedKeys) })
	return r.hasLister.Load()
}

func (t *Tree) run(r *request, question ask) {
	select {
	case t.background <- struct{}{}:
		defer func() { <-t.background }()
	case <-r.awaited:
	case <-t.ctx.Done():
	}
	t.writes.makeRoom()
	r.page, r.err = question(urgency.With(t.ctx, r.awaited), t.now())
	if r.err == nil && t.stale.Load() && t.opts.Source.Health().Silence == 0 {
		t.stale.Store(false)
	}
	close(r.done)
}

// share starts a request, unless one with this key is in flight.
func (t *Tree) share(key policy.Key, question ask) *request {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.requests[key]
	if r == nil {
		r = newRequest()
		t.requests[key] = r
		go t.run(r, func(ctx context.Context, sent int64) (*Page, error) {
			defer func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.requests, key)
			}()
			return question(ctx, sent)
		})
	}
	return r
}

// fetch shares a request and waits for it.
func (t *Tree) fetch(ctx context.Context, key policy.Key, w waiter, question ask) (*Page, error) {
	if w.prefetch && !t.inFlight(key) && !t.opts.MayPrefetch() {
		return nil, errDeclined
	}
	earliest := t.earliestUsable(w)
	p, err := t.await(ctx, t.share(key, question), w)
	if err == nil && p.fetched < earliest && !w.prefetch {
		// That request had been sent too long before this call to answer it.
		return t.await(ctx, t.share(key, question), w)
	}
	return p, err
}

// await waits for a request. A waiter with an expired page gives up on a source that is silent.
func (t *Tree) await(ctx context.Context, r *request, w waiter) (*Page, error) {
	if !w.background {
		r.urge.Do(func() { close(r.awaited) })
	}
	sparse := r.hitDeletedKeys
	if w.lists {
		r.hasLister.Store(true)
		sparse = nil
	}
	start := t.opts.Clock.Now()
	if m := w.miss; m != nil {
		defer func() { t.waited.Add(int64(max(t.opts.Clock.Since(start), 0))) }()
		if !m.reported {
			m.reported = true
			t.opts.Missed(m.folder, m.name)
		}
	}
	var check <-chan time.Time
	for {
		if w.haveStale {
			if t.opts.Source.Health().Silence >= StaleAfter && (t.stale.Load() || t.opts.Clock.Since(start) > time.Second) {
				return nil, backing.ErrUnavailable // the request goes on
			}
			check = t.opts.Clock.After(100 * time.Millisecond)
		}
		select {
		case <-r.done:
			return r.page, r.err
		case <-sparse:
			return nil, ranges.ErrSparse
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-check:
		}
	}
}
