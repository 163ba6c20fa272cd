// Emberfs mounts a slow directory or an S3 bucket read-only, behind a cache in
// RAM and on flash.
package main

import (
	"os"
	"runtime"

	"github.com/emberfs/emberfs/cmd"
)

// The kernel gives a signal such as SIGTERM to the main thread, even while that is
// stuck in a call to a hung disk. So the main thread does no work.
func init() { runtime.LockOSThread() }

func main() {
	go func() { os.Exit(cmd.Main(os.Args)) }()
	select {}
}
