package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// Mapped files are read by a child process. Here, a goroutine stuck in a page
// fault would hold up the garbage collector, and with it the S3 server that
// the fault is waiting for.
const mmapCommand = "read-mapped"

// timeMapped returns the seconds that it takes to read so many random pages
// of a mapping of f, or all of it in order if pages is 0. f must come from oneFile with noise.
func (t *trial) timeMapped(f file, pages int) float64 {
	self, err := os.Executable()
	check(err)
	out, err := t.command(self, mmapCommand, filepath.Join(t.root, f.path), fmt.Sprint(f.size, " ", pages)).CombinedOutput()
	if err != nil {
		failf("reading a mapping: %w: %s", err, out)
	}
	seconds, err := strconv.ParseFloat(string(out), 64)
	check(err)
	return seconds
}

func mmapChild() error {
	return catch(func() {
		if len(os.Args) != 4 {
			failf("%s is for the benchmark's own use", mmapCommand)
		}
		f, pages := file{path: os.Args[2], pool: noise()}, 0
		_, err := fmt.Sscan(os.Args[3], &f.size, &pages)
		check(err)
		offsets, length := scatter(f.size, 0, pages), int64(pageSize)
		if pages == 0 {
			offsets, length = []int64{0}, f.size
		}
		start := time.Now()
		data, err := unix.Mmap(open(f.path, 0), 0, int(f.size), unix.PROT_READ, unix.MAP_SHARED)
		check(err)
		for _, offset := range offsets {
			if !f.matches(offset, data[offset:][:length]) {
				failf("wrong bytes from %d on", offset)
			}
		}
		fmt.Print(time.Since(start).Seconds())
	})
}
