package meta

import (
	"sync"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/policy"
)

// A writeQueue holds changes on their way to flash, so that no program waits for
// the disk, and several changes to one key cost one write. Its reads see them.
//
// It is bounded by back pressure: whoever is about to bring more calls makeRoom.
type writeQueue struct {
	flash   *flash.Store // with nil, nothing is queued
	limit   int
	filling chan struct{} // asks for an early flush
	writing sync.Mutex    // held during each write, so that those of one key keep their order

	mu      sync.Mutex            // guards the rest
	pending map[policy.Key]*write // each stays until flash has it
	weight  int
}

// A write stores a page or a folder, or with neither removes the key. It never changes.
type write struct {
	page   *Page
	used   bool // the page, by a program
	folder *folder
	weight int
}

func newWriteQueue(store *flash.Store, limit int) *writeQueue {
	return &writeQueue{flash: store, limit: limit, filling: make(chan struct{}, 1), pending: map[policy.Key]*write{}}
}

func (q *writeQueue) add(key policy.Key, w *write) {
	if q.flash == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if old := q.pending[key]; old != nil {
		q.weight -= old.weight
	}
	q.pending[key] = w
	q.weight += w.weight
	if q.weight > q.limit/2 {
		select {
		case q.filling <- struct{}{}:
		default:
		}
	}
}

func (q *writeQueue) addPage(p *Page, used bool) {
	q.add(p.key, &write{page: p, used: used, weight: p.memory()})
}

// addFolder queues a folder's record. The caller holds the folder's lock.
func (q *writeQueue) addFolder(f *folder) {
	if f.listing == nil {
		return
	}
	w := &write{folder: f, weight: int(f.weight.Load())}
	if w.weight > q.limit/8 {
		// A huge table must not be written again for each few pages. It stays among
		// the folders in memory, and is left out of the weight and of early flushes.
		w.weight = 0
	}
	q.add(f.key, w)
}

func (q *writeQueue) remove(key policy.Key) {
	if q.has(key) {
		q.add(key, &write{weight: 100})
	}
}

// usePage counts a hit on a page, and queues it if it was prefetched and found no room.
func (q *writeQueue) usePage(p *Page) {
	if w := q.find(p.key); w == nil && onFlash(q.flash, p.key) {
		q.flash.Hit(p.key)
	} else if w == nil || !w.used {
		q.addPage(p, true)
	}
}

func (q *writeQueue) find(key policy.Key) *write {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.pending[key]
}

// has reports whether a key is on flash, or on its way there.
func (q *writeQueue) has(key policy.Key) bool {
	if w := q.find(key); w != nil {
		return w.page != nil || w.folder != nil
	}
	return onFlash(q.flash, key)
}

// hasFolder is has for every part of a folder's record.
func (q *writeQueue) hasFolder(f *folder) bool {
	for part := range max(int(f.parts.Load()), 1) {
		if !q.has(partKey(f.key, part)) {
			return false
		}
	}
	return true
}

// readPage returns nil if there is none.
func (q *writeQueue) readPage(key policy.Key) *Page {
	if w := q.find(key); w != nil {
		return w.page
	}
	if plain := readBlock(q.flash, key); plain != "" {
		return parsePage(key, plain)
	}
	return nil
}

func (q *writeQueue) isFull() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.weight > q.limit
}

// makeRoom waits for flash if that has fallen too far behind. The caller holds no lock.
func (q *writeQueue) makeRoom() {
	if q.isFull() {
		q.flush(false)
	}
}

// flush does the writes that are queued, those of huge tables only with all.
func (q *writeQueue) flush(all bool) {
	var keys []policy.Key
	q.mu.Lock()
	for key, w := range q.pending {
		if all || w.weight > 0 {
			keys = append(keys, key)
		}
	}
	q.mu.Unlock()
	for _, key := range keys {
		q.flushKey(key, false)
	}
}

// flushKey does a key's write, if one is queued, and returns its size. Unless it
// is forced, what no program has used takes only free room or its own earlier place.
func (q *writeQueue) flushKey(key policy.Key, force bool) int {
	if q.find(key) == nil {
		return 0
	}
	q.writing.Lock()
	defer q.writing.Unlock()
	w, size := q.find(key), 0
	if w == nil {
		return 0
	}
	used := force || w.used || w.folder != nil && w.folder.inUse.Load()
	parts := int32(1)
	switch {
	case w.page == nil && w.folder == nil:
		q.flash.Remove(key)
	case !used && q.flash.Free() <= int64(w.weight) && !onFlash(q.flash, key):
	case w.page != nil:
		if w.page.pinned {
			defer q.flash.PinPuts(key)()
		}
		size = len(w.page.entries)
		writeBlock(q.flash, key, w.page.appendStored(nil))
	default:
		record := w.folder.encode()
		size, parts = len(record), countParts(len(record))
		writeRecord(q.flash, key, record)
		w.folder.parts.Store(parts)
	}
	if used { // it is small, and no file can be reached without it
		hitRecord(q.flash, key, parts)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.pending[key] == w {
		delete(q.pending, key)
		q.weight -= w.weight
	}
	return size
}
