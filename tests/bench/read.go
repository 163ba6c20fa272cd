package main

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"
)

// Reads go through bare system calls: package os adds several to each open,
// which would blur the differences on small files.

const (
	readSize = mib
	pageSize = 4 * kib
)

var buffers = sync.Pool{New: func() any { return new(directio.AlignedBlock(readSize)) }}

func open(path string, flags int) int {
	for {
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|flags, 0)
		if err == nil {
			return fd
		} else if err != unix.EINTR {
			failf("open %q: %w", path, err)
		}
	}
}

// A reader is an open file that verifies whatever it reads.
type reader struct {
	file
	fd     int
	buffer *[]byte
}

func (t *trial) with(f file, flags int, use func(reader)) {
	r := reader{f, open(t.root+"/"+f.path, flags), buffers.Get().(*[]byte)}
	defer buffers.Put(r.buffer)
	defer unix.Close(r.fd)
	use(r)
}

// read reads length bytes, or up to the end of the file, which must come where it should.
func (r reader) read(offset, length int64) {
	for end := offset + length; offset < end; {
		n, err := unix.Pread(r.fd, (*r.buffer)[:min(end-offset, readSize)], offset)
		switch {
		case err == unix.EINTR:
			continue
		case err != nil:
			failf("read %q at %d: %w", r.path, offset, err)
		case n == 0 && offset == r.size:
			return
		case n == 0 || !r.matches(offset, (*r.buffer)[:n]):
			failf("%q has wrong or missing bytes at %d", r.path, offset)
		}
		offset += int64(n)
	}
}

func (r reader) readAll() { r.read(0, r.size+readSize) }

func (r reader) readScattered(seed, count int) {
	for _, offset := range scatter(r.size, seed, count) {
		r.read(offset, pageSize)
	}
}

// scatter returns the offsets of random pages.
func scatter(size int64, seed, count int) []int64 {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	offsets := make([]int64, count)
	for i := range offsets {
		offsets[i] = random.Int64N(size/pageSize) * pageSize
	}
	return offsets
}

// stream records the speed of reading files from start to end, all at once.
func (t *trial) stream(name string, files ...file) {
	t.speed(name, "MB/s", float64(totalSize(files))/1e6, func() {
		if len(files) == 1 { // on this goroutine, which may be the ordinary user's
			t.with(files[0], 0, reader.readAll)
			return
		}
		parallel(len(files), func(i int) { t.with(files[i], 0, reader.readAll) })
	})
}

// walk records the speed of finding and reading files one by one, as grep -r does.
func (t *trial) walk(name string, files []file) {
	unseen := map[string]file{}
	for _, f := range files {
		unseen[t.root+"/"+f.path] = f
	}
	t.speed(name, "files/s", float64(len(files)), func() {
		check(filepath.WalkDir(t.root, func(path string, entry os.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			f, ok := unseen[path]
			if !ok {
				failf("%q is listed twice or should not exist", path)
			}
			delete(unseen, path)
			t.with(f, 0, reader.readAll)
			return nil
		}))
	})
	if len(unseen) > 0 {
		failf("%d files were not listed", len(unseen))
	}
}

// epoch reads each file once, shuffled, four at a time and with no help from
// the page cache. It returns the percentage of their size that the source sent.
func (t *trial) epoch(files []file, seed uint64) float64 {
	const workers = 4
	order := rand.New(rand.NewPCG(seed, 1)).Perm(len(files))
	return 100 / float64(totalSize(files)) * t.fetched(func() {
		parallel(workers, func(worker int) {
			for i := worker; i < len(order); i += workers {
				t.with(files[order[i]], 0, func(r reader) {
					r.readAll()
					check(unix.Fadvise(r.fd, 0, 0, unix.FADV_DONTNEED))
				})
			}
		})
	})
}
