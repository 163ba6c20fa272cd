package flash

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
)

const (
	// stallAfter is how long a read or a Put waits for a disk that does nothing.
	stallAfter = 2 * time.Second
	// patience is the same for a start, a stop or a Sync.
	patience = 10 * time.Second
	// watchEvery is the watchdog's round. It counts rounds and not time, so a
	// process that was frozen does not wake to find all its reads late.
	watchEvery = stallAfter / 4
)

// A Rescuer answers for a read that is stuck in the disk.
type Rescuer interface {
	// Rescue is called at most once for a read, on a goroutine of its own. The
	// read may have returned by then.
	Rescue()
}

// A watchdog knows the reads that are in the disk, and gives up the late ones.
type watchdog struct {
	posts []post
	stuck atomic.Int32 // reads that were given up and have not returned
}

// A post holds some of the reads, so that readers seldom meet.
type post struct {
	mu    sync.Mutex
	reads []watchedRead // a read keeps its position
	_     cpu.CacheLinePad
}

type watchedRead struct {
	active, stuck bool
	rounds        int
	rescuer       Rescuer
}

// guard runs a read of the disk. While one is stuck, others are not even tried.
func (w *watchdog) guard(r Rescuer, read func() error) error {
	if w.stuck.Load() > 0 {
		return errStalled
	}
	p, i := w.begin(r)
	err := read()
	if w.end(p, i) {
		return ErrStuck
	}
	return err
}

func (w *watchdog) begin(r Rescuer) (*post, int) {
	p := &w.posts[rand.IntN(len(w.posts))]
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.reads, func(read watchedRead) bool { return !read.active })
	if i < 0 {
		i, p.reads = len(p.reads), append(p.reads, watchedRead{})
	}
	p.reads[i] = watchedRead{active: true, rescuer: r}
	return p, i
}

// end reports whether the read was given up.
func (w *watchdog) end(p *post, i int) (stuck bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if stuck = p.reads[i].stuck; stuck {
		w.stuck.Add(-1)
	}
	p.reads[i] = watchedRead{}
	return stuck
}

// round gives up the reads that are now late, and returns how many.
func (w *watchdog) round() (late int) {
	for i := range w.posts {
		p := &w.posts[i]
		p.mu.Lock()
		for j := range p.reads {
			read := &p.reads[j]
			if !read.active || read.stuck {
				continue
			}
			if read.rounds++; read.rounds > int(stallAfter/watchEvery) {
				read.stuck = true
				w.stuck.Add(1)
				late++
				if read.rescuer != nil {
					go read.rescuer.Rescue()
				}
			}
		}
		p.mu.Unlock()
	}
	return late
}

// watch is the watchdog's goroutine.
func (s *Store) watch() {
	tick := s.opts.Clock.NewTicker(watchEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.Chan():
			for range s.watchdog.round() {
				s.trouble(errStalled)
			}
		case <-s.stopped:
			return
		}
	}
}

// stepped says that the store's own goroutines have got a bounded piece of work done.
func (s *Store) stepped() { s.steps.Add(1) }

// await waits for done, however long that takes, unless no step is made for so long.
func (s *Store) await(done <-chan struct{}, limit time.Duration) bool {
	tick := s.opts.Clock.NewTicker(watchEvery)
	defer tick.Stop()
	for seen, idle := s.steps.Load(), time.Duration(0); idle < limit; {
		select {
		case <-done:
			return true
		case <-tick.Chan():
			idle += watchEvery
			if steps := s.steps.Load(); steps != seen {
				seen, idle = steps, 0
			}
		}
	}
	return false
}
