// Package budget derives every amount of memory and concurrency in a mount from
// the two sizes that the user gives and the number of processors.
//
// Each amount is a base and a share of the RAM size. The bases add up to less
// than the Allowance. A share is a ceiling, not a reservation: the RAM tier has
// that memory for as long as its owner does not use it.
//
// Mounts that share a cache share one budget; see PerMount.
package budget

import (
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// Allowance is what the process may take beyond the RAM size and the index.
	Allowance = 192 << 20
	// IndexBytes is what it may take for each entry on flash.
	IndexBytes = 64

	// Go's heap may hold Garbage, and GarbagePercent of what is live, before it is collected.
	Garbage        = 16 << 20
	GarbagePercent = 10
)

// A Budget holds the amounts. Sizes are in bytes.
type Budget struct {
	RAMSize, FlashSize int64
	Processors         int
	Mounts             *atomic.Int64 // that share the budget now; nil for one

	Ceilings
	Headroom     int64 // left unused, for what grows between two looks at the process's memory
	InFlightBase int64 // the part of InFlight that is there on any link

	Keepers        int // runs of blocks being compressed and stored at once
	Packers        int // of those, with the mount's codec while readers need the processors
	LargePackers   int // the same with zstd-best, whose tables take 36 MiB
	Streams        int // readers that are followed in one file
	FlashWriters   int // writes under way to flash
	FlashFiles     int // segments kept open
	KernelRequests int // reads that the kernel's page cache may have under way
	SourceRequests int // requests under way to the source that no reader waits for
	Shards         int // of a table that all readers use; a power of two
}

// Ceilings are the shares of memory. Each has one owner, which may take all of it
// and nothing of another's, so their sum is the most that the owners take together.
type Ceilings struct {
	InFlight     int64 // blocks that are being loaded, or wait for their reader
	Names        int64 // listings, and the indexes that find a name in them
	Inodes       int64 // unpacked copies of the inodes in use
	OpenFolders  int64 // copies of the listing pages that programs are reading, for the next server
	Predictors   int64 // what the prefetcher remembers of files and folders in use
	History      int64 // the access history
	Marks        int64 // which cached blocks were prefetched and have not been read
	Uses         int64 // which parts of a block have been read lately
	Deferred     int64 // which blocks are still to be compressed
	ETags        int64 // of objects that a store lists under another ETag than it serves
	FlashBuffers int64 // writes to flash that are being gathered or are under way
	SharedTier   int64 // blocks on their way to the shared tier
}

// New returns the budget of a mount on this machine.
func New(ramSize, flashSize int64) Budget {
	var files unix.Rlimit // Go has raised it as far as it goes
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) != nil {
		files.Cur = 1024
	}
	return For(ramSize, flashSize, runtime.NumCPU(), int(min(files.Cur, 1<<20)))
}

// For returns the budget on a machine with so many processors, where a process may have so many open files.
func For(ramSize, flashSize int64, processors, openFiles int) Budget {
	const MiB = 1 << 20
	// A processor's buffers cost about 4 MiB, so a small RAM size cannot keep many busy.
	busy := min(processors, 4+int(ramSize/(64*MiB)))
	b := Budget{
		RAMSize: ramSize, FlashSize: flashSize, Processors: processors,

		Ceilings: Ceilings{
			InFlight:    48*MiB + ramSize/2,
			Names:       18*MiB + ramSize/8,
			Inodes:      4*MiB + ramSize/32,
			OpenFolders: 4*MiB + ramSize/16,
			Predictors:  3*MiB + ramSize/64,
			History:     MiB + ramSize/256,
			Marks:       2*MiB + ramSize/128,
			Uses:        MiB + ramSize/512,
			Deferred:    MiB + ramSize/256,
			ETags:       MiB + ramSize/256,
			SharedTier:  12*MiB + ramSize/64,
		},
		Headroom:     24*MiB + int64(busy)*MiB,
		InFlightBase: 48 * MiB,

		Keepers:        busy + 2,
		Packers:        max(busy/2, 1),
		LargePackers:   min(max(busy/2, 1), 1+int(ramSize/(1024*MiB))),
		Streams:        max(64, 2*processors),
		FlashWriters:   min(max(busy/4, 2), 16),
		FlashFiles:     max(openFiles/2, 16),
		KernelRequests: max(48, 4*busy),
		SourceRequests: min(max(256, 16*busy), max(openFiles/4, 16)),
		Shards:         16,
	}
	b.FlashBuffers = 8*MiB + int64(b.FlashWriters)*2*MiB
	for b.Shards < 8*processors {
		b.Shards *= 2
	}
	return b
}

// PerMount divides a ceiling of which each mount has an owner of its own.
func (b Budget) PerMount(ceiling int64) int64 {
	if b.Mounts == nil {
		return ceiling
	}
	return ceiling / max(b.Mounts.Load(), 1)
}

// MaxMounts is how many may share the budget. Each takes some memory that is not
// divided: its supervisor, threads, connections and small tables. The Allowance
// has room for the first few, and the RAM tier gives way to the rest.
func (b Budget) MaxMounts() int {
	const inAllowance, each = 4, 16 << 20
	return inAllowance + int(b.RAMSize/each)
}

// OrDefault returns b, or for the zero Budget that of a mount of these sizes on this machine.
func (b Budget) OrDefault(ramSize, flashSize int64) Budget {
	if b == (Budget{}) {
		return New(ramSize, flashSize)
	}
	return b
}
