// Package blocks is the interface between the block cache and the prefetcher.
// The cache implements Cache and File, and tells an Observer about each read.
// It is a package of its own so that none of this is part of blockcache's public API.
package blocks

import (
	"context"
	"time"

	"github.com/emberfs/emberfs/backing"
)

// MaxRequest is the most bytes that one request to the source asks for. Larger
// ones would save little, and a reader would wait longer for their last block.
const MaxRequest = 4 << 20

// A Predictor is the reason for a prefetch. Package prefetch describes each.
type Predictor uint8

// The predictors, and how many there are.
const (
	Next Predictor = iota
	Same
	Rest
	History
	Predictors
)

func (p Predictor) String() string { return [...]string{"next", "same", "rest", "history"}[p] }

// A Cache is safe for concurrent use, and no method waits.
type Cache interface {
	BlockSize() int64
	// HasSharedTier reports whether a block that is fetched may come from elsewhere than the source.
	HasSharedTier() bool
	Open(path string, e *backing.Entry) File
	// Recall starts loading into memory those of some blocks that are on flash,
	// as far as there is room. Blocks that lie together there share a request.
	Recall(ranges []Range)
	Limits() Limits
}

// A Range is the blocks of a File from First up to End.
type Range struct {
	File       File
	First, End int64
}

// Limits describe the cache and its source at one moment.
type Limits struct {
	Window    int64 // the bytes that one more reader may have prefetched into memory
	FreeFlash int64
	Latency   time.Duration // until the first byte of a reply
	Speed     float64       // bytes a second that the source is known to manage; 0 if unknown
}

// A File is one version of a file. Blocks are counted from 0.
type File interface {
	// Absent returns those blocks from first up to end that are neither cached nor being loaded.
	Absent(first, end int64) []int64
	// Prefetch starts fetching some blocks, given in ascending order. It skips those
	// that have been cached or requested since Absent, and returns the rest.
	// It returns false, and starts nothing, if there is no room or the source is failing.
	Prefetch(indexes []int64, by Predictor) (started []int64, ok bool)
	// Abandon lets others have the memory of a prefetched block that nobody has read.
	Abandon(index int64)
	// IsWhole reports whether every block can be read without the source.
	IsWhole() bool

	// Await loads a block for a reader that is about to come. It calls began before it waits.
	Await(ctx context.Context, index int64, began func(Wait)) error
	// Probe asks the source whether it still has this version, and returns backing.ErrChanged if not.
	Probe(ctx context.Context) error
}

// A Wait says why a reader is held up.
type Wait uint8

// The kinds of Wait, from the best to the worst.
const (
	NoWait   Wait = iota
	ForFlash      // a block is being read from flash
	Late          // a block had been asked for, and has not arrived
	Miss          // nobody had asked the source for a block
)

// An Outcome describes a read that is over. One that failed has only waited.
type Outcome struct {
	Wait   Wait
	Waited time.Duration // if Wait is Late or Miss
	Fresh  int64         // bytes that came from the source for this use of their block

	// Of the blocks from the source that this read was the first to use:
	Blocks, BlockBytes int64
	Prefetched         [Predictors]int64 // their bytes, by who prefetched them
}

// An Observer is a context of a read that wants to hear about it. Neither method may wait.
type Observer interface {
	// Began is called before the read waits, with the range cut to the file's size.
	Began(offset, length int64, wait Wait)
	Ended(Outcome)
}
