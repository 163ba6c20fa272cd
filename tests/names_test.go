package tests

import (
	"testing"
	"time"
)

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
