package s3

import (
	"cmp"
	"math/bits"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// An etagBook remembers how a version's bytes were lately served. Their ETag is
// the version itself, except on a store whose listings and objects disagree. Knowing
// it keeps a listing that merely lags behind a change from passing for such a store.
// Their version ID lets a read go on when the object has been replaced.
type etagBook struct {
	limit int // of each generation

	mu                sync.Mutex // guards the fields below
	current, previous map[uint64]served
}

type served struct {
	etag      string
	versionID string // "" if the bucket keeps no versions
	byID      bool   // it had to be asked for by that
}

func bookKey(key, version string) uint64 {
	return xxhash.Sum64String(key) ^ bits.RotateLeft64(xxhash.Sum64String(version), 1)
}

// get returns the version itself for the ETag, and false, if nothing is known.
func (b *etagBook) get(key, version string) (as served, known bool) {
	k := bookKey(key, version)
	b.mu.Lock()
	defer b.mu.Unlock()
	if as, known = b.current[k]; !known {
		as, known = b.previous[k]
	}
	as.etag = cmp.Or(as.etag, version)
	return as, known
}

func (b *etagBook) put(key, version string, as served) {
	if as.etag == version {
		as.etag = "" // which holds no memory
	}
	k := bookKey(key, version)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.current == nil || len(b.current) >= b.limit {
		b.current, b.previous = map[uint64]served{}, b.current
	}
	b.current[k] = served{strings.Clone(as.etag), strings.Clone(as.versionID), as.byID}
}
