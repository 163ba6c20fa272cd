package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

func TestChangesShowWithinTheTTL(t *testing.T) {
	t.Parallel()
	for _, ttl := range []time.Duration{0, time.Second} {
		t.Run(ttl.String(), func(t *testing.T) {
			overBothSources(t, func(r *rig, src source) {
				before := files{
					"same-size": noise("old", 300*kib), "grows": []byte("short"), "shrinks": noise("long", mib),
					"folder/removed": {1}, "folder/kept": {2}, "becomes-folder": {3},
				}
				after := files{
					"same-size": noise("new", 300*kib), "grows": noise("grown", mib), "shrinks": []byte("short"),
					"folder/added": {4}, "folder/kept": {2}, "becomes-folder/file": {5}, "new-folder/file": {6},
				}
				src.put(before)
				m := r.mount(src.name, "--metadata-ttl", ttl.String())
				m.expectTree(before)
				_, err := os.Stat(m.path("folder/added"))
				r.expectError("a file that is yet to be added", err, syscall.ENOENT)

				src.remove("folder/removed")
				src.remove("becomes-folder")
				src.put(after)
				time.Sleep(ttl + ttl/10) // the kernel rounds up to its clock tick

				// By name first, and with the page cache left as it is.
				for name, want := range after {
					if !bytes.Equal(r.read(m.path(name)), want) {
						r.Errorf("%s is out of date", name)
					}
				}
				_, err = os.Stat(m.path("folder/removed"))
				r.expectError("a removed file", err, syscall.ENOENT)
				m.expectTree(after)
			})
		})
	}
}

// The kernel is told only what is left of the TTL, so a late first look does not prolong it.
func TestKernelDoesNotAddToTheTTL(t *testing.T) {
	const ttl = 3 * time.Second
	r, now := newRig(t), files{"first": {1}, "second": []byte("newer")}
	src := r.bucket(files{"first": {1}, "second": []byte("old")})
	m := r.mount(src.name, "--metadata-ttl", ttl.String())
	r.read(m.path("first"))
	src.put(now)
	changed := time.Now()
	time.Sleep(ttl * 2 / 3)
	_, err := os.Stat(m.path("second"))
	r.must(err)
	time.Sleep(time.Until(changed.Add(ttl + 100*time.Millisecond)))
	r.expectText("the file after the TTL", string(r.read(m.path("second"))), "newer")
}

func TestRewriteInPlaceThatKeepsSizeAndTime(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"file": []byte("000")})
	src.settle()
	r.mount(src.name, "--metadata-ttl=0s")
	const rewrite = `touch -r src/file stamp; cat mnt/file
		for n in 111 222 333; do printf $n | dd of=src/file conv=notrunc status=none; touch -r stamp src/file; cat mnt/file; done`
	r.expectText("the versions read", r.sh(rewrite), "000111222333")
}

func TestChangeWhileUnmounted(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		before, after := files{"file": noise("old", mib), "removed": {1}}, files{"file": noise("new", mib)}
		src.put(before)
		src.settle()
		m := r.mount(src.name, "--metadata-ttl=1s")
		m.expectTree(before)
		m.stop()
		src.put(after)
		src.remove("removed")
		time.Sleep(time.Second)
		m.restart().expectTree(after)
	})
}

func TestOpenFileNeverMixesVersions(t *testing.T) {
	t.Parallel()
	const size = 20 * mib // beyond what the first read fetches ahead
	old, next := noise("old", size), noise("new", size)
	check := func(r *rig, m *mount, change func()) {
		f := r.open(m.path("file"))
		got := make([]byte, size)
		_, err := io.ReadFull(f, got[:4*kib])
		r.must(err)
		change()
		if m.flags[0] == "--metadata-ttl=0s" {
			m.expect(files{"file": next}) // while the old version is open
		}
		n, err := io.ReadFull(f, got[4*kib:])
		if !bytes.Equal(got[:4*kib+n], old[:4*kib+n]) {
			r.Error("the open file has bytes of the new version")
		}
		if err != nil && !errors.Is(err, syscall.ESTALE) && !errors.Is(err, syscall.EIO) {
			r.Errorf("after %d bytes: %v, want the old version or an error", n, err)
		}
		if err != nil { // "open it again" must work, whatever the TTL
			r.eventually("the new version can be opened", func() bool { return m.compare("file", next) == nil })
		}
	}
	for _, ttl := range []string{"0s", "1h"} {
		t.Run("replaced/"+ttl, func(t *testing.T) {
			overBothSources(t, func(r *rig, src source) {
				src.put(files{"file": old})
				check(r, r.mount(src.name, "--metadata-ttl="+ttl), func() { src.put(files{"file": next}) })
			})
		})
		t.Run("rewritten/"+ttl, func(t *testing.T) {
			r := newRig(t)
			check(r, r.mount(r.directory(files{"file": old}).name, "--metadata-ttl="+ttl), func() {
				r.must(os.WriteFile(r.path("src/file"), next, 0o644))
			})
		})
	}
}

func TestReadersRacingAWriter(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		versions := [][]byte{noise("a", 1500*kib), noise("b", 1500*kib), noise("c", 900*kib)}
		src.put(files{"file": versions[0]})
		m := r.mount(src.name, "--metadata-ttl=0s")
		var readers errgroup.Group
		var reads atomic.Int64
		const enough = 60
		for range 3 {
			readers.Go(func() error {
				for reads.Add(1) < enough {
					got, err := os.ReadFile(m.path("file"))
					if err != nil && !errors.Is(err, syscall.ESTALE) && !errors.Is(err, syscall.EIO) {
						return err
					}
					if !slices.ContainsFunc(versions, func(v []byte) bool { return bytes.HasPrefix(v, got) && (err != nil || len(got) == len(v)) }) {
						return fmt.Errorf("read %d bytes that are no one version, with error %v", len(got), err)
					}
				}
				return nil
			})
		}
		done := make(chan error)
		go func() { done <- readers.Wait() }()
		for i := 1; ; i++ {
			latest := files{"file": versions[i%len(versions)]}
			src.put(latest)
			select {
			case <-time.After(30 * time.Millisecond):
			case err := <-done:
				r.must(err)
				m.expect(latest)
				return
			}
		}
	})
}

func TestFolderInUseFollowsChanges(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		src.put(files{"top/folder/old": {1}})
		m := r.mount(src.name, "--metadata-ttl=0s")
		folder := r.open(m.path("top/folder"))
		r.readDirents(folder)
		src.put(files{"top/folder/new": {2}, "top/beside": {3}})
		src.remove("top/folder/old")
		r.sh(`ls -lR mnt`)

		_, err := folder.Seek(0, io.SeekStart)
		r.must(err)
		names, err := folder.Readdirnames(0)
		r.must(err)
		r.expectText("the names after rewinding", strings.Join(names, " "), "new")
		// Were the folder a new inode now, this would end in "(deleted)", and getcwd would fail in it.
		path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", folder.Fd()))
		r.must(err)
		r.expectText("the folder's path", path, m.path("top/folder"))
	})
}

func TestHardLinkOutlivesItsOtherName(t *testing.T) {
	r, data := newRig(t), noise("file", 2*mib)
	src := r.directory(files{"first": data})
	r.sh(`ln src/first src/second`)
	m := r.mount(src.name, "--metadata-ttl=0s")
	r.open(m.path("first"))
	r.sh(`ls -l mnt`)
	now := files{"first": []byte("replaced"), "second": data}
	src.put(files{"first": now["first"]})
	m.expectTree(now)
}
