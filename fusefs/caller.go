package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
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

// waitsForPage is false of a thread that cannot be seen.
func waitsForPage(thread uint32) bool {
	sleepsIn, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", thread))
	return strings.HasPrefix(string(sleepsIn), "folio_wait_bit") || strings.HasPrefix(string(sleepsIn), "wait_on_page_bit")
}

// isDying is false of a thread that cannot be seen, as in another PID
// namespace; its wait ends with the timeout.
func isDying(thread uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return err == nil && hasFatalSignal(string(status))
}

// hasFatalSignal reports whether a thread's status shows a pending signal that will end it.
func hasFatalSignal(status string) bool {
	var pending, spared uint64
	for _, harmless := range []syscall.Signal{
		syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGSTOP, syscall.SIGTSTP,
		syscall.SIGTTIN, syscall.SIGTTOU, syscall.SIGURG, syscall.SIGWINCH,
	} {
		spared |= 1 << (harmless - 1)
	}
	for line := range strings.Lines(status) {
		field, value, _ := strings.Cut(line, ":")
		mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64) // other fields are not masks
		switch field {
		case "SigPnd", "ShdPnd":
			pending |= mask
		case "SigBlk", "SigIgn", "SigCgt":
			spared |= mask
		}
	}
	return pending&^spared != 0
}
