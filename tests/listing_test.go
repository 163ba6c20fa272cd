package tests

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestKernelListsAFolderAgainAlone(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(series("folder/%04d", 300, 0)).name)
	folder := r.open(m.path("folder"))
	first := r.readDirents(folder)
	r.must(folder.Close())
	time.Sleep(500 * time.Millisecond) // the kernel tells the mount of a close afterwards

	folder = r.open(m.path("folder"))
	m.signal(syscall.SIGSTOP)
	resume := time.AfterFunc(10*time.Second, func() { m.signal(syscall.SIGCONT) })
	again := r.readDirents(folder)
	if !resume.Stop() || !slices.Equal(first, again) {
		r.Errorf("the second listing waited for the mount, or differs: %d entries, then %d", len(first), len(again))
	}
	m.signal(syscall.SIGCONT)
}

func TestHalfReadListingIsNotMixedWithTheNext(t *testing.T) {
	const ttl = 500 * time.Millisecond
	overBothSources(t, func(r *rig, src source) {
		src.put(series("folder/z%04d", 200, 0))
		m := r.mount(src.name, "--metadata-ttl", ttl.String())
		folder, other := r.open(m.path("folder")), r.open(m.path("folder"))
		_, err := syscall.ReadDirent(int(folder.Fd()), make([]byte, 1000))
		r.must(err)
		src.put(files{"folder/a": {}}) // moves every entry on by one
		time.Sleep(ttl + ttl/10)

		want := r.readDirents(other)
		for range 3 {
			_, err := folder.Seek(0, io.SeekStart)
			r.must(err)
			if got := r.readDirents(folder); len(got) != 203 || !slices.Equal(got, want) {
				r.Fatalf("%d entries, of which the first are %v", len(got), got[:4])
			}
		}
	})
}

func TestRewindingSeesAChangeAfterTheTTL(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		src.put(files{"folder/0": {}})
		folder := r.open(r.mount(src.name, "--metadata-ttl=200ms").path("folder"))
		for count := 1; count <= 3; count++ {
			r.eventually("the new name is listed", func() bool {
				_, err := folder.Seek(0, io.SeekStart)
				r.must(err)
				return len(r.readDirents(folder)) == 2+count
			})
			src.put(files{fmt.Sprint("folder/", count): {}})
		}
	})
}

// someNames reads an open folder by so small a buffer that it takes only a few names.
func (r *rig) someNames(folder *os.File) []string {
	r.Helper()
	buffer := make([]byte, 1000)
	n, err := syscall.ReadDirent(int(folder.Fd()), buffer)
	r.must(err)
	_, _, names := syscall.ParseDirent(buffer[:n], -1, nil)
	return names
}

func (r *rig) otherNames(folder *os.File) []string {
	r.Helper()
	names, err := folder.Readdirnames(0)
	r.must(err)
	return names
}

func TestFolderHalfReadFromTheKernelsCopyGoesOnThroughARestart(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		tree := series("%04d", 300, 0)
		src := r.bucket(tree)
		m := r.mount(src.name, "--flash-size=0")
		r.sh(`ls mnt`)
		time.Sleep(500 * time.Millisecond) // the kernel tells the mount of a close afterwards
		folder := r.open(m.point)
		names := r.someNames(folder)
		src.remove(names[0])
		replace(m)
		if names = append(names, r.otherNames(folder)...); !slices.Equal(names, tree.names()) {
			r.Errorf("%d names, want %d", len(names), len(tree))
		}
	})
}

func TestOpenFoldersShareTheirPages(t *testing.T) {
	r := newRig(t)
	var err error
	r.binary, err = plainBinary()
	r.must(err)
	tree := series("%04d"+strings.Repeat("x", 200), 1500, 0)
	src := r.bucket(tree)
	m := r.mount(src.name, "--ram-size=0", "--flash-size=0")
	first := r.open(m.point)
	names := r.someNames(first)
	for range 1000 { // each on a page of over 200 KiB
		r.someNames(r.open(m.point))
	}
	var peak int64
	_, err = fmt.Sscan(r.sh(fmt.Sprintf(`awk '/VmHWM/ {print $2}' /proc/%d/status`, m.stats().Process.PID)), &peak)
	r.must(err)
	r.expectAtMost("resident memory", peak*kib, 192*mib)
	src.remove(names[0])
	m.handOver()
	if names = append(names, r.otherNames(first)...); !slices.Equal(names, tree.names()) {
		r.Errorf("%d names, want %d", len(names), len(tree))
	}
}

func TestOpenFolderThatLostItsPageGoesOnOrFails(t *testing.T) {
	r := newRig(t)
	const folders, size = 25, 900 // more pages of over 200 KiB than there is room for
	src, name := r.bucket(), "%04d"+strings.Repeat("x", 200)
	for i := range folders {
		src.put(series(fmt.Sprint(i, "/", i, "-", name), size, 0))
	}
	m := r.mount(src.name, "--ram-size=0", "--flash-size=0", "--prefetch=off")
	var open []*os.File
	var names [][]string
	for i := range folders {
		open = append(open, r.open(m.path(fmt.Sprint(i))))
		names = append(names, r.someNames(open[i]))
	}
	expectRest := func(i int) {
		if got := append(names[i], r.otherNames(open[i])...); !slices.Equal(got, series(fmt.Sprint(i, "-", name), size, 0).names()) {
			r.Errorf("folder %d has %d names, want %d", i, len(got), size)
		}
	}
	expectRest(0)
	src.remove("2/" + names[2][0])
	m.handOver()
	expectRest(1)
	_, err := open[2].Readdirnames(0)
	r.expectError("the folder that has changed", err, syscall.ESTALE)
	_, err = open[2].Seek(0, io.SeekStart)
	r.must(err)
	if got := len(r.otherNames(open[2])); got != size-1 {
		r.Errorf("%d names after a rewind, want %d", got, size-1)
	}
}
