package tests

import (
	"path/filepath"
	"testing"
)

func TestMountsOfOneSourceOnDefaultSettings(t *testing.T) {
	r, tree := newRig(t), files{"file": noise("file", mib)}
	src := r.bucket(tree).name
	start := func(names ...string) (started []*mount) {
		for _, name := range names { // all at once
			m := &mount{point: r.path(name)}
			m.process = r.emberfs("mount", "--flash-size=64MiB", "--ram-size=16MiB", src, m.point)
			started = append(started, m)
		}
		for _, m := range started {
			m.awaitReady()
			m.expect(tree)
		}
		return started
	}
	dirs := map[string]string{}
	for _, m := range start("a", "b", "c") {
		dirs[m.point] = m.stats().Flash.Directory
		m.stop()
	}

	// Each finds its own again, whichever starts first and whoever else runs.
	for _, name := range []string{"c", "b", "a"} {
		m := start(name)[0]
		r.expectText("the cache of "+name, m.stats().Flash.Directory, dirs[m.point])
		r.expectAtMost("bytes fetched again", m.fetched(), 0)
		m.stop()
	}

	// New mount points take over what is idle.
	for _, m := range append(start("d"), start("e")...) {
		r.expectAtMost("bytes fetched at a new mount point", m.fetched(), 0)
		m.stop()
	}
	if all, _ := filepath.Glob(r.path(".cache/emberfs/*")); len(all) != 3 {
		r.Errorf("three mounts at a time left %q", all)
	}
}
