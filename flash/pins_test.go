package flash

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/policy"
)

// fillPinned pins the first half as it is put, and the rest afterwards.
func fillPinned(t *testing.T, s *Store, n int) {
	t.Helper()
	stop := s.PinPuts(key(0))
	fill(t, s, 0, n/2)
	stop()
	for i := n / 2; i < n; i++ {
		fill(t, s, i, i+1)
		must(t, s.PinEntry(key(i)))
	}
	must(t, s.Flush())
}

func pinnedEntries(s *Store, from, to int) (n int) {
	for i := from; i < to; i++ {
		if s.IsPinned(key(i)) {
			n++
		}
	}
	return n
}

func TestPinnedEntriesStayAndAreNotRewritten(t *testing.T) {
	for _, name := range policies {
		t.Run(name, func(t *testing.T) {
			o := options(t.TempDir(), 8*mib)
			o.Policy, o.SegmentSize = name, 256<<10
			r := newRig(t, o)
			fillPinned(t, r.Store, 80)
			place, _ := r.Locate(key(0))
			before := r.Stats().WrittenBytes
			fill(t, r.Store, 100, 400)
			if now, _ := r.Locate(key(0)); now != place || r.Stats().WrittenBytes-before > 300*entrySize*11/10 {
				t.Errorf("%d bytes were written for %d put", r.Stats().WrittenBytes-before, 300*entrySize)
			}
			if intactEntries(r.Store, 0, 80) != 80 || r.Stats().PinnedBytes != 80*entrySize {
				t.Errorf("%d entries are left, and %d bytes pinned", intactEntries(r.Store, 0, 80), r.Stats().PinnedBytes)
			}
		})
	}
}

func TestPinsOutlastAPowerCut(t *testing.T) {
	r, list := newRig(t, options(t.TempDir(), 4*mib)), []PinnedPath{{"source", "a/\xff"}, {"", ""}}
	must(t, r.SetPinList(list))
	fillPinned(t, r.Store, 20)
	fill(t, r.Store, 100, 200)
	r.afterPowerCuts(func(after *Store) {
		if got, _ := after.PinList(); !slices.Equal(got, list) || pinnedEntries(after, 0, 200) != 20 || intactEntries(after, 0, 20) != 20 {
			t.Fatalf("the list is %q, and %d entries are pinned", got, pinnedEntries(after, 0, 200))
		}
	})
	must(t, r.SetPinList(nil))
	if left := files(t, r.opts.Dir, "*pins*"); len(left) > 0 {
		t.Errorf("with no pins there is still %v", left)
	}
}

func TestShrinkTakesPinnedEntriesLast(t *testing.T) {
	o := options(t.TempDir(), 16*mib)
	r := newRig(t, o)
	fillPinned(t, r.Store, 60)
	fill(t, r.Store, 100, 200)
	must(t, r.checkpoint()) // the order file does not know these
	for size, all := range map[int64]bool{6 * mib: true, 3 * mib: false} {
		o.Dir, o.Size = crashed(t, o.Dir), size
		s := mustOpen(t, o)
		fill(t, s, 200, 300)
		pinned := pinnedEntries(s, 0, 60)
		if all != (pinned == 60) || pinned < 20 || intactEntries(s, 0, 60) < pinned || diskUsed(o.Dir) > size {
			t.Errorf("in %d bytes, %d entries are pinned and %d bytes used", size, pinned, diskUsed(o.Dir))
		}
		must(t, s.Close())
		o.Dir = r.opts.Dir
	}
}

func TestRepinFreesWhatItLeavesOut(t *testing.T) {
	o := options(t.TempDir(), 8*mib)
	o.SegmentSize = 256 << 10
	r := newRig(t, o)
	fillPinned(t, r.Store, 80)
	if r.Repin(func() error { return os.ErrClosed }) == nil || pinnedEntries(r.Store, 0, 80) != 80 {
		t.Fatal("a round that failed unpinned something")
	}
	must(t, r.Repin(func() error { return errors.Join(r.PinEntry(key(3)), r.PinEntry(key(50))) }))
	r.Hit(key(20))
	fill(t, r.Store, 100, 190)
	if pinnedEntries(r.Store, 0, 80) != 2 || intactEntries(r.Store, 3, 4)+intactEntries(r.Store, 50, 51) != 2 {
		t.Error("the entries that were pinned again are not the pinned ones")
	}
	if intactEntries(r.Store, 100, 190) != 90 || intactEntries(r.Store, 20, 21) != 1 {
		t.Error("unpinned entries that nobody used did not go first")
	}
}

func TestPinsKeepToTheirRoom(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 4*mib))
	stop := r.PinPuts(key(0))
	fill(t, r.Store, 0, 200)
	stop()
	used, room := r.PinSpace()
	if err := r.PinEntry(key(199)); !errors.Is(err, ErrPinsFull) || used < room-entrySize || used > room*21/20 {
		t.Errorf("%d of %d bytes are pinned, and one more entry gets %v", used, room, err)
	}
}

// Each checkpoint pads a listing that was refreshed to a page.
func TestRefreshedPinsDoNotFillTheCache(t *testing.T) {
	r, listing := newRig(t, options(t.TempDir(), 2*mib)), policy.Key{Hi: 8}
	defer r.PinPuts(listing)()
	for i := range uint64(600) {
		sourcetest.Eventually(t, "a Put succeeds", func() bool { return r.Put(policy.Key{Hi: 8, Lo: i}, []byte("names")) })
		must(t, r.Flush())
	}
	fill(t, r.Store, 0, 15)
	if n := intactEntries(r.Store, 0, 15); n != 15 || !r.IsPinned(listing) {
		t.Errorf("%d of 15 entries fit beside 3,000 pinned bytes", n)
	}
}

func TestPinsFileOfFormat1(t *testing.T) {
	golden, err := os.ReadFile("testdata/emberfs-pins-1")
	must(t, err)
	for _, damaged := range []bool{false, true} {
		dir, want := t.TempDir(), []PinnedPath{{"s3://bucket", "train/é"}, {"dir:/data", ""}}
		if damaged {
			golden[5], want = golden[5]^1, nil
		}
		must(t, os.WriteFile(filepath.Join(dir, "emberfs-pins-1"), golden, 0o600))
		s := mustOpen(t, options(dir, 2*mib))
		if got, ok := s.PinList(); !ok || !slices.Equal(got, want) {
			t.Errorf("damaged: %v; the list is %q", damaged, got)
		}
		must(t, s.Close())
	}
}
