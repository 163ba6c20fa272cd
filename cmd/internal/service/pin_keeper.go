package service

// A pin is on a path, and flash pins keys. The keeper brings the second in line
// with the first: a review walks the pins, marks the keys that they stand for now
// and lets go of the rest, and a fill then fetches what is missing.

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/flash"
)

const (
	// The keeper looks for work every pinTick, and rests for restFactor times as long as a review took.
	pinTick    = time.Second
	restFactor = 10
	// After a failure it tries again, at twice the interval each time.
	firstRetry, lastRetry = 2 * time.Second, 5 * time.Minute
)

type pins struct {
	store  *flash.Store
	source string

	reading sync.Mutex // held while set is brought up to date
	set     atomic.Pointer[pinSet]

	changing, reviewing *semaphore.Weighted // one at a time
	filling             atomic.Int32        // calls of Pin that are fetching; the keeper leaves that to them
	due                 atomic.Bool         // a review is
	sawChange           atomic.Bool         // at the source, since the last one
}

func newPins(store *flash.Store, source string) *pins {
	p := &pins{store: store, source: source, changing: semaphore.NewWeighted(1), reviewing: semaphore.NewWeighted(1)}
	p.read()
	p.wake()
	return p
}

func (p *pins) current() *pinSet { return p.set.Load() }

// read takes the pins from the store. Those of another source are not in force.
func (p *pins) read() *pinSet {
	p.reading.Lock()
	defer p.reading.Unlock()
	var paths []string
	list, _ := p.store.PinList()
	for _, pin := range list {
		if pin.Source == p.source {
			paths = append(paths, pin.Path)
		}
	}
	p.set.Store(newPinSet(paths))
	return p.current()
}

func (p *pins) wake() { p.due.Store(true) }

// changed is the tree's callback.
func (p *pins) changed(path string) {
	if set := p.current(); set.above[path] || set.covers(path) {
		p.sawChange.Store(true)
		p.wake()
	}
}

// keepPins starts the keeper, and returns what stops it.
func (s *Service) keepPins() (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	var keeper sync.WaitGroup
	if s.flash != nil {
		keeper.Go(func() { (&pinKeeper{Service: s}).run(ctx) })
	}
	return func() error {
		cancel()
		keeper.Wait()
		return nil
	}
}

type pinKeeper struct {
	*Service
	pinned   int64         // the use of flash after the last turn; less means that something was lost
	again    time.Time     // when a turn is due unasked; zero for never
	retry    time.Duration // the last interval after a failure
	outgrown bool          // and the log has said so
}

func (k *pinKeeper) run(ctx context.Context) {
	for rest := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-k.opts.clock.After(rest):
		}
		rest = pinTick
		used, _ := k.flash.PinSpace()
		timed := !k.again.IsZero() && !k.opts.clock.Now().Before(k.again)
		if _, loaded := k.flash.PinList(); loaded && k.pins.filling.Load() == 0 && (k.pins.due.Swap(false) || timed || used < k.pinned) {
			rest = max(rest, restFactor*k.turn(ctx))
		}
	}
}

// turn returns how long its review took.
func (k *pinKeeper) turn(ctx context.Context) time.Duration {
	clock, sawChange := k.opts.clock, k.pins.sawChange.Swap(false)
	start := clock.Now()
	missing, failure := k.review(ctx)
	took := clock.Since(start)

	var leftOut int64
	if missing {
		w := k.newWarming(func(p Progress) {
			if errors.Is(p.Err, flash.ErrPinsFull) {
				leftOut++
			} else if p.Err != nil && !errors.Is(p.Err, syscall.ENOENT) {
				failure = below("", p.Path, p.Err)
			}
		}, k.pinStep)
		k.fill(ctx, w, k.pins.current().outermost())
		_ = k.finish(ctx, w, "pinned") // each failure has been seen, by us or by the store
	}
	var room int64
	if k.pinned, room = k.flash.PinSpace(); ctx.Err() != nil {
		return 0
	}
	if leftOut > 0 && !k.outgrown {
		k.opts.Log.Warn("the pinned paths do not fit in flash, and some files are not kept; unpin something, or raise --flash-size",
			"paths", leftOut, "room", units.FormatBytes(room))
	}
	k.outgrown, k.again = leftOut > 0, time.Time{}
	switch {
	case failure != nil:
		if k.retry == 0 {
			k.opts.Log.Warn("some pinned files could not be fetched, and will be tried again", "error", failure)
		}
		k.retry = min(max(2*k.retry, firstRetry), lastRetry)
		k.again = clock.Now().Add(k.retry)
	case sawChange: // perhaps in one name alone, which its folder's listing shows only once that has expired
		k.retry, k.again = 0, clock.Now().Add(k.opts.MetadataTTL)
	default:
		k.retry = 0
	}
	return took
}
