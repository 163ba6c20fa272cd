package main

import (
	"bytes"
	"encoding/json"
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

// An extent is a part of a file.
type extent struct{ Offset, Length int64 }

// A mappedRead is the child's input.
type mappedRead struct {
	Path    string
	Size    int64
	Extents []extent
}

// timeMapped returns the seconds that it takes to read these parts of a mapping of f, which is noise from the pool's start.
func (t *trial) timeMapped(f file, extents []extent) float64 {
	self, err := os.Executable()
	check(err)
	input, err := json.Marshal(mappedRead{filepath.Join(t.root, f.path), f.size, extents})
	check(err)
	child := t.command(self, mmapCommand)
	child.Stdin = bytes.NewReader(input)
	out, err := child.CombinedOutput()
	if err != nil {
		failf("reading a mapping: %w: %s", err, out)
	}
	seconds, err := strconv.ParseFloat(string(out), 64)
	check(err)
	return seconds
}

func mmapChild() error {
	return catch(func() {
		var r mappedRead
		check(json.NewDecoder(os.Stdin).Decode(&r))
		f := file{size: r.Size, pool: noise()}
		start := time.Now()
		data, err := unix.Mmap(open(r.Path, 0), 0, int(f.size), unix.PROT_READ, unix.MAP_SHARED)
		check(err)
		for _, e := range r.Extents {
			if !f.matches(e.Offset, data[e.Offset:][:e.Length]) {
				failf("wrong bytes from %d on", e.Offset)
			}
		}
		fmt.Print(time.Since(start).Seconds())
	})
}
