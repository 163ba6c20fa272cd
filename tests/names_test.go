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

func TestFileThatChangedBeforeItsFirstRead(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		src.put(files{"same": noise("old", 3*mib), "longer": noise("old", 5*kib), "shorter": noise("old", 5*kib)})
		src.settle()
		m := r.mount(src.name, "--metadata-ttl=1h", "--prefetch=off")
		r.sh(`ls -l mnt`)
		after := files{"same": noise("new", 3*mib), "longer": noise("new", 6*kib), "shorter": noise("new", 4*kib)}
		opened := map[string]*os.File{}
		for name := range after {
			opened[name] = r.open(m.path(name))
		}
		src.put(after)
		for name, f := range opened {
			info, err := f.Stat()
			r.must(err)
			got := make([]byte, info.Size()) // as a program does that trusts fstat
			_, err = io.ReadFull(f, got)
			if whole := err == nil && bytes.Equal(got, after[name]); !whole && (name == "same" || !errors.Is(err, syscall.ESTALE)) {
				r.Errorf("%s: not the new version, and %v", name, err)
			}
		}
		m.expect(after)
	})
}

func TestFolderTimeOnS3MovesWithItsNames(t *testing.T) {
	const ttl = 300 * time.Millisecond
	r := newRig(t)
	src := r.bucket(files{"top/folder/old": {1}})
	m := r.mount(src.name, "--metadata-ttl", ttl.String())
	timeNow := func() string {
		time.Sleep(ttl + ttl/5)
		return r.sh(`ls mnt/top >/dev/null; stat -c %y mnt/top/folder`)
	}
	first := timeNow()
	r.sh(`ls mnt/top/folder`)
	r.expectText("the time after a listing", timeNow(), first)
	src.put(files{"top/folder/new": {2}})
	moved := timeNow()
	if moved == first {
		r.Errorf("the time is still %s", first)
	}
	m.stop()
	m.restart()
	r.expectText("the time after a remount", timeNow(), moved)
}
