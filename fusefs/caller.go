package fusefs

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/jonboulle/clockwork"
)

const watchEvery = 50 * time.Millisecond

// A caller is the context of one request. The kernel interrupts a request once,
// for any signal, but programs do not expect EINTR from files. So after an
// interrupt the caller is watched, and the context ends only if it is dying.
//
// Most requests never wait, so the watch starts with the first call of Done.
type caller struct {
	context.Context // replaced by the first call of Done

	interrupt  chan struct{} // the worker's
	thread     uint32
	clock      clockwork.Clock
	background *read // if set, its wait also ends when it blocks others
	start      sync.Once
	cancel     context.CancelFunc
}

func (w *worker) caller() caller {
	return caller{Context: context.Background(), interrupt: w.interrupt, clock: w.fs.Clock, thread: as[fuse.InHeader](w).Pid}
}

func (c *caller) Done() <-chan struct{} {
	c.start.Do(func() {
		c.Context, c.cancel = context.WithCancel(context.Background())
		go c.watch()
	})
	return c.Context.Done()
}

func (c *caller) finish() {
	if c.cancel != nil {
		c.cancel()
	}
}

func (c *caller) watch() {
	start, tick := c.clock.Now(), c.clock.NewTicker(watchEvery)
	defer tick.Stop()
	for interrupt := c.interrupt; ; {
		select {
		case <-c.Context.Done():
			return
		case <-interrupt:
			if c.Err() != nil { // so it may be meant for the worker's next request
				select {
				case interrupt <- struct{}{}:
				default:
				}
				return
			}
			interrupt = nil
		case <-tick.Chan():
		}
		if interrupt == nil && isDying(c.thread) || c.background != nil && c.background.blocksOthers(c.clock.Since(start)) {
			c.cancel()
		}
	}
}
