package service

import (
	"os"
	"runtime"
	"runtime/debug"
	"sync"

	"github.com/emberfs/emberfs/internal/budget"
)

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
