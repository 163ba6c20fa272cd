package service

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/meta"
)

// A pinSet is the pinned paths at one moment, and never changes.
type pinSet struct {
	paths map[string]bool
	above map[string]bool // the folders that lead to them
}

func newPinSet(paths []string) *pinSet {
	set := &pinSet{map[string]bool{}, map[string]bool{}}
	for _, path := range paths {
		for set.paths[path] = true; path != ""; set.above[path] = true {
			path, _ = meta.Split(path)
		}
	}
	return set
}

func (set *pinSet) sorted() []string { return slices.Sorted(maps.Keys(set.paths)) }

// covering returns the nearest pin at or above a path.
func (set *pinSet) covering(path string) (pin string, ok bool) {
	for !set.paths[path] {
		if path == "" {
			return "", false
		}
		path, _ = meta.Split(path)
	}
	return path, true
}

func (set *pinSet) covers(path string) bool {
	_, ok := set.covering(path)
	return ok
}

// outermost leaves out the pins that lie in another.
func (set *pinSet) outermost() []string {
	return slices.DeleteFunc(set.sorted(), func(path string) bool {
		folder, _ := meta.Split(path)
		return path != "" && set.covers(folder)
	})
}

// Pins returns the pinned paths, sorted.
func (s *Service) Pins() []string { return s.pins.current().sorted() }

// Pin is Warm, and keeps the paths on flash until Unpin. It pins none of them if
// they do not all fit. Once they are pinned, the mount goes on fetching them even
// if this call fails or is cancelled.
func (s *Service) Pin(ctx context.Context, paths []string, progress func(Progress)) error {
	if s.flash == nil {
		return errors.New("this mount has no flash tier to pin in: mount it with a --flash-size above 0")
	}
	var missing []Progress
	paths = slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		_, err := s.lookup(ctx, path)
		if err != nil {
			missing = append(missing, Progress{Path: path, Err: err})
		}
		return err != nil
	})
	if len(paths) > 0 {
		err := s.pins.change(ctx, func(old *pinSet) ([]string, error) {
			all := append(old.sorted(), paths...)
			return all, s.checkFit(ctx, old, newPinSet(all))
		})
		if err != nil {
			return err
		}
	}
	w := s.newWarming(progress, s.pinStep)
	for _, p := range missing {
		w.add(ctx, p)
	}
	s.pins.filling.Add(1)
	defer s.pins.wake()
	defer s.pins.filling.Add(-1)
	s.fill(ctx, w, newPinSet(paths).outermost())
	return s.finish(ctx, w, "pinned")
}

func (s *Service) checkFit(ctx context.Context, old, all *pinSet) error {
	var before, added int64
	for _, top := range all.outermost() {
		// What cannot be listed is reported when it is fetched.
		err := s.walk(ctx, top, func(path string, e meta.Entry, _ error) error {
			if whole, _ := s.pinCost(path, e); old.covers(path) {
				before += whole
			} else {
				added += whole
			}
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	if _, room := s.flash.PinSpace(); added > 0 && before+added > room {
		size := units.FormatBytes
		return fmt.Errorf("%s will not fit: a --flash-size of %s has %s for pins, and %s is pinned already; pin less, unpin something, or raise --flash-size",
			size(added), size(s.opts.FlashSize), size(room), size(before))
	}
	return nil
}

// Unpin releases the pins on the paths, and for a path that has none, those inside
// it. It returns how many that was for each path, or why there were none.
func (s *Service) Unpin(ctx context.Context, paths []string) (released []int, failures []error, err error) {
	released, failures = make([]int, len(paths)), make([]error, len(paths))
	var gone []string
	err = s.pins.change(ctx, func(old *pinSet) ([]string, error) {
		left := maps.Clone(old.paths)
		for i, path := range paths {
			before := len(left)
			if old.paths[path] {
				delete(left, path)
			} else if old.above[path] {
				inside := newPinSet([]string{path})
				maps.DeleteFunc(left, func(pin string, _ bool) bool { return inside.covers(pin) })
			} else if pin, ok := old.covering(path); ok {
				failures[i] = fmt.Errorf("it is pinned as a part of %q; unpin that", s.outer(pin))
			} else {
				failures[i] = errors.New("it is not pinned; 'emberfs pin --list' shows what is")
			}
			released[i] = before - len(left)
		}
		gone = slices.DeleteFunc(old.sorted(), func(pin string) bool { return left[pin] })
		return slices.Sorted(maps.Keys(left)), nil
	})
	if err == nil {
		if _, err := s.review(ctx); err != nil { // the keeper tries again, but another pin may be out of reach for good
			s.unpinFiles(ctx, gone)
		}
		s.pins.wake()
		err = s.flash.Flush()
	}
	return released, failures, err
}

func (s *Service) outer(path string) string { return filepath.Join(s.opts.MountPoint, path) }

// change replaces this source's pins by what edit returns.
func (p *pins) change(ctx context.Context, edit func(old *pinSet) ([]string, error)) error {
	if err := p.changing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.changing.Release(1)
	list, loaded := p.store.PinList()
	paths, err := edit(p.read())
	if err != nil || len(paths) == 0 && len(list) == 0 {
		return err
	}
	if !loaded {
		return errors.New("the cache directory cannot be read; the mount's log says why")
	}
	list = slices.DeleteFunc(slices.Clone(list), func(pin flash.PinnedPath) bool { return pin.Source == p.source })
	for _, path := range newPinSet(paths).sorted() {
		list = append(list, flash.PinnedPath{Source: p.source, Path: path})
	}
	defer p.read()
	return p.store.SetPinList(list)
}
