package blockcache

import (
	"cmp"
	"context"
	"slices"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/disk"
)

// A reader's window may be shareOfRoom times the room that is left for
// prefetches. Alone it gets nearly all of that, and among others an equal
// share, without anyone counting the readers.
const shareOfRoom = 16

// cachePort and filePort are a Cache and a File as the prefetcher sees them.
// Package blocks documents their methods.
type (
	cachePort struct{ *Cache }
	filePort  struct{ *File }
)

func (c cachePort) BlockSize() int64 { return int64(c.opts.BlockSize) }

func (c cachePort) HasSharedTier() bool { return c.opts.Shared != nil }

func (c cachePort) Open(path string, e *backing.Entry) blocks.File {
	return filePort{c.Cache.Open(path, e)}
}

func (c cachePort) Limits() blocks.Limits {
	link := c.link()
	limits := blocks.Limits{
		Window:    min(c.inFlight.prefetchLimit.Load(), shareOfRoom*c.inFlight.prefetchRoom.Load()),
		FreeFlash: c.opts.Flash.Free(), Latency: link.IdleLatency, Speed: link.Speed,
	}
	if bandwidth := c.opts.Scheduler.Bandwidth(); bandwidth > 0 {
		limits.Window = min(limits.Window, bandwidth) // a second's worth
		limits.Speed = min(limits.Speed, float64(bandwidth))
	}
	return limits
}

func (c cachePort) Recall(ranges []blocks.Range) {
	type stored struct {
		file *File
		blockRef
		place uint64
	}
	var found []stored
	for _, r := range ranges {
		f := r.File.(filePort).File
		for index := r.First; index < r.End; index++ {
			key := f.block(index).Key
			if size, ok := c.opts.Flash.Size(key); ok && !c.ram.has(key) {
				place, _ := c.opts.Flash.Locate(key)
				found = append(found, stored{f, blockRef{index, size}, place})
			}
		}
	}
	if len(found) == 0 {
		return
	}

	c.inFlight.mu.Lock()
	defer c.inFlight.unlock()
	// What was asked for first is needed first, so the room goes to that.
	room := c.inFlight.prefetchRoom.Load()
	found = slices.DeleteFunc(found, func(b stored) bool {
		block := b.file.block(b.index)
		if c.loads[block.Key] != nil {
			return true
		}
		room -= charge(block.Length)
		return room < 0
	})
	slices.SortFunc(found, func(a, b stored) int { return cmp.Compare(a.place, b.place) })
	var run []*load
	var start, end uint64
	for _, b := range found {
		if c.loads[b.file.block(b.index).Key] != nil || !c.hasRoom(b.file, []blockRef{b.blockRef}, forReadAhead) {
			continue
		}
		if b.place > end+disk.Page || b.place > start+blocks.MaxRequest {
			c.start(run)
			run, start = nil, b.place
		}
		run, end = c.extend(run, b.file, b.blockRef, forReadAhead), b.place+uint64(b.storedSize)
	}
	c.start(run)
}

func (f filePort) Absent(first, end int64) (absent []int64) {
	for index := first; index < end; index++ {
		// In this order, a block cannot slip from its load into a tier unseen.
		b := f.block(index)
		if found, _ := f.cache.inFlight.find(f.cache, b.Key); !found && !f.cache.isCached(b) {
			absent = append(absent, index)
		}
	}
	return absent
}

func (f filePort) Prefetch(indexes []int64, by blocks.Predictor) (started []int64, ok bool) {
	c := f.cache
	why, link := forReadAhead, c.link()
	requests, bytes := int64(link.PrefetchRequests), link.PrefetchBytes
	if by == blocks.Rest { // which is needed some time, not soon
		why, requests, bytes = forBulkPrefetch, requests/2, bytes/2
	}
	failedAt := f.failedAt.Load()
	backlogged := c.prefetching.requests.Load() >= requests || c.prefetching.bytes.Load() >= bytes
	if backlogged || failedAt != nil && c.opts.Clock.Since(*failedAt) < failureMemory {
		return nil, false
	}

	c.inFlight.mu.Lock()
	defer c.inFlight.unlock()
	refs := slices.DeleteFunc(f.withoutLoads(indexes), func(ref blockRef) bool { return ref.storedSize > 0 })
	if !c.hasRoom(f.File, refs, why) {
		return nil, false
	}
	for _, ref := range refs {
		c.marks.add(f.block(ref.index).Key, by)
		started = append(started, ref.index)
	}
	c.launch(f.File, refs, why)
	return started, true
}

// withoutLoads returns those of some blocks that are neither in RAM nor being loaded. The caller holds inFlight.mu.
func (f *File) withoutLoads(indexes []int64) (refs []blockRef) {
	for _, index := range indexes {
		if key := f.block(index).Key; f.cache.loads[key] == nil && !f.cache.ram.has(key) {
			size, _ := f.cache.opts.Flash.Size(key)
			refs = append(refs, blockRef{index, size})
		}
	}
	return refs
}

// loadIntoRAM starts loading some blocks, if there is room for that.
func (f *File) loadIntoRAM(indexes ...int64) {
	c := f.cache
	c.inFlight.mu.Lock()
	defer c.inFlight.unlock()
	if refs := f.withoutLoads(indexes); c.hasRoom(f, refs, forMemory) {
		c.launch(f, refs, forMemory)
	}
}

func (f filePort) Abandon(index int64) { f.cache.inFlight.abandon(f.cache, f.block(index).Key) }

func (f filePort) IsWhole() bool {
	for index := range f.blocksIn(f.size) {
		b := f.block(index)
		if f.cache.isCached(b) {
			continue
		}
		// It may have gone from its load into a tier since that look.
		if _, arrived := f.cache.inFlight.find(f.cache, b.Key); !arrived && !f.cache.isCached(b) {
			return false
		}
	}
	return true
}

func (f filePort) Await(ctx context.Context, index int64, began func(blocks.Wait)) error {
	pieces := []piece{{Block: f.block(index), index: index}}
	err := f.cache.locate(ctx, f.File, pieces, true, forReader)
	began(waitFor(pieces))
	if l := pieces[0].load; l != nil {
		err = l.await(ctx, l.ready)
	}
	pieces[0].letGo()
	f.cache.leave(pieces, false)
	return err
}

// Probe reads one byte. A Stat would not do: some stores describe an object with another ETag than they list.
func (f filePort) Probe(ctx context.Context) error { return f.probe(ctx, 0) }
