package meta

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// shortTTL is a TTL that would not outlast a restart, so a new date alone is not worth wearing the disk for.
const shortTTL = 2 * time.Second

// A store keeps pages and folders in memory, and behind that on flash. Reading
// from it is no use: only useFolder and usePage protect a value in memory, and
// count as a hit on flash.
type store struct {
	pages    *cache[policy.Key, Page]
	folders  *cache[string, folder]
	writes   *writeQueue
	discards atomic.Int64 // calls of discard so far

	storeMu sync.Mutex // serialises changes to the caches, and guards the rest
	// live finds a folder that was evicted while a call, a request or a write
	// still holds it. With a second copy, a change to one would be lost to the other.
	live    map[string]weak.Pointer[folder]
	pruneAt int // the length at which live is rid of collected folders
}

// pageOf returns a descriptor's page from memory or flash, or nil.
func (t *Tree) pageOf(d *descriptor) *Page {
	if d.inline != nil || !d.wasListed() {
		return d.inline
	}
	return t.cached(d.key)
}

func (t *Tree) pageInMemory(d *descriptor) *Page {
	if d.inline != nil {
		return d.inline
	}
	return t.pages.peek(d.key)
}

// cached returns a page of any age from memory or flash, or nil.
func (t *Tree) cached(key policy.Key) *Page {
	if p := t.pages.peek(key); p != nil || t.opts.Flash == nil {
		return p
	}
	discards := t.discards.Load()
	p := t.writes.readPage(key)
	if p == nil {
		return nil
	}
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	if newer := t.pages.peek(key); newer != nil { // a request has overtaken this read
		return newer
	}
	if t.discards.Load() == discards { // or a Forget may have
		t.pages.set(key, p, p.memory(), false)
	}
	return p
}

// putPage caches a page from the source. It is written if flash lacks its key, or with rewrite.
func (t *Tree) putPage(p *Page, rewrite, prefetch bool) {
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	if rewrite || !t.writes.has(p.key) {
		t.writes.addPage(p, !prefetch)
	} else if !prefetch && t.pages.touch(p.key) == nil {
		t.writes.usePage(p)
	}
	t.pages.set(p.key, p, p.memory(), !prefetch)
}

// usePage notes a program's use of a page, or of a copy of it.
func (t *Tree) usePage(used *Page) {
	if used.inline || t.pages.touch(used.key) != nil {
		return
	}
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	if p := t.pages.peek(used.key); p != nil { // unless it has been discarded
		t.pages.set(p.key, p, p.memory(), true)
		t.writes.usePage(p)
	}
}

func (t *Tree) discard(keys ...policy.Key) {
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	for _, key := range keys {
		t.pages.delete(key)
		t.writes.remove(key)
	}
	t.discards.Add(1)
}

func (t *Tree) folderKey(path string) policy.Key { return digest.Of("folder", t.traits.ID, path) }

// folder returns a path's folder, which is empty if nothing is known of it.
func (t *Tree) folder(path string) *folder {
	if f := t.folders.peek(path); f != nil {
		return f
	}
	t.storeMu.Lock()
	f := t.live[path].Value()
	if f == nil {
		if len(t.live) >= t.pruneAt {
			maps.DeleteFunc(t.live, func(_ string, p weak.Pointer[folder]) bool { return p.Value() == nil })
			t.pruneAt = len(t.live) + len(t.live)/4 + 64
		}
		f = &folder{path: strings.Clone(path)}
		t.live[f.path] = weak.Make(f)
	}
	t.storeMu.Unlock()
	f.load.Do(func() {
		f.key = t.folderKey(path)
		if t.opts.Flash != nil {
			record := readRecord(t.opts.Flash, f.key)
			f.parts.Store(countParts(len(record)))
			if !f.parse(record) {
				t.readFormat1(f)
			}
		}
		f.weigh()
	})
	t.cacheFolder(f, false)
	return f
}

// Reload looks on flash again for the folders of which nothing is listed. It is for
// when flash has taken up another directory.
func (t *Tree) Reload() {
	t.storeMu.Lock()
	live := slices.Collect(maps.Values(t.live))
	t.storeMu.Unlock()
	for _, p := range live {
		if f := p.Value(); f != nil {
			t.reload(t.folder(f.path)) // which waits for its first load
		}
	}
}

func (t *Tree) reload(f *folder) {
	f.mu.Lock()
	listed := len(f.pageKeys()) > 0
	f.mu.Unlock()
	if listed {
		return
	}
	record := readRecord(t.opts.Flash, f.key)
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.pageKeys()) == 0 && f.parse(record) {
		f.parts.Store(countParts(len(record)))
		t.putFolder(f, false)
	}
}

func (t *Tree) cacheFolder(f *folder, protect bool) {
	t.storeMu.Lock()
	defer t.storeMu.Unlock()
	t.folders.set(f.path, f, int(f.weight.Load()), protect)
}

// knownFolder is folder, but returns nil if neither memory nor flash has it. A
// listing of format 1 has to be read whole, so the caller says whether that counts.
func (t *Tree) knownFolder(path string, inFormat1 bool) *folder {
	if f := t.folders.peek(path); f != nil {
		return f
	}
	t.storeMu.Lock()
	live := t.live[path].Value() != nil
	t.storeMu.Unlock()
	if live || t.opts.Flash != nil && (t.writes.has(t.folderKey(path)) || inFormat1 && t.writes.has(t.cursorKey(path, ""))) {
		return t.folder(path)
	}
	return nil
}

// useFolder is folder for a program.
func (t *Tree) useFolder(path string) *folder {
	if f := t.folders.touch(path); f != nil {
		return f
	}
	f := t.folder(path)
	f.inUse.Store(true)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.listing != nil && f.used && t.writes.hasFolder(f) {
		hitRecord(t.opts.Flash, f.key, f.parts.Load())
	} else {
		t.saveFlags(f)
	}
	f.used = true
	t.cacheFolder(f, true)
	return f
}

// putFolder caches a folder that has changed. The caller holds its lock.
func (t *Tree) putFolder(f *folder, write bool) {
	f.weigh()
	t.cacheFolder(f, false)
	if write {
		t.writes.addFolder(f)
	}
}

// saveFlags queues a folder for a change that is not worth waiting for room. The caller holds its lock.
func (t *Tree) saveFlags(f *folder) {
	if !t.writes.isFull() {
		t.writes.addFolder(f)
	}
}
