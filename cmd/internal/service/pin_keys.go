package service

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/policy"
)

var errOthersUnknown = errors.New("it is not known what the pins of another mount hold")

// review unpins the keys that no pin of any mount stands for, by mark and sweep. A
// key does not tell whose it is. So it unpins nothing while a listing that is not
// cached is out of reach, or while a source that has pins is not mounted.
func (s *Service) review(ctx context.Context) error {
	if s.flash == nil {
		return nil
	}
	if err := s.common.reviewing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.common.reviewing.Release(1)
	var own error
	err := s.flash.Repin(func() error {
		services := s.common.running()
		var others error
		for _, other := range services {
			if other == s {
				own = s.mark(ctx)
			} else {
				others = cmp.Or(other.mark(ctx), others)
			}
		}
		if own == nil && (others != nil || len(s.common.unmounted(services)) > 0) {
			return errOthersUnknown
		}
		return own
	})
	if errors.Is(err, errOthersUnknown) { // which is no failure of this mount's
		return nil
	}
	return err
}

// unmounted returns the sources with pins that none of the given services serves.
func (c *Cache) unmounted(services []*Service) (ids []string) {
	list, _ := c.flash.PinList()
	for _, pin := range list {
		serves := func(s *Service) bool { return s.id == pin.Source && !s.closing.Load() }
		if !slices.Contains(ids, pin.Source) && !slices.ContainsFunc(services, serves) {
			ids = append(ids, pin.Source)
		}
	}
	return ids
}

// mark pins again the pinned keys that the mount's pins stand for. Its error means that it may have missed some.
func (s *Service) mark(ctx context.Context) error {
	failure := s.pins.exclusively(ctx, func() error { return nil })
	marked := pathSet{} // of the folders, which many pins may lead through
	for _, p := range s.pins.all() {
		r, err := s.walkHeld(ctx, p, func(path string, e meta.Entry) {
			if !e.IsFolder() || marked.add(path) {
				s.markKeys(path, e)
			}
		})
		s.pins.setReach(p, r, false)
		if failure == nil {
			failure = err
		}
	}
	if ctx.Err() == nil {
		s.pins.unwalked.Store(false)
	}
	return failure
}

// markKeys keeps an entry's pinned keys from the sweep of a review that is under way.
func (s *Service) markKeys(path string, e meta.Entry) {
	for key := range s.keysOf(path, e) {
		if s.flash.IsPinned(key) {
			_ = s.flash.PinEntry(key) // which cannot fail, unless the entry was lost just now
		}
	}
}

// learnReach makes sure that each pin has been walked since the start.
func (s *Service) learnReach(ctx context.Context) {
	if s.pins.exclusively(ctx, func() error { return nil }) == nil && s.pins.unwalked.Load() {
		_ = s.mark(ctx) // the keeper sees to what is out of reach
	}
}

// release unpins the keys of pins that have been removed, except those that another pin needs.
// After an error it takes a review to release the rest.
func (s *Service) release(ctx context.Context, gone []*pin) (failure error) {
	if s.sharesPinnedBlocks() {
		return errOthersUnknown
	}
	for _, p := range gone {
		_, err := s.walkHeld(ctx, p, func(path string, e meta.Entry) {
			if s.pins.needs(path) {
				return
			}
			if _, behind := s.tree.Superseded(path, e); behind {
				s.pins.reviewDue.Store(true) // which finds the version before
			}
			for key := range s.keysOf(path, e) {
				s.flash.UnpinEntry(key)
			}
		})
		if failure == nil {
			failure = err
		}
	}
	return failure
}

// walkHeld visits what a pin may hold by its cached listings: the latest version of
// everything, and where the pin is behind, also what an outage would show. Its
// error means that it may have missed something.
func (s *Service) walkHeld(ctx context.Context, p *pin, visit func(path string, e meta.Entry)) (r reach, failure error) {
	behind := false
	see := func(path string, e meta.Entry) {
		if _, ok := s.tree.Superseded(path, e); ok {
			behind = true
		}
		visit(path, e)
	}
	for _, offline := range []bool{false, true} {
		w := s.newWalker(s.tree.LastSeen(), func(path string, e meta.Entry, err error) error {
			if err == nil {
				see(path, e)
			} else if s.mayHaveMissedKeys(path, e, err) {
				failure = err
			}
			return nil
		})
		w.pass, w.offline = see, offline
		if err := w.walk(ctx, p.path); err != nil {
			failure = err
		}
		if r = r.union(w.reach()); !behind {
			break
		}
	}
	return r, failure
}

// mayHaveMissedKeys reports whether a walk's error may have kept it from pinned keys.
func (s *Service) mayHaveMissedKeys(path string, e meta.Entry, err error) bool {
	if isDeadEnd(err) {
		return false
	}
	for range s.tree.Cached(path) {
		return true
	}
	return e == (meta.Entry{}) || errors.Is(err, backing.ErrUnavailable)
}

// keysOf yields the keys that a pin holds for an entry.
func (s *Service) keysOf(path string, e meta.Entry) iter.Seq[policy.Key] {
	return func(yield func(policy.Key) bool) {
		keys := s.tree.Keys(path, e.IsFolder())
		if !e.IsFolder() {
			record, marker := s.tree.PinnedVersionKeys(path, e)
			keys = append(keys, record, marker)
		}
		for _, key := range keys {
			if !yield(key) {
				return
			}
		}
		for key := range s.blockKeys(path, e) {
			if !yield(key) {
				return
			}
		}
	}
}

// blockKeys yields the key and the plain length of each block of a regular file.
func (s *Service) blockKeys(path string, e meta.Entry) iter.Seq2[policy.Key, int64] {
	return func(yield func(policy.Key, int64) bool) {
		size, regular := e.FileSize()
		if !regular {
			return
		}
		first, blocks := s.cache.Open(path, new(e.Unpack())).Keys()
		for i := range blocks {
			if !yield(blockKey(first, i), min(s.opts.BlockSize, size-i*s.opts.BlockSize)) {
				return
			}
		}
	}
}

func blockKey(first policy.Key, i int64) policy.Key {
	return policy.Key{Hi: first.Hi, Lo: first.Lo + uint64(i)}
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

// pinCost returns how much more of the room for pins a file or link needs. A block
// that is not on flash counts as uncompressed.
func (s *Service) pinCost(path string, e meta.Entry) (cost int64) {
	if _, regular := e.FileSize(); (regular || e.IsLink()) && !s.tree.IsPinnedVersion(path, e) {
		cost = meta.PinnedVersionCost(e)
	}
	for key, length := range s.blockKeys(path, e) {
		if s.flash.IsPinned(key) {
			continue
		}
		stored, ok := s.flash.Size(key)
		if !ok {
			stored = frame.RawSize(int(length))
		}
		cost += flash.PinCost(stored)
	}
	return cost
}

// pinnedBytes returns how many of a file's plain bytes are pinned.
func (s *Service) pinnedBytes(path string, e meta.Entry) (bytes int64) {
	for key, length := range s.blockKeys(path, e) {
		if s.flash.IsPinned(key) {
			bytes += length
		}
	}
	return bytes
}

func (s *Service) isWhole(path string, e meta.Entry) bool {
	size, regular := e.FileSize()
	return !regular || s.pinnedBytes(path, e) == size
}
