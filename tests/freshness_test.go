package tests

import (
	"bytes"
	"errors"
	"io"
	"os"
	"syscall"
	"testing"
	"time"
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
