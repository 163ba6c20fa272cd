package service

import (
	"context"
	"errors"
	"syscall"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/policy"
)

// review unpins the keys that no pin stands for, and reports whether any that one
// does stand for are not pinned. While a listing is out of reach it unpins nothing.
func (s *Service) review(ctx context.Context) (missing bool, err error) {
	if s.flash == nil {
		return false, nil
	}
	if err := s.pins.reviewing.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer s.pins.reviewing.Release(1)
	mark := func(key policy.Key) {
		if !s.flash.IsPinned(key) || s.flash.PinEntry(key) != nil {
			missing = true
		}
	}
	err = s.flash.Repin(func() (unreachable error) {
		s.walkPins(ctx, s.pins.read().outermost(), func(_ string, key policy.Key) { mark(key) }, func(path string, e meta.Entry, err error) {
			if s.hidesPins(path, e, err) {
				unreachable, missing = err, true
			} else if _, regular := e.FileSize(); err == nil && regular {
				first, blocks := s.cache.Open(path, new(e.Unpack())).Keys()
				for i := range blocks {
					mark(blockKey(first, i))
				}
			}
		})
		return errors.Join(unreachable, ctx.Err())
	})
	return missing, err
}

// unpinFiles unpins the blocks of the files under the paths that no pin covers.
func (s *Service) unpinFiles(ctx context.Context, paths []string) {
	for _, top := range paths {
		_ = s.walk(ctx, top, func(path string, e meta.Entry, err error) error { // only ctx can stop it
			if _, regular := e.FileSize(); err == nil && regular && !s.pins.current().covers(path) {
				first, blocks := s.cache.Open(path, new(e.Unpack())).Keys()
				for i := range blocks {
					s.flash.UnpinEntry(blockKey(first, i))
				}
			}
			return ctx.Err()
		})
	}
}

// hidesPins reports whether a walk's error may have kept it from pinned keys.
func (s *Service) hidesPins(path string, e meta.Entry, err error) bool {
	if err == nil || errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		return false
	}
	for range s.tree.Cached(path) {
		return true
	}
	return !e.IsFolder() || errors.Is(err, backing.ErrUnavailable)
}

// walkPins gives visit each entry under the paths, and name each key of the
// listings under them and on the way to them.
func (s *Service) walkPins(ctx context.Context, tops []string, name func(path string, key policy.Key), visit func(string, meta.Entry, error)) {
	names := func(path string, listing bool) {
		for _, key := range s.tree.Keys(path, listing) {
			name(path, key)
		}
	}
	led := map[string]bool{}
	for _, top := range tops {
		_ = s.walk(ctx, top, func(path string, e meta.Entry, err error) error { // only ctx can stop it
			if visit(path, e, err); err == nil && e.IsFolder() {
				names(path, true)
			}
			return ctx.Err()
		})
		for path := top; !led[path] && ctx.Err() == nil; path, _ = meta.Split(path) {
			if led[path] = true; path != top {
				// A lookup may have done without it. The rest of a long listing is not worth the wait.
				_, _ = s.tree.List(ctx, path, nil)
			}
			names(path, path != top)
		}
	}
}

// fill pins the paths' listings, and starts the steps that pin their files. A
// file that does not fit whole is left out.
func (s *Service) fill(ctx context.Context, w *warming, tops []string) {
	used, room := s.flash.PinSpace()
	s.walkPins(ctx, tops, func(path string, key policy.Key) {
		// A page that has gone since was replaced, and the tree says so.
		if err := s.flash.PinEntry(key); errors.Is(err, flash.ErrPinsFull) {
			w.add(ctx, Progress{Path: path, Err: err})
		}
	}, func(path string, e meta.Entry, err error) {
		if err != nil {
			w.add(ctx, Progress{Path: path, Err: err})
			return
		}
		size, regular := e.FileSize()
		if !regular || !s.pins.current().covers(path) {
			return
		}
		_, cost := s.pinCost(path, e)
		if cost > 0 && used+cost > room { // but the steps so far may have taken less than they were given
			w.wait()
			used, room = s.flash.PinSpace()
		}
		if cost > 0 && used+cost > room {
			w.add(ctx, Progress{Path: path, Err: flash.ErrPinsFull})
			return
		}
		used += cost
		s.warmFile(ctx, w, path, e, size)
	})
}

// pinStep is a step of a warming that pins.
func (s *Service) pinStep(ctx context.Context, file *blockcache.File, offset int64) (fetched int64, err error) {
	first, blocks := file.Keys()
	from, to := offset/s.opts.BlockSize, min((offset+file.WarmStep())/s.opts.BlockSize, blocks)
	defer s.flash.PinPuts(first)()
	for i := from; i < to; i++ {
		_ = s.flash.PinEntry(blockKey(first, i)) // if it is there: the fetch of the rest must not evict it
	}
	fetched, err = file.Warm(ctx, offset)
	for i := from; i < to && err == nil; i++ {
		err = s.flash.PinEntry(blockKey(first, i))
	}
	return fetched, err
}

// pinCost returns how much of the room for pins an entry needs, and how much of
// that it has not got yet. A block that is not on flash counts as uncompressed.
func (s *Service) pinCost(path string, e meta.Entry) (whole, unpinned int64) {
	size, regular := e.FileSize()
	if !regular {
		return 0, 0
	}
	first, blocks := s.cache.Open(path, new(e.Unpack())).Keys()
	for i := range blocks {
		key := blockKey(first, i)
		stored, ok := s.flash.Size(key)
		if !ok {
			stored = frame.RawSize(int(s.blockLength(size, i)))
		}
		if whole += flash.PinCost(stored); !s.flash.IsPinned(key) {
			unpinned += flash.PinCost(stored)
		}
	}
	return whole, unpinned
}

// pinnedBytes returns how many of a file's plain bytes are pinned.
func (s *Service) pinnedBytes(file *blockcache.File, size int64) (bytes int64) {
	first, blocks := file.Keys()
	for i := range blocks {
		if s.flash.IsPinned(blockKey(first, i)) {
			bytes += s.blockLength(size, i)
		}
	}
	return bytes
}

func (s *Service) blockLength(fileSize, i int64) int64 {
	return min(s.opts.BlockSize, fileSize-i*s.opts.BlockSize)
}

func blockKey(first policy.Key, i int64) policy.Key {
	return policy.Key{Hi: first.Hi, Lo: first.Lo + uint64(i)}
}
