package blockcache

import (
	"context"

	"github.com/emberfs/emberfs/internal/blocks"
)

// Load brings the first block within reach of a Read that is about to come.
//
// Deprecated: Read does that itself.
func (f *File) Load(ctx context.Context) error {
	return filePort{f}.Await(ctx, 0, func(blocks.Wait) {})
}

// HasEnds reports whether the tiers hold the file's first and last block.
//
// Deprecated: Use Cached.
func (f *File) HasEnds() bool {
	return f.cache.isCached(f.block(0)) && f.cache.isCached(f.block(f.blocksIn(f.size)-1))
}

// Guess starts prefetching a file from an offset on, as far as there is room, and returns how far that is.
//
// Deprecated: Use Prefetch or Warm.
func (f *File) Guess(offset int64, kind struct{ Unopened, Bulk bool }) int64 {
	port, by := filePort{f}, blocks.Next
	if kind.Bulk {
		by = blocks.Rest
	}
	for ; offset < f.size; offset += f.WarmStep() {
		if _, ok := port.Prefetch(port.Absent(offset/f.blockSize(), f.blocksIn(offset+f.WarmStep())), by); !ok {
			return offset
		}
	}
	return f.size
}

// Recall starts loading into memory what flash has of some small files, as far as there is room.
//
// Deprecated: Use Prefetch.
func (c *Cache) Recall(files []*File) {
	var ranges []blocks.Range
	for _, f := range files {
		ranges = append(ranges, blocks.Range{File: filePort{f}, End: f.blocksIn(f.size)})
	}
	cachePort{c}.Recall(ranges)
}
