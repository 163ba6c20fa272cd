package dir

import (
	"slices"
	"sync"
	"time"

	"github.com/jonboulle/clockwork"
)

const handleLife = 2 * time.Second // when idle; until then the source cannot be unmounted

// A handle is a descriptor that is kept between calls, to save the round trips of opening it.
type handle struct {
	key    handleKey
	fd     int
	volume *volume     // of a file
	names  *nameReader // of a folder

	// Guarded by the cache's mu.
	users  int
	cached bool
	used   time.Time
}

// A file's handle serves only the version that it was opened for, since a
// network file system drops its cached pages when a file is opened.
type handleKey struct {
	path, version string // of a file
	cursor        string // of a folder, with its path
}

// A handleCache closes a handle once it is neither cached nor in use.
type handleCache struct {
	limit   int
	clock   clockwork.Clock
	dispose func(fd int) // must not block

	mu      sync.Mutex // guards the fields below
	handles []*handle  // least recently used first
	sweeper clockwork.Timer
	closed  bool
}

// acquire returns a handle for the caller to release, or nil. A folder's
// leaves the cache, because reading it moves its position.
func (hc *handleCache) acquire(key handleKey) *handle {
	hc.mu.Lock()
	defer hc.mu.Unlock()
	h := hc.find(key)
	if h == nil {
		return nil
	}
	h.users++
	if h.names != nil {
		hc.evict(h)
	}
	return h
}

// release ends one use of a handle. A new handle starts with one user.
func (hc *handleCache) release(h *handle, keep bool) {
	hc.mu.Lock()
	defer hc.mu.Unlock()
	hc.evict(h)
	if twin := hc.find(h.key); twin != nil {
		hc.evict(twin)
	}
	if h.users--; !keep || hc.closed {
		if h.users == 0 {
			hc.dispose(h.fd)
		}
		return
	}
	h.cached, h.used = true, hc.clock.Now()
	if hc.handles = append(hc.handles, h); len(hc.handles) > hc.limit {
		hc.evict(hc.handles[0])
	}
	if hc.sweeper == nil {
		hc.sweeper = hc.clock.AfterFunc(handleLife, hc.sweep)
	}
}

// find returns the cached handle for a key, or nil. The caller holds mu.
func (hc *handleCache) find(key handleKey) *handle {
	for _, h := range hc.handles {
		if h.key == key {
			return h
		}
	}
	return nil
}

// evict takes a handle out of the cache. The caller holds mu.
func (hc *handleCache) evict(h *handle) {
	if !h.cached {
		return
	}
	h.cached = false
	hc.handles = slices.DeleteFunc(hc.handles, func(other *handle) bool { return other == h })
	if h.users == 0 {
		hc.dispose(h.fd)
	}
}

func (hc *handleCache) sweep() {
	hc.mu.Lock()
	defer hc.mu.Unlock()
	for len(hc.handles) > 0 {
		if left := handleLife - hc.clock.Since(hc.handles[0].used); left > 0 {
			hc.sweeper.Reset(left)
			return
		}
		hc.evict(hc.handles[0])
	}
	hc.sweeper = nil
}

func (hc *handleCache) clear() {
	hc.mu.Lock()
	defer hc.mu.Unlock()
	for len(hc.handles) > 0 {
		hc.evict(hc.handles[0])
	}
}

func (hc *handleCache) close() {
	hc.mu.Lock()
	hc.closed = true
	hc.mu.Unlock()
	hc.clear()
}
