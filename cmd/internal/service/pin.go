package service

// A pin is on a path, and flash pins keys. A catch-up (pin_fill.go) pins the keys
// that some pins stand for now, and fetches what is missing. A review (pin_keys.go)
// lets go of the keys that no pin stands for any more. The keeper (pin_keeper.go)
// does both in the background, when the tree has seen a change within a pin's
// reach (pin_set.go). Only a review walks all the pins, and by their cached listings.

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/meta"
)

// Pins returns the pinned paths, sorted.
func (s *Service) Pins() []string {
	paths, _ := s.pins.stored()
	slices.Sort(paths)
	return paths
}

// Pin is Warm for the paths as the source has them now, and keeps them on flash
// until Unpin. It pins none of them if they do not all fit. Once they are pinned,
// the mount goes on fetching them even if this call fails or is cancelled.
func (s *Service) Pin(ctx context.Context, paths []string, progress func(Progress)) error {
	if s.flash == nil {
		return errors.New("this mount has no flash tier to pin in: mount it with a --flash-size above 0")
	}
	var named []*pin
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		named = append(named, &pin{path: path})
	}
	c := s.newCatchUp(ctx, progress)
	defer c.stop(nil)
	if s.mount != nil {
		c.onVersionPinned = s.mount.Refresh // or the kernel would go on with the version before
	}
	named = c.refresh(s.tree.Renewed(), named)
	if health := s.opts.Source.Health(); len(named) > 0 && (health.Down || health.Silence >= meta.StaleAfter) {
		c.add(Progress{Path: named[0].path, Warning: "the source is not answering, so what is pinned may be out of date"})
	}
	reaches := c.measure(named)
	if err := s.pins.exclusively(ctx, func() error { return c.admit(named, reaches) }); err != nil {
		c.handBack(err)
		return err
	}
	return c.fill()
}

// admit takes on the pins, and adds to the list those that are new. The caller holds changing.
func (c *catchUp) admit(named []*pin, reaches []reach) (err error) {
	var added []*pin
	var more int64
	for _, p := range named {
		if c.pins.find(p.path) == nil {
			added, more = append(added, p), more+p.missing.Load()
		}
	}
	taken, room := c.flash.PinSpace()
	for _, p := range c.pins.all() {
		taken += p.missing.Load()
	}
	if more > 0 && taken+more > room {
		size := units.FormatBytes
		elsewhere := ""
		if ids := c.common.unmounted(c.common.running()); len(ids) > 0 {
			elsewhere = fmt.Sprintf(", some of it by %q, which is not mounted", strings.ReplaceAll(ids[0], twinMark, ", "))
		}
		return fmt.Errorf("%s will not fit: a --flash-size of %s has %s for pins, and %s is pinned already%s; pin less, unpin something, or raise --flash-size",
			size(more), size(c.opts.FlashSize), size(room), size(taken), elsewhere)
	}
	if len(added) > 0 {
		var inForce bool
		if inForce, err = c.pins.save(added, nil); !inForce {
			return err
		}
	}
	for i, p := range named {
		listed := c.pins.find(p.path)
		if listed != p {
			listed.missing.Store(p.missing.Load())
			c.mayOrphanKeys = true
		}
		c.pins.setReach(listed, reaches[i], false)
		c.take(listed)
	}
	return err
}

// Unpin releases the pins on the paths, and for a path that has none, those inside
// it. It returns how many that was for each path, or why there were none.
func (s *Service) Unpin(ctx context.Context, paths []string) (released []int, failures []error, err error) {
	released, failures = make([]int, len(paths)), make([]error, len(paths))
	s.learnReach(ctx)
	err = s.pins.exclusively(ctx, func() error {
		var gone []*pin
		names, taken := s.Pins(), map[string]bool{}
		for i, path := range paths {
			found := pinsAt(names, path)
			for _, name := range found {
				if p := s.pins.find(name); p != nil && !taken[name] {
					gone, taken[name] = append(gone, p), true
					released[i]++
				}
			}
			if len(found) == 0 {
				failures[i] = s.whyNoPin(path)
			}
		}
		return s.remove(ctx, gone)
	})
	if err == nil && len(s.Pins()) == 0 {
		err = s.review(ctx) // so that nothing is left behind
	}
	if err == nil {
		err = s.flash.Flush()
	}
	return released, failures, err
}

// pinsAt returns the path if it is among some sorted pins, and otherwise those inside it.
func pinsAt(sorted []string, path string) []string {
	if i, ok := slices.BinarySearch(sorted, path); ok {
		return sorted[i : i+1]
	}
	from, _ := slices.BinarySearch(sorted, meta.Join(path, ""))
	to := from
	for to < len(sorted) && isWithin(sorted[to], path) {
		to++
	}
	return sorted[from:to]
}

func (s *Service) whyNoPin(path string) error {
	if name, ok := s.pins.holding(path); ok {
		return fmt.Errorf("it is pinned as a part of %q; unpin that", s.outer(name))
	}
	return errors.New("it is not pinned; 'emberfs pin --list' shows what is")
}

// remove takes pins off the list, and releases what they held. The caller holds changing.
func (s *Service) remove(ctx context.Context, gone []*pin) error {
	if len(gone) == 0 {
		return nil
	}
	s.pins.mu.Lock()
	behind := slices.ContainsFunc(gone, func(p *pin) bool { return s.pins.needOf(p) != needsNothing || p.retry.interval > 0 })
	s.pins.mu.Unlock()
	inForce, err := s.pins.save(nil, gone)
	if inForce && (s.release(ctx, gone) != nil || behind) { // they may hold keys that their listings do not show
		s.pins.reviewDue.Store(true)
	}
	return err
}

func (s *Service) outer(path string) string { return filepath.Join(s.opts.MountPoint, path) }
