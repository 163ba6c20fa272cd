package tests

import (
	"fmt"
	"io"
	"slices"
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
