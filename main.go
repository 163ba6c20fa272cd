// Emberfs mounts a slow directory or an S3 bucket read-only, behind a cache in
// RAM and on flash.
package main

import (
	"os"

	"github.com/emberfs/emberfs/cmd"
)

func main() {
	os.Exit(cmd.Main(os.Args))
}
