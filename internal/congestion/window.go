package congestion

import (
	"math"
	"time"
)

// minTarget is the queueing delay that background work may cause. It is that of LEDBAT++.
const minTarget = 60 * time.Millisecond

// targetFor returns the queueing delay to aim at. On a far link a reader
// notices it less, and too small a target would make the window swing.
func targetFor(idle time.Duration) time.Duration { return max(minTarget, idle/2) }

// A window is the bytes that may be in flight before background work has to
// wait. It is unbounded until the first sign of congestion.
type window struct {
	bytes    float64
	halvedAt time.Time
}

func newWindow() window { return window{bytes: math.Inf(1)} }

// grow is called for a reply of so many bytes that came with less than the target's
// delay. With no delay the window doubles in a round trip. Near the target it hardly moves.
func (w *window) grow(bytes int64, queueing, idle time.Duration) {
	room := 1 - float64(queueing)/float64(targetFor(idle))
	w.bytes += float64(bytes) * room * room
}

// shrink is called for one that came with more. In a round trip it takes off the
// share of the latency that is in excess. InUse is how much of the window the link can have held.
func (w *window) shrink(bytes int64, queueing, idle time.Duration, inUse float64) {
	excess := float64(queueing-targetFor(idle)) / float64(idle+queueing)
	w.bytes = min(w.bytes, inUse)
	w.bytes = max(w.bytes-float64(bytes)*excess, w.bytes/2, overhead)
}

// halve is called for a request that was throttled or timed out. Those that
// were sent before the last halving tell nothing new, and are ignored.
func (w *window) halve(now, sent time.Time, inUse float64) {
	if sent.After(w.halvedAt) {
		w.bytes, w.halvedAt = max(min(w.bytes, inUse)/2, overhead), now
	}
}
