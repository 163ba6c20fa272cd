package service

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
)

var writeGolden = flag.String("write-golden", "", "a new directory for the golden cache of a new format")

// goldenFiles has a file for each codec. "evicted" is on disk too, but removed.
var goldenFiles = map[string][]byte{
	"none":           sourcetest.Noise(1, 17_000),
	"text/s2":        sourcetest.Text(2, 70_000),
	"text/zstd":      sourcetest.Text(3, 70_000),
	"text/zstd-best": sourcetest.Text(4, 70_000),
}

func makeGolden(t *testing.T, dir string) {
	source := sourcetest.New()
	source.PageSize = 2
	source.Put("evicted", []byte("evicted"))
	paths := slices.Sorted(maps.Keys(goldenFiles))
	for _, path := range paths {
		source.Put(path, goldenFiles[path])
	}
	for _, path := range paths {
		o := testOptions(source, dir)
		_, o.Compression = meta.Split(path)
		s, err := open(t.Context(), o)
		must(t, err)
		must(t, s.Warm(t.Context(), []string{path, "evicted"}, func(Progress) {}))
		_, err = s.Evict(t.Context(), "evicted")
		must(t, err)
		_, err = s.Cached(t.Context(), "")
		must(t, err)
		must(t, s.Close())
	}
}

// Each directory in testdata is a cache as a release wrote it. It must open
// whole for ever, so none is ever changed.
func TestGoldenCaches(t *testing.T) {
	if *writeGolden != "" {
		makeGolden(t, *writeGolden)
	}
	goldens, err := os.ReadDir("testdata")
	if err != nil || len(goldens) == 0 {
		t.Fatalf("no golden caches: %v", err)
	}
	for _, golden := range goldens {
		source, dir := sourcetest.New(), t.TempDir()
		source.SetFault(sourcetest.Down, 0)
		must(t, os.CopyFS(dir, os.DirFS("testdata/"+golden.Name())))
		s, err := open(t.Context(), testOptions(source, dir))
		must(t, err)
		for path, want := range goldenFiles {
			_, e, err := s.newWalker(s.tree.Current(), nil).resolve(t.Context(), "", path)
			must(t, err)
			if got, err := s.read(t.Context(), path, e, 0, 1<<20); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: %s has wrong bytes, or %v", golden.Name(), path, err)
			}
		}
		u, err := s.Cached(t.Context(), "")
		if err != nil || u.Files != 5 || u.Bytes-u.FlashBytes != int64(len("evicted")) || s.flash.Stats().Errors != 0 {
			t.Errorf("%s: %+v, %d errors on flash, and %v", golden.Name(), u, s.flash.Stats().Errors, err)
		}
		must(t, s.Close())
	}
}
