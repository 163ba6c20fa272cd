package main

import (
	"bytes"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30

	// poolSize is odd, so that bytes from the wrong block or page never look right.
	poolSize = 32*mib + 4099
)

// A file's bytes are its pool's, from start on and round again. That makes any
// size free to serve and cheap to verify. No system here finds repeats so far apart.
type file struct {
	path  string
	size  int64
	pool  []byte
	start int64
}

// at returns the file's bytes from offset on: at least one, and at most limit.
func (f file) at(offset, limit int64) []byte {
	rest := f.pool[(f.start+offset)%int64(len(f.pool)):]
	return rest[:min(limit, int64(len(rest)))]
}

// matches reports whether got is what the file holds at offset.
func (f file) matches(offset int64, got []byte) bool {
	if offset+int64(len(got)) > f.size {
		return false
	}
	for len(got) > 0 {
		want := f.at(offset, int64(len(got)))
		if !bytes.Equal(got[:len(want)], want) {
			return false
		}
		offset, got = offset+int64(len(want)), got[len(want):]
	}
	return true
}

// noise does not compress.
var noise = sync.OnceValue(func() []byte {
	pool := make([]byte, poolSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // never fails
	return pool
})

// text is Go source.
var text = sync.OnceValue(func() []byte {
	var pool []byte
	for _, f := range goFiles(".") {
		if pool = append(pool, f.pool...); len(pool) >= poolSize {
			return pool[:poolSize]
		}
	}
	return pool
})

// goFiles returns the .go files in these folders of the toolchain's own source.
func goFiles(folders ...string) []file {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	check(err)
	src := os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src"))
	var files []file
	for _, folder := range folders {
		check(fs.WalkDir(src, folder, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() || filepath.Ext(path) != ".go" {
				return err
			}
			data, err := fs.ReadFile(src, path)
			files = append(files, file{path: path, size: int64(len(data)), pool: data})
			return err
		}))
	}
	return files
}

func totalSize(files []file) (size int64) {
	for _, f := range files {
		size += f.size
	}
	return size
}
