package service

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/frame"
)

const (
	// allowance is what the process may take beyond --ram-size and the index.
	allowance  = 192 << 20
	indexBytes = 64 // for each entry on flash
	// outsideHeap is the program's own code, and the garbage collector's overshoot.
	outsideHeap = 44 << 20

	baseStaging  = 72 << 20
	sharedMemory = 16 << 20
	// A RAM tier larger than lendAbove gives an eighth of the excess to read-ahead, up to maxLoan.
	lendAbove = 512 << 20
	maxLoan   = 512 << 20
)

// divideMemory sizes the RAM tier and the staging area. A link is full only
// when its speed times its latency is in flight, and whoever has a very fast
// link also has the memory for it.
func divideMemory(ramSize int64, codec frame.Codec, sharing bool) (ram, staging int64) {
	loan := min(max(ramSize-lendAbove, 0)/8, maxLoan)
	staging = baseStaging + loan - codec.Memory()
	if sharing {
		staging -= sharedMemory
	}
	return ramSize - loan, staging
}

// tuneRuntime holds the garbage collector to the promise on memory until stop
// is called. Settings in the environment are left alone.
func tuneRuntime(ramSize int64, store *flash.Store) (stop func() error) {
	if os.Getenv("GOMAXPROCS") == "" {
		// Threads that block on /dev/fuse or the disk keep their processor for a
		// while, and with few processors the rest of the program waits for them.
		runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	}
	if os.Getenv("GOMEMLIMIT") != "" {
		return func() error { return nil }
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	setLimit := func() {
		metrics.Read(live)
		promised := ramSize + allowance - outsideHeap + indexBytes*store.Stats().Entries
		// The kernel's inodes pin memory that no collection can free. A limit
		// under the live heap would only burn the processors.
		debug.SetMemoryLimit(max(promised, int64(live[0].Value.Uint64())*17/16+16<<20))
	}
	setLimit()
	done := make(chan struct{})
	go func() {
		tick := time.NewTicker(100 * time.Millisecond)
		defer tick.Stop()
		for {
			select {
			case <-tick.C:
				setLimit()
			case <-done:
				return
			}
		}
	}()
	return func() error {
		close(done)
		return nil
	}
}
