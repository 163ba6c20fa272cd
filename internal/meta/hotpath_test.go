package meta

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

// cachedTree has listed "data", which has three pages, and "data/small".
func cachedTree(tb testing.TB, k kind) *Tree {
	log := slog.New(slog.DiscardHandler)
	store, err := flash.Open(flash.Options{Dir: tb.TempDir(), Size: 8 << 20, MaxEntry: MaxStored, Policy: "s3fifo", Log: log})
	if err != nil {
		tb.Fatal(err)
	}
	source := sourcetest.New()
	source.PageSize, source.POSIX = 100, k == directory
	for i := range 250 {
		source.Put(fmt.Sprintf("data/a-name-of-more-than-32-bytes-%04d.jpg", i), nil)
	}
	source.Put("data/small/f", nil)
	o := Options{Source: source, Flash: store, TTL: time.Hour, Log: log}
	if k == sorted {
		o.Source = sourcetest.Sorted{Source: source}
	}
	tree := New(o)
	tb.Cleanup(func() { tree.Close(); store.Close() })
	for _, folder := range []string{"data", "data/small"} {
		if err := tree.Each(tb.Context(), folder, func(Entry) error { return nil }); err != nil {
			tb.Fatal(err)
		}
	}
	return tree
}

// hotPaths are the calls that a job makes for each file, with the allocations that each may take.
var hotPaths = []struct {
	name        string
	allocations float64
	call        func(testing.TB, *Tree)
}{
	{"file", 0, func(tb testing.TB, t *Tree) {
		_, _, _ = t.Lookup(tb.Context(), "data/a-name-of-more-than-32-bytes-0123.jpg")
	}},
	{"folder", 0, func(tb testing.TB, t *Tree) { _, _, _ = t.Lookup(tb.Context(), "data/small") }},
	{"missing", 0, func(tb testing.TB, t *Tree) { _, _, _ = t.Lookup(tb.Context(), "data/small/g") }},
	{"peek", 0, func(_ testing.TB, t *Tree) { t.Peek("data/a-name-of-more-than-32-bytes-0123.jpg") }},
	{"list", 2, func(tb testing.TB, t *Tree) { _, _ = t.List(tb.Context(), "data/small", nil) }},
}

func TestCachedAnswersHardlyAllocate(t *testing.T) {
	for _, k := range []kind{sorted, directory} {
		tree := cachedTree(t, k)
		for _, path := range hotPaths {
			if got := testing.AllocsPerRun(1000, func() { path.call(t, tree) }); got > path.allocations {
				t.Errorf("%s, %s: %v allocations", k, path.name, got)
			}
		}
	}
}

func BenchmarkCached(b *testing.B) {
	for _, k := range []kind{sorted, directory} {
		tree := cachedTree(b, k)
		for _, path := range hotPaths {
			b.Run(fmt.Sprint(k, "/", path.name), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					path.call(b, tree)
				}
			})
		}
	}
}

func TestFolderFromASubtreeIsWrittenOnce(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.source.PageSize = 1000
		r.put(50, func(i int) string { return fmt.Sprintf("lib/%02d/f", i) })
		r.startSubtree("lib")
		r.settle()
		for i := range 50 {
			r.expect(fmt.Sprintf("lib/%02d/f", i), nil)
		}
		r.pass(2 * saveEvery)
		var stored int64
		for _, folder := range append(paths(50, func(i int) string { return fmt.Sprintf("lib/%02d", i) }), "lib") {
			size, _ := r.opts.Flash.Size(r.folderKey(folder))
			stored += int64(size)
		}
		if stored == 0 || r.written() != stored {
			r.t.Errorf("%d bytes were written for %d", r.written(), stored)
		}
	})
}
