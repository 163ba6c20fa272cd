package flash

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

func contents(t *testing.T, dir string) map[string]string {
	all := map[string]string{}
	for _, path := range files(t, dir, "*") {
		b, err := os.ReadFile(path)
		must(t, err)
		all[filepath.Base(path)] = string(b)
	}
	return all
}

// replaceDir does to a name what mounting a disk over it does.
func replaceDir(t *testing.T, dir, with string) {
	must(t, os.Rename(dir, filepath.Join(t.TempDir(), "hidden")))
	must(t, os.Rename(with, dir))
}

func TestCacheThatComesLateIsTakenUp(t *testing.T) {
	late := mustOpen(t, options(t.TempDir(), 8*mib))
	must(t, late.SetPinList([]PinnedPath{{"source", "late"}}))
	fillPinned(t, late, 20)
	fill(t, late, 20, 40)
	must(t, late.Close())
	before := contents(t, late.opts.Dir)

	r := newRig(t, options(t.TempDir(), 8*mib))
	must(t, r.SetPinList([]PinnedPath{{"source", "early"}}))
	replaceDir(t, r.opts.Dir, late.opts.Dir)
	r.Put(key(100), sourcetest.Noise(100, entrySize)) // into a segment whose number both directories have
	if r.Flush() == nil || !maps.Equal(contents(t, r.opts.Dir), before) {
		t.Error("the store wrote to a directory that it had not loaded")
	}

	if r.Repin(func() error { r.round(); return nil }) == nil {
		t.Error("a round of pinning outlasted its directory")
	}
	fill(t, r.Store, 100, 110)
	must(t, r.Flush())
	for _, s := range []*Store{r.Store, inspect(t, r.opts.Dir)} {
		list, _ := s.PinList()
		if !slices.Equal(list, []PinnedPath{{"source", "late"}, {"source", "early"}}) || pinnedEntries(s, 0, 40) != 20 || intactEntries(s, 0, 110) != 50 {
			t.Errorf("the pins are %q, with %d entries of %d", list, pinnedEntries(s, 0, 40), intactEntries(s, 0, 110))
		}
		if s != r.Store {
			must(t, s.Close())
		}
	}
}

func TestLargerCacheThatComesLateIsLeftAlone(t *testing.T) {
	late := mustOpen(t, options(t.TempDir(), 16*mib))
	fill(t, late, 0, 160)
	must(t, late.Close())
	before := contents(t, late.opts.Dir)
	r := newRig(t, options(t.TempDir(), 4*mib))
	replaceDir(t, r.opts.Dir, late.opts.Dir)
	for range 2 {
		r.Sync()
		r.round()
	}
	if !maps.Equal(contents(t, r.opts.Dir), before) {
		t.Errorf("the directory has changed, and holds %q", files(t, r.opts.Dir, "*"))
	}
}

func TestForeignDirectoryThatComesLateIsLeftAlone(t *testing.T) {
	r, late := newRig(t, options(t.TempDir(), 8*mib)), t.TempDir()
	for _, name := range []string{"thesis.tex", orderName, fileName(1, dataSuffix)} {
		must(t, os.WriteFile(filepath.Join(late, name), []byte(name), 0o600))
	}
	before := contents(t, late)
	fill(t, r.Store, 0, 10)
	replaceDir(t, r.opts.Dir, late)
	for range 2 {
		r.Sync()
		r.round()
	}
	if !maps.Equal(contents(t, r.opts.Dir), before) {
		t.Errorf("the directory has changed, and holds %q", files(t, r.opts.Dir, "*"))
	}
}

func TestNoFileIsCreatedInADirectoryThatComesDuringAnOpen(t *testing.T) {
	r, late := newRig(t, options(t.TempDir(), 8*mib)), t.TempDir()
	var replace sync.Once
	r.disk.Before(func(call disktest.Call, path string) {
		if call == disktest.Open && strings.HasSuffix(path, dataSuffix) {
			replace.Do(func() { replaceDir(t, r.opts.Dir, late) })
		}
	})
	r.Put(key(1), sourcetest.Noise(1, entrySize))
	r.Sync()
	if made := files(t, r.opts.Dir, "*"); len(made) > 0 {
		t.Errorf("%q was created in a directory that had not been loaded", made)
	}
}
