package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/meta"
)

const (
	parallelPins = 16 // whose listings are refreshed at once
	// maxUnrecorded bounds the memory of the versions that wait to be recorded.
	maxUnrecorded = 4096
)

var errUnpinned = errors.New("it was unpinned meanwhile")

// A catchUp brings some pins up to date: it refreshes their listings, measures what
// they lack, and fills that in. Only the first step asks again for a cached listing.
type catchUp struct {
	*warming
	batch []*pin // that it has taken on
	// mayOrphanKeys is set if those may hold keys that they no longer stand for.
	mayOrphanKeys bool
	// onVersionPinned, if set, is told of each path whose pinned version has changed.
	onVersionPinned func(path string)

	used, room int64     // for pins, with the files that are being fetched
	unrecorded []version // being fetched
	retargeted []version // links, which wait for all of their pin

	failing  sync.Mutex // guards the rest
	reported pathSet
	failed   failedPaths // worth another try
	leftOut  failedPaths // for want of room
}

// failedPaths are the paths that have failed in one way.
type failedPaths struct{ paths, withFolders pathSet }

func newFailedPaths() failedPaths { return failedPaths{pathSet{}, pathSet{}} }

func (t failedPaths) add(path string) {
	t.paths.add(path)
	t.withFolders.addWithFolders(path)
}

// affects reports whether a pin holds one of them, or leads through one.
func (t failedPaths) affects(r reach) bool {
	return slices.ContainsFunc(r.roots, t.withFolders.hasID) || slices.ContainsFunc(r.traversed, t.paths.hasID)
}

// A version is a file or link that a pin is to hold.
type version struct {
	pin   *pin
	path  string
	entry meta.Entry
}

func (s *Service) newCatchUp(ctx context.Context, progress func(Progress)) *catchUp {
	c := &catchUp{warming: s.newWarming(ctx, progress), reported: pathSet{}, failed: newFailedPaths(), leftOut: newFailedPaths()}
	c.shouldReport = c.noteFailure
	return c
}

// noteFailure reports whether it is the path's first, since each step may meet it.
func (c *catchUp) noteFailure(path string, err error) bool {
	c.failing.Lock()
	defer c.failing.Unlock()
	if errors.Is(err, flash.ErrPinsFull) {
		c.leftOut.add(path)
	} else if !isDeadEnd(err) && !errors.Is(err, errUnpinned) {
		c.failed.add(path)
	}
	return c.reported.add(path)
}

// take keeps the keeper off a pin until handBack.
func (c *catchUp) take(p *pin) {
	c.pins.mu.Lock()
	defer c.pins.mu.Unlock()
	p.busy++
	c.batch = append(c.batch, p)
}

// refresh lists the pins as a view has them, and returns those whose own paths it has found.
func (c *catchUp) refresh(view meta.View, pins []*pin) (found []*pin) {
	found = slices.Clone(pins)
	var walks errgroup.Group
	walks.SetLimit(parallelPins)
	for i, p := range pins {
		walks.Go(func() error {
			w := c.newWalker(view, func(path string, e meta.Entry, err error) error {
				if err != nil {
					c.fail(path, err)
				} else if _, regular := e.FileSize(); regular {
					c.settled(path, e) // the later walks find it in the tree
				}
				if e == (meta.Entry{}) {
					found[i] = nil
				}
				return nil
			})
			return w.walk(c.ctx, p.path)
		})
	}
	_ = walks.Wait() // only ctx can stop a walk
	return slices.DeleteFunc(found, func(p *pin) bool { return p == nil })
}

// walkOnce walks the pins by their cached listings, and visits an entry that
// several share for the first alone. It returns each one's reach.
func (c *catchUp) walkOnce(pins []*pin, visit func(p *pin, path string, e meta.Entry, err error)) (reaches []reach) {
	roots, traversed := pathSet{}, pathSet{}
	for _, p := range pins {
		w := c.newWalker(c.tree.LastSeen(), func(path string, e meta.Entry, err error) error {
			if p.removed.Load() {
				return errUnpinned
			}
			if !roots.covers(path) {
				visit(p, path, e, err)
			}
			return nil
		})
		w.pass = func(path string, e meta.Entry) {
			if roots.covers(path) || !traversed.add(path) {
				return
			}
			if e.IsFolder() {
				// A lookup may have done without it. The rest of a long listing is not worth the wait.
				_, _ = w.view.List(c.ctx, path, nil)
			}
			visit(p, path, e, nil)
		}
		_ = w.walk(c.ctx, p.path) // handBack sees what stopped it
		if !p.removed.Load() {
			maps.Copy(roots, w.roots)
		}
		if !w.roots.has(p.path) {
			w.traversed.add(p.path) // so that a failure to find it is the pin's
		}
		reaches = append(reaches, w.reach())
	}
	return reaches
}

// measure sets how much room each pin lacks, and returns their reaches. If there is
// not that much, it lets go of what has been deleted at the source.
func (c *catchUp) measure(pins []*pin) []reach {
	for _, p := range pins {
		p.missing.Store(0)
	}
	var missing int64
	reaches := c.walkOnce(pins, func(p *pin, path string, e meta.Entry, err error) {
		if err == nil && (c.pins.find(p.path) != nil || !c.pins.covers(path)) { // or another pin has counted it
			cost := c.pinCost(path, e)
			p.missing.Add(cost)
			missing += cost
		}
	})
	if used, room := c.flash.PinSpace(); used+missing > room {
		_ = c.review(c.ctx) // a file that has no room is reported
	}
	return reaches
}

// fill pins the keys of the batch, and fetches what is missing. A file that does not fit whole is left out.
func (c *catchUp) fill() error {
	c.pins.mu.Lock()
	for _, p := range c.batch {
		p.need, p.seen = needsNothing, c.pins.changes
	}
	c.pins.mu.Unlock()

	c.used, c.room = c.flash.PinSpace()
	reaches := c.walkOnce(c.batch, func(p *pin, path string, e meta.Entry, err error) {
		if err != nil {
			c.fail(path, err)
			return
		}
		c.pinNames(path, e)
		if _, regular := e.FileSize(); regular || e.IsLink() {
			c.pinVersion(version{p, path, e})
		}
	})
	c.record()

	whole := map[*pin]bool{}
	for i, p := range c.batch {
		whole[p] = c.ctx.Err() == nil && !c.failed.affects(reaches[i]) && !c.leftOut.affects(reaches[i])
		c.pins.setReach(p, reaches[i], whole[p])
	}
	c.unrecorded = slices.DeleteFunc(c.retargeted, func(v version) bool { return !whole[v.pin] })
	c.record()
	err := c.finish("pinned")
	c.handBack(nil)
	return err
}

// pinNames pins what it takes to look up a path and list it.
func (c *catchUp) pinNames(path string, e meta.Entry) {
	for _, key := range c.tree.Keys(path, e.IsFolder()) {
		// A page that has gone since was replaced, and the tree says so.
		if err := c.flash.PinEntry(key); errors.Is(err, flash.ErrPinsFull) {
			c.fail(path, err)
		}
	}
}

// pinVersion starts to fetch a version, unless its pin holds it.
func (c *catchUp) pinVersion(v version) {
	size, regular := v.entry.FileSize()
	c.markKeys(v.path, v.entry) // they may be left over from another pin, and a review may not know of this one
	cost := c.pinCost(v.path, v.entry)
	if cost == 0 {
		if regular {
			c.add(Progress{Files: 1, Bytes: size})
		}
		return
	}
	if c.used+cost > c.room || len(c.unrecorded) >= maxUnrecorded {
		c.record() // which frees the old versions, and the new ones may have taken less than they were given
		c.used, c.room = c.flash.PinSpace()
	}
	if c.used+cost > c.room {
		c.fail(v.path, flash.ErrPinsFull)
		return
	}
	c.used += cost
	v.entry = v.entry.Clone()
	if regular {
		c.warmFile(v.path, v.entry, func(ctx context.Context, file *blockcache.File, offset int64) (int64, error) {
			if c.isUnpinned(v) {
				return 0, errUnpinned
			}
			fetched, err := c.pinStep(ctx, file, offset)
			v.pin.missing.Add(-fetched)
			return fetched, err
		})
	} else if _, ok := c.tree.Superseded(v.path, v.entry); ok {
		c.retargeted = append(c.retargeted, v)
		return
	}
	c.unrecorded = append(c.unrecorded, v)
}

// isUnpinned is false if the version's pin is gone, but another holds its path too.
func (c *catchUp) isUnpinned(v version) bool { return v.pin.removed.Load() && !c.pins.needs(v.path) }

// record makes the versions that are whole and durable the pinned ones, and
// only then lets go of those before them.
func (c *catchUp) record() {
	if len(c.unrecorded) == 0 {
		return
	}
	versions := c.unrecorded
	c.unrecorded = nil
	if !c.flush() {
		return
	}
	shared := c.sharesPinnedBlocks()
	for _, v := range versions {
		latest, known := c.tree.Peek(v.path)
		overtaken := known && c.tree.IsPinnedVersion(v.path, latest) // by another catch-up
		c.markKeys(v.path, v.entry)                                  // a review knows only the latest version and the recorded one
		if overtaken || c.isUnpinned(v) || !c.isWhole(v.path, v.entry) {
			continue
		}
		old, replaces := c.tree.Superseded(v.path, v.entry)
		if err := c.tree.PinVersion(v.path, v.entry); err != nil {
			c.fail(v.path, err)
			continue
		}
		c.markKeys(v.path, v.entry) // for one that has begun since
		if replaces && shared {     // another mount may still hold the old one
			c.pins.reviewDue.Store(true)
		} else if replaces && !c.tree.IsPinnedVersion(v.path, old) { // it is the same if only its marker was lost
			for key := range c.blockKeys(v.path, old) {
				c.flash.UnpinEntry(key)
			}
		}
		if c.onVersionPinned != nil {
			c.onVersionPinned(v.path)
		}
	}
}

// handBack returns the batch to the keeper, with what remains to be done. If
// abandoned is set, the batch was never filled.
func (c *catchUp) handBack(abandoned error) {
	pins, now := c.pins, c.opts.clock.Now()
	pins.mu.Lock()
	defer pins.mu.Unlock()
	interrupted := abandoned != nil || c.ctx.Err() != nil
	if errors.Is(context.Cause(c.ctx), errNotStored) {
		pins.pause.fail(now, lastPause)
	} else if !interrupted {
		pins.pause = backoff{}
	}
	for _, p := range c.batch {
		p.busy--
		p.outgrown = c.leftOut.affects(p.reach)
		switch {
		case interrupted:
			p.need = needsRefresh
		case c.failed.affects(p.reach):
			p.retry.fail(now, lastRetry)
		default:
			p.retry = backoff{}
			if !p.outgrown {
				p.missing.Store(0)
			}
		}
		if c.mayOrphanKeys || p.removed.Load() {
			pins.reviewDue.Store(true)
		}
	}
}
