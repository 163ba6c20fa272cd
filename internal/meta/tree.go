// Package meta caches what a source says about names: listings, page by page,
// and single lookups. Pages are bounded in memory and kept on flash. They are
// trusted for the TTL, across restarts, and for longer only while the source is
// unavailable.
package meta

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/lru"
	"github.com/emberfs/emberfs/policy"
)

const (
	pageMemory   = 12 << 20
	folderMemory = 10 << 20
)

// Options configure a Tree, which closes none of the parts that it is given.
type Options struct {
	Source backing.Source
	Flash  *flash.Store // nil for none
	TTL    time.Duration
	Log    *slog.Logger
}

// A Tree is safe for concurrent use. Its paths are as in package backing.
// Cancelling a call's context ends the wait, but not the request to the source.
type Tree struct {
	opts    Options
	traits  backing.Traits
	pages   *lru.Map[policy.Key, *Page]
	folders *lru.Map[policy.Key, *folder]
	flights singleflight.Group
	asked   sync.Map    // the keys of the flights
	stale   atomic.Bool // expired pages are being served

	ctx    context.Context // of all requests
	cancel context.CancelFunc

	mu        sync.RWMutex
	forgotten map[string]time.Time // folders under which older pages have expired early; guarded by mu
}

// New returns a Tree.
func New(o Options) *Tree {
	t := &Tree{
		opts: o, traits: o.Source.Traits(), forgotten: map[string]time.Time{},
		pages: lru.New[policy.Key, *Page](pageMemory), folders: lru.New[policy.Key, *folder](folderMemory),
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	// Without these, nothing that is cached could be reached in an outage.
	o.Flash.Pin(t.anchorKey(), t.statKey(""), t.pageKey("", ""))
	go t.keepSaved()
	return t
}

// Close ends the requests, and saves the pages that only memory has.
func (t *Tree) Close() {
	t.cancel()
	t.saveAgain(math.MaxInt64)
}

// Join returns the path of a name in a folder.
func Join(folder, name string) string {
	if folder == "" {
		return name
	}
	return folder + "/" + name
}

// Split is the inverse of Join.
func Split(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func (t *Tree) pageKey(folder, cursor string) policy.Key {
	return digest.Of("page", t.traits.ID, folder, cursor)
}

// previousKey is of the first page of a folder's last complete listing, once a newer has begun.
func (t *Tree) previousKey(folder string) policy.Key {
	return digest.Of("previous", t.traits.ID, folder)
}

func (t *Tree) anchorKey() policy.Key { return digest.Of("anchor", t.traits.ID) }

func (t *Tree) statKey(path string) policy.Key { return digest.Of("stat", t.traits.ID, path) }

// Check verifies the source before mounting. An unavailable source passes if
// this cache has seen it before, so that what is cached can be read.
func (t *Tree) Check(ctx context.Context) error {
	key, anchor := t.anchorKey(), ""
	earlier := t.cached(key)
	if earlier != nil {
		anchor = earlier.next
	}
	_, err := t.fetch(ctx, request{key: key, haveStale: earlier != nil, ask: func(ctx context.Context) (backing.Page, error) {
		found, err := t.opts.Source.Check(ctx, anchor)
		return backing.Page{Next: found}, err
	}})
	if earlier != nil && t.excuses(err) {
		return nil
	}
	return err
}

// excuses reports whether an error allows an expired page to be served, and says so in the log.
func (t *Tree) excuses(err error) bool {
	if !errors.Is(err, backing.ErrUnavailable) {
		return false
	}
	if !t.stale.Swap(true) && !t.opts.Source.Health().Down { // a source that is down has said so itself
		t.opts.Log.Warn("the source is not answering; cached files and listings are served, and may be stale")
	}
	return true
}

// left is how much longer a page about a folder may be trusted, or negative.
func (t *Tree) left(folder string, p *Page) time.Duration {
	age := time.Since(p.fetched)
	if age < 0 || t.isForgotten(folder, p.fetched) { // the clock may have been set back
		return -1
	}
	return t.opts.TTL - age
}

// Left is how long the kernel may keep what a page about a folder says.
func (t *Tree) Left(folder string, p *Page) time.Duration {
	left := t.left(folder, p)
	if left <= 0 && t.stale.Load() {
		return min(t.opts.TTL, time.Second)
	}
	return max(left, 0)
}

// Forget drops what is known of a path. The listing of its folder only expires,
// since in an outage the other names on it are still wanted.
func (t *Tree) Forget(path string) {
	t.discard(t.statKey(path))
	t.discard(t.pageKey(path, "")) // later pages count only behind their own first page
	t.discard(t.previousKey(path))
	folder, name := Split(path)
	for _, p := range []*Page{t.listed(folder, name).page, t.cached(t.pageKey(folder, ""))} {
		if p != nil && p.fetched.Unix() != 0 {
			expired := *p
			expired.fetched = time.Unix(0, 0)
			t.put(&expired)
		}
	}
}

// Expire ends the TTL of everything under a folder, names known to be missing too.
func (t *Tree) Expire(folder string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for other, at := range t.forgotten {
		if time.Since(at) > t.opts.TTL {
			delete(t.forgotten, other)
		}
	}
	t.forgotten[folder] = time.Now()
}

func (t *Tree) isForgotten(folder string, fetched time.Time) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for ; len(t.forgotten) > 0; folder, _ = Split(folder) {
		if fetched.Before(t.forgotten[folder]) {
			return true
		}
		if folder == "" {
			break
		}
	}
	return false
}
