package service

// A twin is a second mount of one source on one cache. It shares the blocks, but
// needs listings and pins of its own, and so an ID of its own: the source's, and its mount point.

import (
	"slices"
	"strings"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/digest"
)

// twinMark is between the two parts of a twin's ID. No path or URL has it.
const twinMark = "\x00"

func sourceOf(id string) string {
	source, _, _ := strings.Cut(id, twinMark)
	return source
}

// sourceID stands for the source in the keys of all that is cached.
func (o *Options) sourceID() string {
	if o.Scope == "" {
		return o.Source.Traits().ID
	}
	return "scope " + o.Scope + ": " + o.Source.Traits().ID // no source's own ID begins like this
}

// namesID stands for the tree that a mount shows. Each snapshot is a tree of its own, on the source's blocks.
func (o *Options) namesID() string {
	if o.SnapshotID == "" {
		return o.sourceID()
	}
	return o.sourceID() + twinMark + "snapshot " + o.SnapshotID
}

// reserveID returns what stands for a mount in the keys of its listings, and in the
// list of pins. A mount that is taken over keeps the one it had before. A twin
// finds its own again in later runs, even if it starts first, since an entry on
// flash notes it. That entry's one byte is its format.
func (c *Cache) reserveID(source, mountPoint, before string) string {
	twin := source + twinMark + mountPoint
	note := digest.Of("twin", twin)
	_, noted := c.flash.Size(note)
	list, _ := c.flash.PinList()
	id := source
	if before == source || strings.HasPrefix(before, twin) {
		id = before
	} else if noted || slices.ContainsFunc(list, func(pin flash.PinnedPath) bool { return pin.Source == twin }) {
		id = twin
	}

	c.mu.Lock()
	if c.ids[id] {
		id = twin
	}
	for c.ids[id] { // /dev/fd/N can be the mount point of several
		id += twinMark
	}
	c.ids[id] = true
	c.mu.Unlock()

	if id != source {
		c.flash.Pin(note)
		if !noted {
			c.flash.Put(note, []byte{1})
		}
	}
	return id
}

// sharesPinnedBlocks reports whether the pins of another mount may hold blocks of this
// one's. They may if it is a twin, or if both could have the same --shared-name.
func (s *Service) sharesPinnedBlocks() bool {
	list, _ := s.flash.PinList()
	return slices.ContainsFunc(list, func(pin flash.PinnedPath) bool {
		return pin.Source != s.id && (sourceOf(pin.Source) == sourceOf(s.id) || s.opts.SharedName != "")
	})
}
