package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/internal/ioctl"
	"github.com/emberfs/emberfs/internal/meta"
)

// Usage counts files, and how many of their plain bytes each tier holds.
type Usage struct {
	Files, Bytes, RAMBytes, FlashBytes, PinnedBytes int64
	WholeFiles                                      int64 // of which the tiers have every byte between them
}

// count adds a regular file to u, and returns it; anything else is nil.
func (s *Service) count(ctx context.Context, u *Usage, path string, e meta.Entry) (*blockcache.File, error) {
	size, regular := e.FileSize()
	if !regular {
		return nil, nil
	}
	file := s.cache.Open(path, new(e.Unpack()))
	ram, flash, err := file.Cached(ctx)
	*u = Usage{u.Files + 1, u.Bytes + size, u.RAMBytes + ram, u.FlashBytes + flash, u.PinnedBytes + s.pinnedBytes(path, e), u.WholeFiles}
	if max(ram, flash) == size || ram+flash >= size && s.scheduler.Cache.Open(path, new(e.Unpack())).IsWhole() {
		u.WholeFiles++
	}
	return file, err
}

// below names the path of an error if it is not the one that the user gave.
func below(top, path string, err error) error {
	if path == top {
		return err
	}
	return fmt.Errorf("%q: %w", path, err)
}

// Cached reports how much of the files that Warm would fetch for a path is in each tier.
func (s *Service) Cached(ctx context.Context, top string) (u Usage, err error) {
	err = s.newWalker(s.tree.Current(), func(path string, e meta.Entry, err error) error {
		if err != nil && !errors.Is(err, errLeftOut) {
			return below(top, path, err)
		}
		_, err = s.count(ctx, &u, path, e)
		return err
	}).walk(ctx, top)
	return u, err
}

// CachedFile is Cached for one version of a file.
func (s *Service) CachedFile(ctx context.Context, path string, e meta.Entry) (ioctl.Usage, error) {
	var u Usage
	_, err := s.count(ctx, &u, path, e)
	return ioctl.Usage{Bytes: u.Bytes, RAMBytes: u.RAMBytes, FlashBytes: u.FlashBytes, PinnedBytes: u.PinnedBytes, Whole: u.WholeFiles}, err
}

// Refresher returns a function that lists a path again, as it is from now on, and has the kernel
// forget the names that it had there. Its Usage has only Files and Bytes. It goes on past a failure.
// With unlessFrozen it does nothing on a mount whose names are trusted for ever.
func (s *Service) Refresher(unlessFrozen bool) func(ctx context.Context, path string) (Usage, error) {
	view := s.tree.Renewed()
	return func(ctx context.Context, top string) (u Usage, failed error) {
		if unlessFrozen && s.tree.IsFrozen() {
			return u, nil
		}
		w := s.newWalker(view, func(path string, e meta.Entry, err error) error {
			if size, regular := e.FileSize(); err == nil && regular {
				u.Files, u.Bytes = u.Files+1, u.Bytes+size
			} else if err != nil && !isDeadEnd(err) && failed == nil {
				failed = below(top, path, err)
			}
			return nil
		})
		roots := []string{top}
		w.begin = func(root string) { roots = append(roots, root) }
		w.pass = func(path string, e meta.Entry) {
			if e.IsLink() {
				roots = append(roots, path)
			}
		}
		err := w.walk(ctx, top)
		for _, root := range slices.Compact(roots) {
			s.mount.Refresh(root)
		}
		if health := s.opts.Source.Health(); health.Down || health.Silence >= meta.StaleAfter {
			failed = errors.New("the source is not answering, so what is cached may be out of date")
		}
		return u, cmp.Or(err, failed)
	}
}

// Evict drops the files under a path from the tiers and the page cache, forgets
// their metadata, and reports what they held. It goes on past a folder that it cannot list,
// and follows no link in a folder. What pins hold is left as it is, and counts only in PinnedBytes.
func (s *Service) Evict(ctx context.Context, top string) (u Usage, err error) {
	s.learnReach(ctx)
	if pin, ok := s.pins.holding(top); ok {
		return u, fmt.Errorf("it is pinned; 'emberfs unpin' of %q releases it", s.outer(pin))
	}
	var failed error
	w := s.newWalker(s.tree.Current(), func(path string, e meta.Entry, err error) error {
		if err != nil && failed == nil {
			failed = below(top, path, err)
		}
		if s.pins.covers(path) {
			var kept Usage
			_, err = s.count(ctx, &kept, path, e)
			u.PinnedBytes += kept.PinnedBytes
			return err
		}
		file, err := s.count(ctx, &u, path, e)
		if file != nil {
			file.Evict()
		}
		if e.IsFolder() && path == top {
			s.tree.Expire(path)
		}
		if !s.pins.needs(path) {
			s.tree.Forget(path)
		}
		return err
	})
	w.staysInside = true
	err = w.walk(ctx, top)
	if s.mount != nil {
		s.mount.Invalidate(top)
	}
	s.tree.Save()
	return u, errors.Join(err, failed, s.flash.Flush())
}
