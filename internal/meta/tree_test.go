package meta

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/policy"
)

type rig struct {
	*Tree
	t      *testing.T
	source *sourcetest.Source
}

// newRig has a folder "big" of 100 files on 10 pages, and "small" with one.
func newRig(t *testing.T, ttl time.Duration) *rig {
	log := slog.New(slog.DiscardHandler)
	store, err := flash.Open(flash.Options{Dir: t.TempDir(), Size: 8 << 20, MaxEntry: MaxStored, Policy: "s3fifo", Log: log})
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, source: sourcetest.New()}
	r.source.PageSize = 10
	for i := range 100 {
		r.source.Put(big(i), nil)
	}
	r.source.Put("small/f", nil)
	r.Tree = New(Options{Source: r.source, Flash: store, TTL: ttl, Log: log})
	t.Cleanup(func() {
		r.Close()
		if err := store.Close(); err != nil {
			t.Error(err)
		}
	})
	return r
}

func big(i int) string { return fmt.Sprintf("big/%02d", i) }

func (r *rig) restart() {
	r.Close()
	r.Tree = New(r.opts)
}

func (r *rig) expect(path string, want error) {
	r.t.Helper()
	e, _, err := r.Lookup(r.t.Context(), path)
	if _, name := Split(path); !errors.Is(err, want) || err == nil && e.Name() != name {
		r.t.Errorf("%s: got %q and %v, want %v", path, e.Name(), err, want)
	}
}

func (r *rig) names(folder string) (names []string) {
	r.t.Helper()
	if err := r.Each(r.t.Context(), folder, func(e Entry) error { names = append(names, e.Name()); return nil }); err != nil {
		r.t.Error(err)
	}
	return names
}

func (r *rig) expectCalls(stats, lists int) {
	r.t.Helper()
	if c := r.source.Counts(); c.Stats != stats || c.Lists != lists {
		r.t.Errorf("%d Stats and %d Lists, want %d and %d", c.Stats, c.Lists, stats, lists)
	}
}

func TestListingAnswersLookupsAndMissesAcrossARestart(t *testing.T) {
	r := newRig(t, time.Hour)
	for range 2 {
		if names := r.names("big"); len(names) != 100 || !slices.IsSorted(names) {
			t.Errorf("listed %v", names)
		}
		r.restart()
		r.expect(big(77), nil)
		r.expect(big(77)+"x", syscall.ENOENT)
		r.expect("small/f", nil)
		r.expect("small/g", syscall.ENOENT)
	}
	r.expectCalls(0, 11)
}

func TestOneNameDoesNotListALongFolder(t *testing.T) {
	r := newRig(t, time.Hour)
	r.expect(big(77), nil)
	r.expect(big(77), nil)
	r.expect("big/x", syscall.ENOENT)
	r.expectCalls(2, 1)
}

func TestManyLookupsPayForTheListing(t *testing.T) {
	r := newRig(t, time.Hour)
	for i := range 16 {
		r.expect(big(99-i), nil)
	}
	sourcetest.Eventually(t, "pages arrive", func() bool { p, _ := r.Place("big", "75"); return p != nil })
	r.expect(big(75), nil)
	r.expectCalls(16, 8)
}

func TestDirectoryIsListedOnlyAfterSeveralLookups(t *testing.T) {
	r := newRig(t, time.Hour)
	r.source.POSIX = true
	r.restart()
	for _, name := range []string{"a", "b", "c", "d"} {
		r.expect("small/"+name, syscall.ENOENT)
	}
	r.expectCalls(2, 1)
}

func TestLookupsWorkWhereListingIsDenied(t *testing.T) {
	r := newRig(t, time.Hour)
	r.source.SetFault(func(_ context.Context, op, _ string) error {
		if op == "List" {
			return syscall.EACCES
		}
		return nil
	}, 0)
	r.expect(big(1), nil)
	r.expect(big(2), nil)
	r.expectCalls(2, 1)
}

func TestZeroTTLAsksEachTime(t *testing.T) {
	r := newRig(t, 0)
	r.names("small")
	r.expect("small/f", nil)
	r.source.Delete("small/f")
	r.expect("small/f", syscall.ENOENT)
	r.expectCalls(2, 1)
}

func TestKernelGetsOnlyWhatIsLeftOfTheTTL(t *testing.T) {
	r := newRig(t, time.Hour)
	r.expect("small/f", nil)
	time.Sleep(20 * time.Millisecond)
	if _, left, _ := r.Lookup(t.Context(), "small/f"); left > time.Hour-20*time.Millisecond || left < time.Hour/2 {
		t.Errorf("%v left", left)
	}
}

func TestNewFirstPageIsNeverFollowedByOldPages(t *testing.T) {
	r := newRig(t, time.Hour)
	r.names("big")
	r.source.Delete(big(0)) // which moves every name up by one
	r.Forget(big(0))
	r.expect(big(1), nil)
	r.expect(big(10), nil)
	r.expect(big(11), nil)
	if names := r.names("big"); len(slices.Compact(names)) != 99 || len(names) != 99 {
		t.Errorf("listed %v", names)
	}
	before := r.source.Counts()
	r.expect("big/55x", syscall.ENOENT)
	r.expectCalls(before.Stats, before.Lists)
}

func TestExpireEndsTheMemoryOfAMissingName(t *testing.T) {
	r := newRig(t, time.Hour)
	r.expect("big/new", syscall.ENOENT)
	r.source.Put("big/new", nil)
	r.expect("big/new", syscall.ENOENT)
	r.Expire("")
	r.expect("big/new", nil)
}

func TestOutageServesExpiredPagesAndClaimsNothingElse(t *testing.T) {
	hang := func(ctx context.Context, _, path string) error {
		if path == "unseen" || path == "unseen/f" {
			return backing.ErrUnavailable // as after the timeout
		}
		<-ctx.Done()
		return ctx.Err()
	}
	for _, fault := range []sourcetest.Fault{sourcetest.Down, hang} {
		r := newRig(t, time.Nanosecond)
		if err := r.Check(t.Context()); err != nil {
			t.Fatal(err)
		}
		r.names("big")
		r.source.SetFault(fault, StaleAfter)
		r.restart()
		if err := r.Check(t.Context()); err != nil {
			t.Errorf("Check: %v", err)
		}
		r.expect(big(77), nil)
		r.expect("unseen/f", backing.ErrUnavailable)
		if names := r.names("big"); len(names) != 100 {
			t.Errorf("listed %v", names)
		}
	}
}

func TestForgottenNameLeavesItsSiblingsForAnOutage(t *testing.T) {
	r := newRig(t, time.Hour)
	r.names("big")
	r.source.Delete(big(55))
	r.Forget(big(55))
	r.restart()
	r.expect(big(55), syscall.ENOENT)
	r.source.SetFault(sourcetest.Down, StaleAfter)
	r.expect(big(1), nil)
	r.expect(big(56), nil)
}

func TestUnfinishedListingLeavesTheLastCompleteOneForAnOutage(t *testing.T) {
	r := newRig(t, time.Nanosecond)
	r.source.NewCursors = true
	r.names("big")
	for range 2 {
		r.Prefetch("big", nil)
	}
	r.source.SetFault(sourcetest.Down, StaleAfter)
	r.restart()
	r.expect(big(77), nil)
	r.expect("big/x", backing.ErrUnavailable)
}

func TestPagesInUseOutliveAFloodOfBlocks(t *testing.T) {
	r := newRig(t, time.Hour)
	if err := r.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.names("small")
	block := make([]byte, MaxStored)
	for i := range uint64(200) {
		r.opts.Flash.Put(policy.Key{Lo: i}, block)
		r.opts.Flash.Hit(policy.Key{Lo: i})
		r.opts.Flash.Hit(policy.Key{Lo: i})
	}
	if _, ok := r.opts.Flash.Size(r.anchorKey()); !ok {
		t.Error("the anchor was evicted")
	}
	sourcetest.Eventually(t, "the listing is on flash", func() bool {
		r.opts.Flash.Put(policy.Key{}, block[:1000])
		_, ok := r.opts.Flash.Size(r.pageKey("small", ""))
		return ok
	})
}

func TestRefusalIsNotAnOutage(t *testing.T) {
	r := newRig(t, time.Nanosecond)
	r.expect("small/f", nil)
	r.source.SetFault(func(context.Context, string, string) error { return syscall.EACCES }, 0)
	r.expect("small/f", syscall.EACCES)
}

func TestSourcesShareNoPages(t *testing.T) {
	r := newRig(t, time.Hour)
	r.expect("small/f", nil)
	r.source.ID = "another"
	r.source.Delete("small/f")
	r.restart()
	r.expect("small/f", syscall.ENOENT)
}

func TestPagesComeBackFromTheirStoredForm(t *testing.T) {
	text := rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })
	entry := rapid.Custom(func(t *rapid.T) backing.Entry {
		number := func() uint32 { return rapid.Uint32().Draw(t, "number") }
		when := func() time.Time { return time.Unix(rapid.Int64Range(-1e11, 1e11).Draw(t, "time"), int64(number()%1e9)) }
		e := backing.Entry{
			Name: text.Draw(t, "name"), Mode: number(), UID: number(), GID: number(), Nlink: number(), Rdev: number(),
			Ino: rapid.Uint64().Draw(t, "ino"), Size: rapid.Int64Min(0).Draw(t, "size"), Mtime: when(), Ctime: when(),
			Version: text.Draw(t, "version"), Target: text.Draw(t, "target"),
		}
		for range number() % 3 {
			e.Xattrs = append(e.Xattrs, backing.Xattr{Name: text.Draw(t, "xattr"), Value: text.Draw(t, "value")})
		}
		return e
	})
	rapid.Check(t, func(t *rapid.T) {
		entries := rapid.SliceOfDistinct(entry, func(e backing.Entry) string { return e.Name }).Draw(t, "entries")
		before := newPage(policy.Key{Hi: 1}, time.Now(), 5, backing.Page{Entries: entries, Next: text.Draw(t, "next")})
		after := decodePage(before.key, slices.Concat(before.encode()...))
		if after == nil || !after.fetched.Equal(before.fetched) || after.chain != 5 || after.next != before.next || after.Len() != len(entries) {
			t.Fatalf("got %+v", after)
		}
		for _, e := range entries {
			if got := after.Entry(after.search(e.Name)).Unpack(); !reflect.DeepEqual(got, e) {
				t.Fatalf("got %+v, want %+v", got, e)
			}
		}
	})
}

func FuzzParsePage(f *testing.F) {
	f.Add(string(appendEntry([]byte{1, 1, 0}, &backing.Entry{Name: "a", Xattrs: []backing.Xattr{{Name: "b", Value: "c"}}})))
	f.Add("\x01\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01")
	f.Fuzz(func(t *testing.T, plain string) {
		if decodePage(policy.Key{}, []byte(plain)) != nil {
			t.Fatal("bytes without a valid sum passed")
		}
		p := parsePage(policy.Key{}, plain)
		for i := 0; p != nil && i < p.Len(); i++ {
			d := decoder{rest: p.Entry(i).packed}
			if e := d.entry(); d.broken || d.rest != "" || e.Name != p.Entry(i).Name() {
				t.Fatalf("entry %d does not parse alone", i)
			}
		}
	})
}
