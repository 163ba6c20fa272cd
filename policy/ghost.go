package policy

// A ghost remembers the keys most recently added to it, as many as stand for a
// given number of bytes.
type ghost struct {
	window window
	keys   fingerprints
}

func newGhost(bytes int64, maxSlots int) ghost {
	return ghost{window: newWindow(bytes, 256), keys: newFingerprints(maxSlots)}
}

func (g *ghost) add(key Key, size int64) {
	g.keys.put(key, g.window.add(size), &g.window, g.window.span())
}

// take reports whether the key is remembered, and forgets it.
func (g *ghost) take(key Key, size int64) bool {
	at, ok := g.keys.take(key)
	return ok && g.window.remove(at, size)
}

// A stamp numbers a generation of a window. It wraps, and leaves four bits of a
// word free for the index.
type stamp uint32

const (
	stampMask      = 1<<28 - 1
	maxGenerations = 2048
)

// A window is a FIFO queue of limited bytes that does not know its members. It
// counts bytes by generation, and a member keeps the stamp of its own. Taking
// a member out from the middle makes room, as it would in a real queue.
type window struct {
	limit, step int64 // bytes in all, and in one generation
	total       int64
	oldest, now stamp
	bytes       [maxGenerations]int64
}

func newWindow(limit, generations int64) window {
	return window{limit: limit, step: max(1, limit/generations)}
}

// age returns the number of generations since s.
func (w *window) age(s stamp) uint32 { return uint32(w.now-s) & stampMask }

// span returns the greatest age inside the window.
func (w *window) span() uint32 { return w.age(w.oldest) }

func (w *window) contains(s stamp) bool { return w.age(s) <= w.span() }

func (w *window) add(size int64) stamp {
	if w.bytes[w.now%maxGenerations] >= w.step {
		if w.span() == maxGenerations-1 {
			w.expire()
		}
		w.now = (w.now + 1) & stampMask
	}
	w.bytes[w.now%maxGenerations] += size
	w.total += size
	for w.total > w.limit && w.oldest != w.now {
		w.expire()
	}
	return w.now
}

func (w *window) expire() {
	w.total -= w.bytes[w.oldest%maxGenerations]
	w.bytes[w.oldest%maxGenerations] = 0
	w.oldest = (w.oldest + 1) & stampMask
}

// remove takes a member out, and reports whether it was still inside.
func (w *window) remove(s stamp, size int64) bool {
	if !w.contains(s) {
		return false
	}
	size = min(size, w.bytes[s%maxGenerations]) // a key may return at another size
	w.bytes[s%maxGenerations] -= size
	w.total -= size
	return true
}

// fingerprints is a lossy map from keys to stamps, at 8 bytes a slot. A full
// bucket overwrites its oldest slot, and the table doubles, up to maxSlots, when
// that happens too often to slots that were still wanted.
type fingerprints struct {
	buckets  []bucket
	maxSlots int
	lost     int // wanted slots overwritten since the table last grew
}

const bucketSlots = 8 // one cache line

type bucket [bucketSlots]struct {
	print uint32 // 0 if free; also chooses the bucket, so that the table can grow
	at    stamp
}

func newFingerprints(maxSlots int) fingerprints {
	return fingerprints{buckets: make([]bucket, 64), maxSlots: maxSlots}
}

func (f *fingerprints) locate(key Key) (*bucket, uint32) {
	fp := max(1, uint32(key.hash()))
	return &f.buckets[spread(fp, len(f.buckets))], fp
}

// take returns the key's stamp and frees its slot.
func (f *fingerprints) take(key Key) (stamp, bool) {
	b, fp := f.locate(key)
	for i := range b {
		if b[i].print == fp {
			b[i].print = 0
			return b[i].at, true
		}
	}
	return 0, false
}

// put records a key that is absent. Slots older than maxAge are not wanted.
func (f *fingerprints) put(key Key, at stamp, w *window, maxAge uint32) {
	b, fp := f.locate(key)
	slot := &b[0]
	for i := range b {
		if b[i].print == 0 {
			slot = &b[i]
			break
		}
		if w.age(b[i].at) > w.age(slot.at) {
			slot = &b[i]
		}
	}
	if slot.print != 0 && w.age(slot.at) <= maxAge {
		f.lost++
	}
	slot.print, slot.at = fp, at
	if f.lost > len(f.buckets)/8 && 2*len(f.buckets)*bucketSlots <= f.maxSlots && f.crowded(w, maxAge) {
		f.grow()
	}
}

// crowded reports whether enough slots are wanted that the losses are more than
// bad luck, which adds up in a table of any size.
func (f *fingerprints) crowded(w *window, maxAge uint32) bool {
	f.lost = 0
	wanted := 0
	sample := f.buckets[:64]
	for i := range sample {
		for _, slot := range sample[i] {
			if slot.print != 0 && w.age(slot.at) <= maxAge {
				wanted++
			}
		}
	}
	return wanted > len(sample)*bucketSlots*2/5
}

func (f *fingerprints) grow() {
	old := f.buckets
	f.buckets = make([]bucket, 2*len(old))
	for i := range old {
		// A bucket splits in two, so each slot can keep its position.
		for j, slot := range old[i] {
			if slot.print != 0 {
				f.buckets[spread(slot.print, len(f.buckets))][j] = slot
			}
		}
	}
}
