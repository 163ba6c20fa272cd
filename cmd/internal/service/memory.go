package service

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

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
)

// stagingSize leaves room in the allowance for the optional parts.
func stagingSize(codec frame.Codec, sharing bool) int64 {
	size := baseStaging - codec.Memory()
	if sharing {
		size -= sharedMemory
	}
	return size
}

// limitHeap holds the garbage collector to the promise on memory, unless the environment sets a limit.
func (s *Service) limitHeap() {
	if !s.tuned.Load() || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	s.limiting.Lock()
	defer s.limiting.Unlock()
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	promised := s.opts.RAMSize + allowance - outsideHeap - s.cache.OffHeap() + indexBytes*s.flash.Stats().Entries
	// The kernel's inodes pin memory that no collection can free. A limit
	// under the live heap would only burn the processors.
	limit := max(promised, int64(live[0].Value.Uint64())*17/16+16<<20)
	if limit != s.heapLimit { // setting it stops the world
		s.heapLimit = limit
		debug.SetMemoryLimit(limit)
	}
}

// tuneRuntime fits Go's runtime to a process that serves this one mount.
func (s *Service) tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// Threads that block on /dev/fuse or the disk keep their processor for a
		// while, and with few processors the rest of the program waits for them.
		runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	}
	s.tuned.Store(true)
	s.limitHeap()
	done := make(chan struct{})
	s.closers = append(s.closers, func() error { close(done); return nil })
	go func() {
		tick := time.NewTicker(100 * time.Millisecond)
		defer tick.Stop()
		for {
			select {
			case <-tick.C:
				s.limitHeap()
			case <-done:
				return
			}
		}
	}()
}
