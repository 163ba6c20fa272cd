package service

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync"

	"github.com/emberfs/emberfs/internal/budget"
)

// resident returns the memory of this process and of its mounts' supervisors.
// Those run the same binary, so the pages of files count only once among them.
func (c *Cache) resident() int64 {
	total, _ := memoryOf(os.Getpid())
	var mostShared int64
	for _, s := range c.running() {
		all, shared := memoryOf(s.opts.Supervisor)
		total, mostShared = total+all-shared, max(mostShared, shared)
	}
	return total + mostShared
}

// memoryOf returns 0 if there is no such process, or no /proc.
func memoryOf(pid int) (resident, shared int64) {
	var addresses int64
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	_, _ = fmt.Sscan(string(statm), &addresses, &resident, &shared)
	return resident * int64(os.Getpagesize()), shared * int64(os.Getpagesize())
}

// ballast is never touched, so it takes addresses and no memory.
var ballast [][]byte

// tuneRuntime fits Go's runtime to a process that serves mounts, unless the environment does.
var tuneRuntime = sync.OnceFunc(func() {
	if os.Getenv("GOMAXPROCS") == "" {
		// Threads that block on /dev/fuse or the disk keep their processor for a
		// while, and with few processors the rest of the program waits for them.
		runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	}
	if os.Getenv("GOGC") != "" {
		return
	}
	// The collector knows only a percentage of the live heap, so the fixed part
	// of its room is that percentage of a ballast. It comes in pieces because
	// the runtime clears, and so touches, any that overlaps memory used before.
	const piece = 2 << 20
	debug.SetGCPercent(-1)
	for range budget.Garbage * 100 / budget.GarbagePercent / piece {
		ballast = append(ballast, make([]byte, piece))
	}
	debug.SetGCPercent(budget.GarbagePercent)
})
