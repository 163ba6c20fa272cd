package meta

import (
	"strconv"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// A listing names the latest version of a file or link, which a pin may not have
// fetched yet. So the version that the pin holds whole is recorded too, and is
// served in an outage. It takes two blocks on flash, which count while they are pinned:
//
//	record  | entry |   keyed by the path
//	marker  | 1 |       keyed by the path and the version
//
// The marker lets flash's index tell that a version is the pinned one, with no read.

// PinnedVersionKeys returns the keys of the record and the marker that PinVersion writes.
func (t *Tree) PinnedVersionKeys(path string, e Entry) (record, marker policy.Key) {
	v := e.Unpack()
	return t.recordKey(path), digest.Of("pinned marker", t.traits.ID, path, v.Version, strconv.FormatInt(v.Size, 10), v.Target)
}

func (t *Tree) recordKey(path string) policy.Key {
	return digest.Of("pinned record", t.traits.ID, path)
}

// PinnedVersionCost is about how much of the room for pins PinVersion takes.
func PinnedVersionCost(e Entry) int64 {
	const framing = 12 // a block's length and checksum
	return flash.PinCost(framing+len(e.packed)) + flash.PinCost(framing+1)
}

// IsPinnedVersion reports whether an entry is the version that PinVersion was last given for its path.
func (t *Tree) IsPinnedVersion(path string, e Entry) bool {
	record, marker := t.PinnedVersionKeys(path, e)
	return t.opts.Flash.IsPinned(marker) && t.opts.Flash.IsPinned(record)
}

// PinVersion records the version of a path that is to be served in an outage.
func (t *Tree) PinVersion(path string, e Entry) error {
	store := t.opts.Flash
	if old, ok := t.pinnedVersion(path); ok {
		_, marker := t.PinnedVersionKeys(path, old)
		store.Remove(marker)
	}
	put := func(key policy.Key, plain string) error {
		defer store.PinPuts(key)()
		if !store.Put(key, encodeBlock(key, []byte(plain))...) {
			return disk.ErrNotKept
		}
		return store.PinEntry(key)
	}
	record, marker := t.PinnedVersionKeys(path, e)
	if err := put(record, e.packed); err != nil {
		return err
	}
	return put(marker, "\x01")
}

func (t *Tree) pinnedVersion(path string) (Entry, bool) {
	key := t.recordKey(path)
	if !t.opts.Flash.IsPinned(key) {
		return Entry{}, false
	}
	packed := readBlock(t.opts.Flash, key)
	return Entry{packed}, packed != ""
}

// Superseded returns the pinned version of a path if that is not latest.
func (t *Tree) Superseded(path string, latest Entry) (pinned Entry, ok bool) {
	if !t.hasPins() || latest.IsFolder() || !t.opts.Flash.IsPinned(t.recordKey(path)) || t.IsPinnedVersion(path, latest) {
		return Entry{}, false
	}
	return t.pinnedVersion(path)
}

func (t *Tree) hasPins() bool {
	used, _ := t.opts.Flash.PinSpace()
	return used > 0
}
