package blockcache

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"sync"

	"github.com/emberfs/emberfs/policy"
)

// A tracer writes a line for each use of a block, for the simulator: its key,
// which gives away no name, and its stored size. A nil tracer writes nothing.
type tracer struct {
	log    *slog.Logger
	mu     sync.Mutex
	out    *bufio.Writer
	failed bool
}

func newTracer(w io.Writer, log *slog.Logger) *tracer {
	if w == nil {
		return nil
	}
	return &tracer{log: log, out: bufio.NewWriterSize(w, 64<<10)}
}

func (t *tracer) record(key policy.Key, size int) {
	if t == nil {
		return
	}
	const longestLine = 64
	t.mu.Lock()
	defer t.mu.Unlock()
	// A bufio.Writer remembers an error, and flush reports it.
	if t.out.Available() < longestLine {
		_ = t.out.Flush() // so that a crash leaves whole lines
	}
	_, _ = fmt.Fprintf(t.out, "%016x%016x %d\n", key.Hi, key.Lo, size)
}

func (t *tracer) flush() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.out.Flush(); err != nil && !t.failed {
		t.failed = true
		t.log.Warn("the trace cannot be written, and ends here", "error", err)
	}
}

func (c *Cache) keepTraceFlushed() {
	tick := c.opts.Clock.NewTicker(tidyEvery)
	defer tick.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-tick.Chan():
			c.trace.flush()
		}
	}
}

// traceUse leaves the line to conclude if the block has not been compressed yet.
func (c *Cache) traceUse(p *piece) {
	if c.trace == nil {
		return
	}
	size := p.storedSize
	if l := p.load; l != nil {
		c.inFlight.mu.Lock()
		size = l.encodedSize
		if size == 0 {
			l.untraced++
		}
		c.inFlight.unlock()
	} else if p.content != nil {
		size = p.content.storedSize()
	}
	if size > 0 {
		c.trace.record(p.Key, size)
	}
}
