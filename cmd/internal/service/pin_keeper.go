package service

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/flash"
)

// The keeper looks for work every pinTick, and rests for restFactor times as long as it has walked cached listings.
const pinTick, restFactor = time.Second, 10

// keepPins starts the keeper, and returns what stops it.
func (s *Service) keepPins() (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	var keeper sync.WaitGroup
	if s.flash != nil {
		keeper.Go(func() { (&pinKeeper{Service: s, faults: -1}).run(ctx) })
	}
	return func() error {
		cancel()
		keeper.Wait()
		return nil
	}
}

type pinKeeper struct {
	*Service
	faults int64         // flash's errors when it last made sure that nothing was lost; -1 for never
	used   int64         // of the room for pins, after the last turn
	walked time.Duration // in this turn
}

func (k *pinKeeper) run(ctx context.Context) {
	for rest := time.Duration(0); ; rest = max(pinTick, restFactor*k.walked) {
		select {
		case <-ctx.Done():
			return
		case <-k.opts.clock.After(rest):
			k.turn(ctx)
		}
	}
}

func (k *pinKeeper) turn(ctx context.Context) {
	k.walked = 0
	faults := k.flash.Stats().Errors
	if _, loaded := k.flash.PinList(); !loaded {
		k.faults = -1
		return
	}
	lost := faults != k.faults // any fault may have cost pinned entries, or brought another directory
	if lost {
		k.faults = faults
		k.tree.Reload()
		k.pins.reviewDue.Store(true)
		k.timed(func() { k.learnReach(ctx) })
	}
	used, _ := k.flash.PinSpace()
	if due, stale := k.pins.due(k.opts.clock.Now(), lost, used < k.used); len(due) > 0 {
		k.catchUp(ctx, due, stale)
	}
	k.used, _ = k.flash.PinSpace()
	if k.pins.reviewDue.Swap(false) {
		// A failure needs no retry here: the catch-up of the pin that cannot be listed is retried, and asks for another.
		k.timed(func() { _ = k.review(ctx) })
	}
}

func (k *pinKeeper) timed(walk func()) {
	start := k.opts.clock.Now()
	walk()
	k.walked += k.opts.clock.Since(start)
}

// due returns the pins that need a catch-up now, and those of them that need a refresh.
func (p *pins) due(now time.Time, lost, roomFreed bool) (due, stale []*pin) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pin := range p.byPath {
		if pin.retry.isOver(now) {
			pin.need = needsRefresh
		} else if lost || roomFreed && pin.outgrown {
			pin.need = max(pin.need, needsFill)
		}
		if p.needOf(pin) == needsNothing || pin.busy > 0 || now.Before(p.pause.until) {
			continue
		}
		due = append(due, pin)
		if pin.need == needsRefresh {
			stale = append(stale, pin)
		}
	}
	slices.SortFunc(due, func(a, b *pin) int { return strings.Compare(a.path, b.path) })
	return due, stale
}

// catchUp logs a failure unless its pins were known to be in that trouble.
func (k *pinKeeper) catchUp(ctx context.Context, due, stale []*pin) {
	k.pins.mu.Lock()
	wasOutgrown := slices.ContainsFunc(due, func(p *pin) bool { return p.outgrown })
	wasFailing := k.pins.pause.interval > 0 || slices.ContainsFunc(due, func(p *pin) bool { return p.retry.interval > 0 })
	k.pins.mu.Unlock()

	var leftOut int64
	var failure error
	c := k.newCatchUp(ctx, func(p Progress) {
		if errors.Is(p.Err, flash.ErrPinsFull) {
			leftOut++
		} else if p.Err != nil && !isDeadEnd(p.Err) && !errors.Is(p.Err, errUnpinned) {
			failure = below("", p.Path, p.Err)
		}
	})
	defer c.stop(nil)
	c.mayOrphanKeys, c.window = true, 1
	for _, p := range due {
		c.take(p)
	}
	c.refresh(k.tree.Current(), stale)
	k.timed(func() {
		for i, r := range c.measure(due) {
			k.pins.setReach(due[i], r, false)
		}
	})
	_ = c.fill() // each failure has been seen, by us or by the store

	if _, room := k.flash.PinSpace(); leftOut > 0 && !wasOutgrown {
		k.opts.Log.Warn("the pinned paths do not fit in flash, and some files are not kept; unpin something, or raise --flash-size",
			"paths", leftOut, "room", units.FormatBytes(room))
	}
	if failure != nil && !wasFailing {
		k.opts.Log.Warn("some pinned files could not be fetched, and will be tried again", "error", failure)
	}
}
