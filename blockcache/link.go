package blockcache

import (
	"sync"
	"time"

	"github.com/emberfs/emberfs/backing"
)

const (
	// A link is full only while its speed times the time of a request is under way.
	// That time is taken to be minCover, which a cloud store needs for the largest, or on a far link a few latencies.
	minCover         = 120 * time.Millisecond
	latenciesCovered = 3
)

// link measures the source, to size the in-flight buffers and to tell the prefetcher what a fetch would cost.
type link struct {
	mu       sync.Mutex
	latency  time.Duration // the mean, until a reply's first byte
	peak     float64       // bytes a second of all requests together, lately
	requests int64         // that have succeeded
	bytes    int64         // of those
	busy     time.Duration // their summed times
}

func (l *link) noteFetch(bytes int64, took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.requests, l.bytes, l.busy = l.requests+1, l.bytes+bytes, l.busy+took
}

// cover is for how long the in-flight buffers should be able to take what the
// link delivers.
func (l *link) cover() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return max(minCover, latenciesCovered*l.latency)
}

func (l *link) noteSpeed(health backing.Health, speed float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.latency = health.Latency / time.Duration(max(health.Answers, 1))
	l.peak = max(speed, l.peak*(1-1.0/256)) // it halves in about 20 seconds
}

// estimate returns a lower bound on the link's speed: the best that all requests
// have reached together, or what one reaches once its first byte has come.
func (l *link) estimate() (latency time.Duration, speed float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A small body comes in one burst, and would seem infinitely fast.
	transfer := max(l.busy-time.Duration(l.requests)*l.latency, l.busy/16, 1)
	return l.latency, max(l.peak, float64(l.bytes)/transfer.Seconds())
}
