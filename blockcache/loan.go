package blockcache

import "github.com/emberfs/emberfs/backing"

const (
	// coveredDelay is the bytes on their way that staging's own budget has room for.
	coveredDelay = 16 << 20
	maxLoan      = 1 << 30
)

// A loan is memory that the RAM tier gives up to staging while a fast, distant
// source is being read. A link is full only if its speed times its latency is
// on the way at all times. The loan is twice that as now measured, so it grows
// until the link, and not the memory, sets the speed.
type loan struct {
	cache         *Cache
	last          backing.Health
	wanted, taken int64
}

// adjust is called every tidyEvery.
func (l *loan) adjust() {
	c := l.cache
	if c.opts.RAMSize == 0 {
		return
	}
	now := c.opts.Source.Health()
	latency := (now.Latency - l.last.Latency).Seconds() / float64(max(now.Answers-l.last.Answers, 1))
	onTheWay := int64(float64(now.Bytes-l.last.Bytes) / tidyEvery.Seconds() * latency)
	l.last = now
	l.wanted = max(min(2*(onTheWay-coveredDelay), c.opts.RAMSize/2, maxLoan), l.wanted*7/8)

	if l.wanted > l.taken { // the tier makes room before staging may take it
		c.ram.resize(c.opts.RAMSize - l.wanted)
	}
	if taken := c.staging.borrow(l.wanted); taken != l.taken {
		l.taken = taken
		c.ram.resize(max(c.opts.RAMSize-taken, 0))
	}
}
