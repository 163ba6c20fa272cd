package dir

import (
	"fmt"
	"sync"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

const (
	maxStuckPerPath = 32 // so that one hung file cannot take them all
	maxStuckProbes  = 16
)

// A threadPool bounds the threads that a hung file system can hold, since a
// system call cannot be called off.
type threadPool struct {
	mounts string        // what mountsOnPath said when the pool was made
	slots  chan struct{} // holds a token for each thread at work

	mu        sync.Mutex     // guards the fields below
	stuck     map[string]int // by path: threads whose call has given up on them
	probes    int
	lastProbe time.Time
}

func newThreadPool(mounts string, size int) *threadPool {
	return &threadPool{mounts: mounts, slots: make(chan struct{}, size), stuck: map[string]int{}}
}

// offThread runs system calls on a goroutine of their own. It returns before
// they do only when the whole call is over, so no attempt ever overlaps with
// an earlier one that could still write to its buffers.
func offThread[T any](d *Source, c *guard.Call, path string, work func() (T, error)) (T, error) {
	var none T
	pool := d.threads.Load()
	if pool.countStuck(path, 0) >= maxStuckPerPath {
		return none, guard.Transientf("earlier calls on %q are stuck", path)
	}
	select {
	case pool.slots <- struct{}{}:
	case <-c.Guard.Clock.After(c.Guard.Stall):
		return none, guard.Transientf("%d system calls are waiting for the source", cap(pool.slots))
	case <-c.Ctx.Done():
		return none, c.Ctx.Err()
	}
	c.Guard.Requests.Add(1)
	start := c.Guard.Now()
	done := make(chan guard.Outcome[T], 1)
	go func() {
		value, err := work()
		<-pool.slots
		done <- guard.Outcome[T]{Value: value, Err: err}
	}()
	select {
	case o := <-done:
		c.Guard.Answered(start)
		if isOutage(o.Err) {
			return none, guard.Transientf("%q: %s", path, o.Err.Error())
		}
		return o.Value, o.Err
	case <-c.Ctx.Done():
		pool.countStuck(path, 1)
		go func() {
			<-done
			pool.countStuck(path, -1)
		}()
		return none, fmt.Errorf("%w: %w", contract.ErrStuck, c.Ctx.Err())
	}
}

func (p *threadPool) countStuck(path string, change int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.stuck[path] + change
	if n == 0 {
		delete(p.stuck, path)
	} else {
		p.stuck[path] = n
	}
	return n
}

// lend starts work on another thread, unless half of the pool is busy: that is left to other calls.
func (p *threadPool) lend(work func()) bool {
	if len(p.slots) >= cap(p.slots)/2 {
		return false
	}
	select {
	case p.slots <- struct{}{}:
		go func() {
			work()
			<-p.slots
		}()
		return true
	default:
		return false
	}
}

// spread runs work here and on up to helpers more threads, within a sixth of the pool.
func (p *threadPool) spread(helpers int, work func()) {
	var group sync.WaitGroup
	for range min(helpers, cap(p.slots)/6) {
		group.Add(1)
		if !p.lend(func() { work(); group.Done() }) {
			group.Done()
			break
		}
	}
	work()
	group.Wait()
}

// startProbe waits twice as long for each probe that is stuck. Those return by
// themselves when the mount recovers, so more of them seldom help.
func (p *threadPool) startProbe(beat time.Duration, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.probes >= maxStuckProbes || p.probes > 0 && now.Sub(p.lastProbe) < beat<<p.probes/4 {
		return false
	}
	p.probes++
	p.lastProbe = now
	return true
}

func (p *threadPool) endProbe() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.probes--
}

// closeLater closes a descriptor in the background: that is a round trip too, and can hang.
func (d *Source) closeLater(fd int) {
	pool := d.threads.Load()
	go func() {
		pool.slots <- struct{}{}
		closeFD(fd)
		<-pool.slots
	}()
}
