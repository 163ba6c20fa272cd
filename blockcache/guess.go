package blockcache

import (
	"cmp"
	"slices"

	"github.com/emberfs/emberfs/blockcache/internal/pattern"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/guess"
)

// A stream may run ahead by shareOfRoom times the room that is left for
// guesses. Alone it gets nearly all of staging, and among others an equal
// share, without anyone counting the streams.
const shareOfRoom = 16

// largeFile is the size above which reading a file's head says anything about the next one's.
const largeFile = 1 << 20

// expect tells the file's detectors of a located read, and starts what they
// foresee. It reports whether they heard.
func (f *File) expect(pieces []piece, offset, n int64) (_ pattern.Ticket, heard bool) {
	c := f.cache
	if n == f.size || !c.opts.Scheduler.Allows(guess.Kind{}) {
		return pattern.Ticket{}, false
	}
	read := pattern.Read{Offset: offset, Length: n}
	for i := range pieces {
		p := &pieces[i]
		read.Missed = read.Missed || p.missed
		read.Waits = read.Waits || p.content == nil && (p.flight == nil || !isClosed(p.flight.ready))
	}
	if !f.lockFor(pieces) {
		return pattern.Ticket{}, false
	}
	defer f.mu.Unlock()
	if f.pattern == nil {
		f.pattern = pattern.New(f.size, f.blockSize(), c.opts.Budget.Streams)
	}
	limits := pattern.Limits{Reach: min(c.staging.reach.Load(), shareOfRoom*c.staging.roomAhead.Load()), Room: c.opts.Flash.Free()}
	if bandwidth := c.opts.Scheduler.Bandwidth(); bandwidth > 0 {
		limits.Reach = min(limits.Reach, bandwidth) // a second's worth
	}
	head := pattern.Head{}
	if last := c.lastHead.Load(); last != nil && f.size > largeFile {
		head = *last
	}
	return f.pattern.Ask(read, head, limits, (*fetcher)(f)), true
}

// lockFor takes mu. A plain hit is not worth waiting for it, and goes unheard instead.
func (f *File) lockFor(pieces []piece) bool {
	for i := range pieces {
		if pieces[i].flight != nil {
			f.mu.Lock()
			return true
		}
	}
	return f.mu.TryLock()
}

// deliver follows a call of expect that was heard. The fresh bytes came from the source.
func (f *File) deliver(ticket pattern.Ticket, pieces []piece, n, fresh int64) {
	if !f.lockFor(pieces) {
		return
	}
	head, fromStart := f.pattern.Delivered(ticket, n, fresh)
	f.mu.Unlock()
	if fromStart && fresh > 0 && f.size > largeFile {
		f.cache.lastHead.Store(new(head))
	}
}

// A fetcher is a File as its detectors see it.
type fetcher File

func (f *fetcher) Fetch(first, end int64, need pattern.Need) bool {
	return (*File)(f).guess(first, end, need == pattern.Next, guess.Kind{Bulk: need == pattern.Later})
}

// guess starts loading those blocks from first up to end that would come from
// flash, or those that would not. It reports whether there was room and credit.
func (f *File) guess(first, end int64, fromFlash bool, kind guess.Kind) bool {
	why := forSoon
	if kind.Bulk {
		why = forLater
	}
	return f.cache.opts.Scheduler.Allows(kind) && f.loadAhead(first, end, fromFlash, why, kind)
}

func (f *File) loadAhead(first, end int64, fromFlash bool, why purpose, kind guess.Kind) bool {
	c := f.cache
	absent := func(index int64) (load, bool) {
		key := f.block(index).Key
		size, ok := c.opts.Flash.Size(key)
		return load{index, size}, ok == fromFlash && !c.ram.has(key)
	}
	for ; first < end; first++ { // most often there is nothing to do, which takes no lock to see
		if _, ok := absent(first); ok {
			break
		}
	}
	if first >= end {
		return true
	}
	if !fromFlash && (c.troubled.Load() || f.recentFailure() != nil) {
		return false
	}

	c.staging.mu.Lock()
	defer c.staging.unlock()
	var loads []load
	bytes := int64(0)
	for index := first; index < end; index++ {
		b := f.block(index)
		if l, ok := absent(index); ok && c.staging.flights[b.Key] == nil {
			loads, bytes = append(loads, l), bytes+int64(b.Length)
		}
	}
	if len(loads) == 0 {
		return true
	}
	if !c.hasRoom(f, loads, why) || !fromFlash && why.isGuess() && !c.opts.Scheduler.Grant(kind, bytes, len(f.requests(loads))) {
		return false
	}
	c.launch(f, loads, why)
	return true
}

// Prefetch starts loading the whole of a small file, if there is room for that. It is no guess, and needs no credit.
func (f *File) Prefetch() {
	end := f.blocksIn(f.size)
	_ = f.loadAhead(0, end, false, forMemory, guess.Kind{}) && f.loadAhead(0, end, true, forMemory, guess.Kind{})
}

// Guess starts fetching what is not cached of a file that no program has opened,
// from an offset on, as far as there is room and credit. It returns how far that is.
func (f *File) Guess(offset int64, kind guess.Kind) int64 {
	for ; offset < f.size; offset += f.WarmStep() {
		if !f.guess(offset/f.blockSize(), f.blocksIn(offset+f.WarmStep()), false, kind) {
			return offset
		}
	}
	return f.size
}

// Recall starts loading into memory what flash has of some small files, as far
// as there is room. Files that were fetched together lie together, so it takes few requests.
func (c *Cache) Recall(files []*File) {
	type stored struct {
		file *File
		load
		place uint64
	}
	var blocks []stored
	for _, f := range files {
		for index := range f.blocksIn(f.size) {
			key := f.block(index).Key
			if size, ok := c.opts.Flash.Size(key); ok && !c.ram.has(key) {
				place, _ := c.opts.Flash.Locate(key)
				blocks = append(blocks, stored{f, load{index, size}, place})
			}
		}
	}
	slices.SortFunc(blocks, func(a, b stored) int { return cmp.Compare(a.place, b.place) })

	c.staging.mu.Lock()
	defer c.staging.unlock()
	var run []*flight
	var start, end uint64
	for _, b := range blocks {
		if c.staging.flights[b.file.block(b.index).Key] != nil || !c.hasRoom(b.file, []load{b.load}, forSoon) {
			continue
		}
		if b.place > end+disk.Page || b.place > start+pattern.MaxRange {
			c.start(run)
			run, start = nil, b.place
		}
		run, end = append(run, c.newFlight(b.file, b.load, forSoon, run)), b.place+uint64(b.storedSize)
	}
	c.start(run)
}
