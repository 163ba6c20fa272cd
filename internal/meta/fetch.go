package meta

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

const (
	// StaleAfter is how long the source must be silent before an expired page stands in for it.
	StaleAfter = 4 * time.Second
	// shortTTL is a TTL that would not outlast a restart.
	shortTTL = 2 * time.Second
)

// A request is a question for the source, whose answer becomes the page with this key.
type request struct {
	key       policy.Key
	chain     int64 // 0 unless it continues a listing
	haveStale bool  // the caller can fall back on an expired page
	ask       func(context.Context) (backing.Page, error)
}

// fetch shares one request among all who want the same page.
func (t *Tree) fetch(ctx context.Context, r request) (*Page, error) {
	oldest := time.Now().Add(-t.opts.TTL)
	p, err := t.join(ctx, r)
	if err == nil && p.fetched.Before(oldest) {
		// That request had been sent too long before this call to answer it.
		return t.join(ctx, r)
	}
	return p, err
}

func (t *Tree) join(ctx context.Context, r request) (*Page, error) {
	result := t.flights.DoChan(fmt.Sprint(r.key, r.chain), func() (any, error) {
		t.asked.Store(r.key, struct{}{})
		defer t.asked.Delete(r.key)
		sent := time.Now()
		answer, err := r.ask(t.ctx)
		if err != nil {
			return nil, err
		}
		p := newPage(r.key, sent, cmp.Or(r.chain, sent.UnixNano()), answer)
		t.keep(p)
		return p, nil
	})
	var check <-chan time.Time
	for start := time.Now(); ; {
		if r.haveStale {
			if t.opts.Source.Health().Silence >= StaleAfter && (t.stale.Load() || time.Since(start) > time.Second) {
				return nil, backing.ErrUnavailable // the request goes on
			}
			check = time.After(100 * time.Millisecond)
		}
		select {
		case done := <-result:
			if done.Err != nil {
				return nil, done.Err
			}
			return done.Val.(*Page), nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-check:
		}
	}
}

// keep caches a page that has just been fetched.
func (t *Tree) keep(p *Page) {
	if t.stale.Load() && t.opts.Source.Health().Silence == 0 {
		t.stale.Store(false)
	}
	old := t.pages.Get(p.key)
	t.pages.Set(p.key, p, p.memory())
	if _, saved := t.opts.Flash.Size(p.key); saved && t.opts.TTL < shortTTL &&
		old != nil && old.entries == p.entries && old.next == p.next {
		return // a new date alone is not worth wearing the disk for
	}
	t.save(p)
}

func (t *Tree) put(p *Page) {
	t.pages.Set(p.key, p, p.memory())
	t.save(p)
}

func (t *Tree) save(p *Page) {
	if t.opts.Flash != nil && t.opts.Flash.Put(p.key, p.encode()...) {
		t.opts.Flash.Hit(p.key) // it is small, and no block can be reached without it
	}
}

// keepSaved puts back the pages that flash evicts while they are in use in
// memory, so that a crash does not lose them. It adds at most a quarter to what
// flash is given anyway, or in a small cache they would evict each other for ever.
func (t *Tree) keepSaved() {
	tick := time.NewTicker(3 * time.Second)
	defer tick.Stop()
	for before := int64(0); ; before = t.opts.Flash.Stats().InsertedBytes {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
			t.saveAgain((t.opts.Flash.Stats().InsertedBytes - before) / 4)
		}
	}
}

func (t *Tree) saveAgain(bytes int64) {
	if bytes == 0 {
		return
	}
	for _, p := range slices.Backward(t.pages.Values()) {
		if _, saved := t.opts.Flash.Size(p.key); saved {
			continue
		}
		if bytes -= int64(len(p.entries)); bytes < 0 {
			return
		}
		t.save(p)
	}
}

// cached returns a page of any age from memory or flash, or nil.
func (t *Tree) cached(key policy.Key) *Page {
	if p := t.pages.Get(key); p != nil {
		return p
	}
	size, ok := t.opts.Flash.Size(key)
	if !ok || size > MaxStored {
		return nil
	}
	stored, err := t.opts.Flash.Read(key, 0, size, disk.Buffer(size))
	if err != nil {
		return nil
	}
	p := decodePage(key, stored)
	if p == nil {
		t.opts.Flash.Damaged(key)
		return nil
	}
	t.opts.Flash.Hit(key)
	return t.pages.Add(key, p, p.memory()) // unless a fetch has overtaken this read
}

func (t *Tree) discard(key policy.Key) {
	t.opts.Flash.Remove(key)
	t.pages.Delete(key)
}
