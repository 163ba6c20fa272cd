package tests

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

const bucket = "s3://" + s3test.Bucket

// files maps paths to contents.
type files map[string][]byte

func (f files) names() []string { return slices.Sorted(maps.Keys(f)) }

func (f files) size() (total int64) {
	for _, data := range f {
		total += int64(len(data))
	}
	return total
}

func join(sets ...files) files {
	all := files{}
	for _, set := range sets {
		maps.Copy(all, set)
	}
	return all
}

// noise does not compress, and depends on the seed alone.
func noise(seed string, size int) []byte {
	key := sha256.Sum256([]byte(seed))
	block, _ := aes.NewCipher(key[:]) // the key has a valid length
	data := make([]byte, size)
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(data, data)
	return data
}

// prose compresses well, and no two of its pages are alike.
func prose(seed string, size int) []byte {
	data := make([]byte, 0, size+kib)
	for line := 0; len(data) < size; line++ {
		data = fmt.Appendf(data, "%s, line %-200d\n", seed, line)
	}
	return data[:size]
}

// series is count files of noise, named by a format with one number.
func series(format string, count, size int) files {
	set := files{}
	for i := range count {
		name := fmt.Sprintf(format, i)
		set[name] = noise(name, size)
	}
	return set
}

// sampleTree has sizes on both sides of a page, a frame, a block and a kernel read.
func sampleTree() files {
	set := files{"empty": {}, "a/b/c/deep.txt": prose("deep", 700*kib), "large.bin": noise("large", 5*mib+17)}
	for _, size := range []int{4 * kib, 16 * kib, 256 * kib, mib} {
		for _, off := range []int{-1, 0, 1} {
			name := fmt.Sprintf("sizes/%d", size+off)
			set[name] = noise(name, size+off)
		}
	}
	return set
}

// A source is something to mount, and the way to change it.
type source struct {
	name   string
	put    func(files)
	remove func(name string)
	// settle waits until what was put counts as old. What is read from a
	// directory's files within two seconds of a change is not kept for long.
	settle func()
}

func (r *rig) bucket(initial ...files) source {
	s := source{name: bucket, remove: r.s3.Delete, settle: func() {}, put: func(set files) {
		for name, data := range set {
			r.s3.Put(name, data)
		}
	}}
	s.put(join(initial...))
	return s
}

// directory is src in the rig's directory. Its put replaces files by renaming.
func (r *rig) directory(initial ...files) source {
	dir, changed := r.path("src"), time.Now()
	r.must(os.MkdirAll(dir, 0o755))
	s := source{
		name:   dir,
		remove: func(name string) { r.must(os.Remove(filepath.Join(dir, name))) },
		settle: func() { time.Sleep(time.Until(changed.Add(2200 * time.Millisecond))) },
		put: func(set files) {
			for name, data := range set {
				path := filepath.Join(dir, name)
				r.must(os.MkdirAll(filepath.Dir(path), 0o755))
				r.must(os.WriteFile(r.path("incoming"), data, 0o644))
				r.must(os.Rename(r.path("incoming"), path))
			}
			changed = time.Now()
		},
	}
	s.put(join(initial...))
	return s
}

// overBothSources runs a test over an empty directory and over an empty bucket.
func overBothSources(t *testing.T, test func(*rig, source)) {
	t.Parallel()
	t.Run("directory", func(t *testing.T) {
		r := newRig(t)
		test(r, r.directory())
	})
	t.Run("s3", func(t *testing.T) {
		r := newRig(t)
		test(r, r.bucket())
	})
}

// hold keeps the matching S3 requests waiting until release is called.
func (r *rig) hold(match func(*http.Request) bool) (release func()) {
	released := make(chan struct{})
	r.s3.SetFault(s3test.When(match, func(w http.ResponseWriter, request *http.Request, next http.HandlerFunc) {
		select {
		case <-released:
			next(w, request)
		case <-request.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}))
	return func() { close(released) }
}

// mountShare shows src at share through a FUSE server that stands in for NFS:
// SIGSTOP hangs it, and it can be unmounted from under emberfs.
func (r *rig) mountShare() *process {
	r.Helper()
	self, err := os.Executable()
	r.must(err)
	r.must(os.MkdirAll(r.path("share"), 0o755))
	server := r.with(shareVariable+"="+r.path("src")).start(self, r.path("share"))
	server.awaitReady()
	return server
}

func serveShare(dir, point string) error {
	root, err := fs.NewLoopbackRoot(dir)
	if err != nil {
		return err
	}
	server, err := fs.Mount(point, root, &fs.Options{MountOptions: fuse.MountOptions{
		Name: "share", DirectMount: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	server.Wait()
	return nil
}
