package flash

import (
	"errors"
	"log/slog"
	"time"

	"github.com/jonboulle/clockwork"
)

const (
	pauseAfterFailure = time.Second
	// quietSpell is how long the disk must go without a fault before the next one is news.
	quietSpell = 5 * time.Minute
)

var (
	errStalled  = errors.New("the disk is stalled")
	errDamaged  = errors.New("cached data is damaged")
	errDetached = errors.New("the cache directory cannot be used at present")
	errReplaced = errors.New("the cache directory was deleted, or another has taken its place")
)

// health decides when to try a failing disk again, and what to log. The store's lock guards it.
type health struct {
	log       *slog.Logger
	clock     clockwork.Clock
	lastFault time.Time
	failedAt  time.Time // of the last write that failed
	failing   bool      // no write has succeeded since
	stalled   bool      // a wait for room ran out, and nothing has come free since
	announce  bool      // a warning was logged, and its end has not been
}

// warn logs the first of a run of faults.
func (h *health) warn(err error) {
	if h.lastFault.IsZero() || h.clock.Since(h.lastFault) > quietSpell {
		h.announce = true
		// Not on this goroutine: the log may be a file on the very disk that has stalled.
		go h.log.Warn("trouble with the flash cache; what it cannot serve is read from the source", "error", err)
	}
	h.lastFault = h.clock.Now()
}

func (h *health) pausing() bool { return h.failing && h.clock.Since(h.failedAt) < pauseAfterFailure }

func (h *health) wrote() {
	if h.failing && h.announce {
		h.announce = false
		go h.log.Info("the flash cache is being written again")
	}
	h.failing = false
}

// trouble counts and reports a fault, for a caller that does not hold the lock.
func (s *Store) trouble(err error) {
	s.lock()
	defer s.unlock()
	s.counts.Errors++
	s.health.warn(err)
}

// writeFailed counts and reports a fault that pauses writing. The caller holds the lock.
func (s *Store) writeFailed(err error) {
	s.counts.Errors++
	s.health.failing, s.health.failedAt = true, s.opts.Clock.Now()
	s.health.warn(err)
	s.madeProgress()
}

// writable reports whether the disk is taking entries. The caller holds the lock, or a stripe.
func (s *Store) writable() bool { return s.attached && !s.health.failing && !s.health.stalled }
