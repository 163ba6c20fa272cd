package meta

import (
	"slices"
	"time"

	"github.com/emberfs/emberfs/policy"
)

// saveEvery leaves flash the time for its own checkpoint, within the ten seconds that a crash may lose.
const saveEvery = 3 * time.Second

// Save hands flash everything that is queued for it. That happens by itself within seconds.
func (t *Tree) Save() { t.writes.flush(true) }

// keepSaved empties the write queue. It also puts back what flash evicts while it
// is in use in memory, so that a crash does not lose it. That adds at most a quarter
// to what flash is given anyway, or in a small cache they would evict each other for ever.
func (t *Tree) keepSaved() {
	tick := t.opts.Clock.NewTicker(saveEvery)
	defer tick.Stop()
	for before := int64(0); ; {
		select {
		case <-t.ctx.Done():
			return
		case <-t.writes.filling:
			t.writes.flush(false)
		case <-tick.Chan():
			t.restoreEvicted((t.opts.Flash.Stats().InsertedBytes - before) / 4)
			t.Save()
			before = t.opts.Flash.Stats().InsertedBytes
		}
	}
}

// restoreEvicted writes about so many bytes of what is in use and not on flash, the most recently used first.
func (t *Tree) restoreEvicted(bytes int64) {
	if bytes == 0 || t.opts.Flash == nil {
		return
	}
	for _, f := range slices.Backward(t.folders.protected.Values()) {
		if bytes >= 0 {
			bytes -= int64(t.ensureFolder(f))
		}
	}
	for _, p := range slices.Backward(t.pages.protected.Values()) {
		if !t.writes.has(p.key) {
			bytes -= int64(len(p.entries))
			if bytes < 0 {
				return
			}
			t.ensurePage(p.key)
		}
	}
}

// ensureFolder writes a folder's record now if flash is behind, and returns the bytes written.
func (t *Tree) ensureFolder(f *folder) int {
	f.mu.Lock()
	if !t.writes.hasFolder(f) {
		t.writes.addFolder(f)
	}
	f.mu.Unlock()
	return t.writes.flushKey(f.key, true)
}

// ensurePage writes a page now if only memory has it.
func (t *Tree) ensurePage(key policy.Key) {
	t.storeMu.Lock()
	if p := t.pages.peek(key); p != nil && !t.writes.has(key) {
		t.writes.addPage(p, true)
	}
	t.storeMu.Unlock()
	t.writes.flushKey(key, true)
}

// Keys returns the keys on flash of a path's single lookup, and with listing also
// those of its listing. With the keys of the folders above it, that is all that an
// outage needs. It saves any that only memory has, and never asks the source.
func (t *Tree) Keys(path string, listing bool) []policy.Key {
	keys := []policy.Key{t.statKey(path)}
	if path == "" {
		keys = append(keys, t.anchorKey())
	}
	var record []policy.Key
	if listing {
		f := t.folder(path)
		f.mu.Lock()
		keys = append(keys, f.pageKeys()...)
		f.mu.Unlock()
		t.ensureFolder(f)
		for part := range f.parts.Load() {
			record = append(record, partKey(f.key, int(part)))
		}
	}
	for _, key := range keys {
		t.ensurePage(key)
	}
	return slices.DeleteFunc(append(keys, record...), func(key policy.Key) bool { return !onFlash(t.opts.Flash, key) })
}
