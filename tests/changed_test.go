package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// readBySize reads as a program does that trusts fstat.
func readBySize(f *os.File) ([]byte, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data := make([]byte, info.Size())
	_, err = io.ReadFull(f, data)
	return data, err
}

func TestFileThatChangedBeforeItWasOpened(t *testing.T) {
	for name, look := range map[string]string{
		"listed":              `ls mnt/*`,
		"listed twice":        `ls -l mnt/*; ls -l mnt/*`,
		"described":           `for f in mnt/*/; do stat $f/file $f/other $f/file; done`,
		"opened":              `for f in mnt/large-l*/; do true <$f/file; done`,
		"behind its siblings": `for f in mnt/*/; do stat $f/other; test ! -e $f/a; test ! -e $f/b; test ! -e $f/c; done`,
	} {
		t.Run(name, func(t *testing.T) {
			overBothSources(t, func(r *rig, src source) {
				before, after := files{}, files{}
				for folder, sizes := range map[string][2]int{
					"longer": {5 * kib, 6 * kib}, "shorter": {5 * kib, 10}, "emptied": {1, 0}, "outgrown": {kib, 2 * mib},
					"large-longer": {mib, mib + 1}, "large-shorter": {2 * mib, mib}, "gone": {kib}, "large-gone": {mib},
				} {
					before[folder+"/file"], after[folder+"/file"] = noise("old", sizes[0]), noise("new", sizes[1])
					before[folder+"/other"] = nil
				}
				src.put(before)
				src.settle()
				m := r.mount(src.name, "--metadata-ttl=1h", "--prefetch=off")
				r.sh(look)
				src.put(after)
				for _, gone := range []string{"gone/file", "large-gone/file"} {
					src.remove(gone)
					delete(after, gone)
					_, err := os.Open(m.path(gone))
					r.expectError(gone, err, syscall.ENOENT)
				}
				for name, want := range after {
					if got, err := readBySize(r.open(m.path(name))); err != nil || !bytes.Equal(got, want) {
						r.Errorf("%s: %d bytes that are not the new version, and %v", name, len(got), err)
					}
				}
			})
		})
	}
}

func TestFileOfALongListingThatChangedBeforeItWasOpened(t *testing.T) {
	r := newRig(t)
	src := r.bucket(series("%04d", 1100, 1))
	m := r.mount(src.name, "--metadata-ttl=1h", "--prefetch=off")
	r.sh(`ls mnt`)
	after := files{"0007": noise("new", kib), "1099": noise("new", kib)}
	src.put(after)
	m.expect(after)
}

func TestFileThatChangedBetweenItsOpenAndItsRead(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		src.put(files{"same": noise("old", 3*mib), "longer": noise("old", mib), "shorter": noise("old", mib)})
		src.settle()
		m := r.mount(src.name, "--metadata-ttl=1h", "--prefetch=off")
		r.sh(`ls -l mnt`)
		after := files{"same": noise("new", 3*mib), "longer": noise("new", mib+kib), "shorter": noise("new", mib-kib)}
		opened := map[string]*os.File{}
		for name := range after {
			opened[name] = r.open(m.path(name))
		}
		src.put(after)
		for name, f := range opened {
			got, err := readBySize(f)
			if whole := err == nil && bytes.Equal(got, after[name]); !whole && (name == "same" || !errors.Is(err, syscall.ESTALE)) {
				r.Errorf("%s: not the new version, and %v", name, err)
			}
		}
		m.expect(after)
	})
}

func TestWhatTheCheckOfAnOpenCosts(t *testing.T) {
	r, small, large := newRig(t), series("small/%02d", 20, 8*kib), series("large/%02d", 40, 300*kib)
	m := r.mount(r.bucket(small, large).name, "--metadata-ttl=1h", "--prefetch=off", "--hedge=off")
	r.sh(`ls mnt/*`)
	r.expectAtMost("requests for looking", r.traffic(func() { r.sh(`ls -l mnt/*; test -r mnt/small/00; du mnt`) }).Requests(), 0)
	r.expectAtMost("requests for small files", r.traffic(func() { r.sh(`cat mnt/small/* >/dev/null`) }).Requests(), int64(len(small)))
	if s := m.stats(); s.RAM.Hits+s.Flash.Hits != 0 {
		r.Errorf("first reads count as hits: %+v, %+v", s.RAM, s.Flash)
	}
	r.expectAtMost("bytes for large files", r.traffic(func() { m.expect(large) }).Bytes, large.size())

	m = m.restart()
	r.expectAtMost("requests for cached files", r.traffic(func() { m.expect(join(small, large)) }).Requests(), 0)
}

func TestFirstOpenPutsASmallCachedFileInThePageCache(t *testing.T) {
	r, set := newRig(t), files{"a": noise("a", 1), "b": noise("b", 4*kib), "c": noise("c", 128*kib-1)}
	m := r.mount(r.bucket(set).name)
	r.sh(`emberfs warm mnt`)
	for name, want := range set {
		f := r.open(m.path(name))
		mapped, err := unix.Mmap(int(f.Fd()), 0, len(want)+1, unix.PROT_READ, unix.MAP_SHARED)
		r.must(err)
		reads := m.stats().Reads.Requests
		if !bytes.Equal(mapped[:len(want)], want) || len(want)%os.Getpagesize() != 0 && mapped[len(want)] != 0 {
			r.Errorf("%s: wrong bytes", name)
		}
		if asked := m.stats().Reads.Requests > reads; asked == isLinuxAtLeast(r, 6, 12) {
			r.Errorf("%s: the kernel asked for the bytes: %v", name, asked)
		}
		r.must(unix.Munmap(mapped))
	}
}

func isLinuxAtLeast(r *rig, major, minor int) bool {
	release := make([]int, 2)
	_, err := fmt.Sscanf(string(r.read("/proc/sys/kernel/osrelease")), "%d.%d", &release[0], &release[1])
	r.must(err)
	return slices.Compare(release, []int{major, minor}) >= 0
}

func TestOpenDoesNotWaitForAStalledSource(t *testing.T) {
	r, set := newRig(t), files{"small": noise("small", kib), "large": noise("large", mib)}
	m := r.mount(r.bucket(set).name, "--metadata-ttl=1h", "--timeout=1h")
	r.sh(`ls mnt`)
	release := r.hold(func(request *http.Request) bool { return !s3test.IsList(request) })
	r.sh(`true <mnt/small; true <mnt/large`)
	release()
	m.expect(set)
}

func TestOpensBesideAStalledOneDoNotWaitInTurn(t *testing.T) {
	r := newRig(t)
	r.mount(r.bucket(series("stuck/%02d", 20, kib), files{"other/f": nil}).name, "--metadata-ttl=1h", "--timeout=1h", "--prefetch=off", "--hedge=off")
	r.sh(`ls mnt/stuck`)
	var asked sync.Map
	defer r.hold(func(request *http.Request) bool {
		if s3test.IsGet(request) {
			asked.Store(s3test.Key(request), true)
		}
		return s3test.IsGet(request)
	})()
	r.sh(`true <mnt/stuck/00`)
	for i := 1; i < 20; i++ {
		r.sh(fmt.Sprintf(`emberfs evict mnt/other 2>/dev/null; ls mnt/other; true <mnt/stuck/%02d`, i)) // a request that is answered: the source is not silent
	}
	checked := int64(0)
	for range asked.Range {
		checked++
	}
	r.expectAtMost("files whose open asked the source", checked, 5)
}
