package shared

import (
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"
)

const (
	minPause = time.Second      // that a failed node is left alone before the first probe
	maxPause = 30 * time.Second // the pause doubles up to this while a node fails again soon after each recovery

	// A node is too slow to be of use once every exchange of one kind has
	// taken over slowExchange, slowCount times in a row and for slowSpan.
	slowExchange = 250 * time.Millisecond
	slowCount    = 4
	slowSpan     = 2 * time.Second

	trialInterval = time.Second // between the writes tried on a node that refuses them
	warnInterval  = time.Minute // the least time between two warnings of one kind
)

var errSlow = errors.New("replies take over " + slowExchange.String())

// The kinds of exchange are timed apart, since a narrow link slows only those that carry entries.
type exchangeKind int

const (
	headerExchange exchangeKind = iota
	readExchange
	writeExchange
	exchangeKinds
)

// A node is the circuit breaker for one server. health.mu guards all fields but the first two.
type node struct {
	addr string
	gate chan struct{} // holds a token for each exchange by a Load

	down      bool
	probeName string // a key that was on this node when it failed
	probeAt   time.Time
	pause     time.Duration
	upSince   time.Time
	slow      [exchangeKinds]streak

	refusing bool // it is full or read-only
	trialAt  time.Time
}

// A streak is a row of slow exchanges.
type streak struct {
	count int
	since time.Time
}

// An alarm logs the start and the end of one kind of trouble, however many nodes share it.
type alarm struct {
	warning, relief string
	nodes           int // that have the trouble now
	warned          bool
	warnedAt        time.Time
}

// nowhere is the address of the node that stands for all keys that have none.
const nowhere = ""

// health keeps track of which nodes may be used.
type health struct {
	log      *slog.Logger
	password string // kept out of the log, as a server may quote a command in its error

	mu              sync.Mutex
	nodes           map[string]*node // by address
	outage, refusal alarm
}

func newHealth(log *slog.Logger, password string) *health {
	return &health{
		log: log, password: password, nodes: map[string]*node{},
		outage: alarm{
			warning: "shared cache unavailable; reading from the source until it is back",
			relief:  "shared cache is back",
		},
		refusal: alarm{
			warning: "shared cache takes no writes; if it is full, set its maxmemory-policy to allkeys-lru",
			relief:  "shared cache takes writes again",
		},
	}
}

func (h *health) node(addr string) *node {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := h.nodes[addr]
	if n == nil {
		n = &node{addr: addr, gate: make(chan struct{}, loadsPerNode)}
		h.nodes[addr] = n
	}
	return n
}

func (h *health) state(n *node) (up, writable bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !n.down, !n.down && !n.refusing
}

func (h *health) allUp() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.outage.nodes == 0
}

// fail takes n out of use until a probe for the key called name succeeds.
func (h *health) fail(n *node, name string, err error, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !n.down {
		if now.Sub(n.upSince) > maxPause {
			n.pause = 0
		}
		n.pause = min(max(2*n.pause, minPause), maxPause)
		n.down, n.probeName, n.probeAt = true, name, now.Add(n.pause)
		h.outage.nodes++
	}
	h.warn(&h.outage, err, now)
}

// tooSlow records an exchange and reports whether it completes a streak.
func (h *health) tooSlow(n *node, kind exchangeKind, start, end time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := &n.slow[kind]
	if end.Sub(start) <= slowExchange {
		*s = streak{}
		return false
	}
	if s.count++; s.count == 1 {
		s.since = start
	}
	return s.count >= slowCount && end.Sub(s.since) >= slowSpan
}

// due returns the nodes to probe now, each with the key to ask for.
func (h *health) due(now time.Time) map[*node]string {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := map[*node]string{}
	for _, n := range h.nodes {
		if n.down && !now.Before(n.probeAt) {
			due[n], n.probeAt = n.probeName, now.Add(minPause)
		}
	}
	return due
}

func (h *health) restore(n *node, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if n.down {
		n.down, n.upSince, n.slow = false, now, [exchangeKinds]streak{}
		h.relieve(&h.outage)
	}
}

// refused notes that n turned a write down. It is still read from.
func (h *health) refused(n *node, err error, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !n.refusing {
		n.refusing, n.trialAt = true, now.Add(trialInterval)
		h.refusal.nodes++
	}
	h.warn(&h.refusal, err, now)
}

// mayWrite reports whether to send n an entry. A refusing node gets one now
// and then as its probe, for only a real entry shows that one fits.
func (h *health) mayWrite(n *node, now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if n.down || n.refusing && now.Before(n.trialAt) {
		return false
	}
	n.trialAt = now.Add(trialInterval)
	return true
}

func (h *health) accepted(n *node) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if n.refusing {
		n.refusing = false
		h.relieve(&h.refusal)
	}
}

func (h *health) warn(a *alarm, err error, now time.Time) {
	if a.warned || now.Sub(a.warnedAt) < warnInterval {
		return
	}
	a.warned, a.warnedAt = true, now
	cause := err.Error()
	if hasCode(err, "NOAUTH", "WRONGPASS") {
		cause = "wrong or missing credentials; set EMBERFS_SHARED_CACHE_PASSWORD"
	} else if h.password != "" {
		cause = strings.ReplaceAll(cause, h.password, "***")
	}
	h.log.Warn(a.warning, "cause", cause)
}

func (h *health) relieve(a *alarm) {
	if a.nodes--; a.nodes == 0 && a.warned {
		a.warned = false
		h.log.Info(a.relief)
	}
}
