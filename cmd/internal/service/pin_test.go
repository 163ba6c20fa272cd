package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
)

const pinnedSize = 20 * 50_000

// A pinRig is a service with 20 files in a/b/set, and a keeper that moves only when it is told to.
type pinRig struct {
	*Service
	t      *testing.T
	source *sourcetest.Source
	clock  *clockwork.FakeClock
}

func newPinRig(t *testing.T) *pinRig {
	r := &pinRig{t: t, source: sourcetest.New()}
	r.source.POSIX, r.source.PageSize = true, 6
	for i := range 20 {
		r.source.Put(fmt.Sprint("a/b/set/", i), sourcetest.Noise(i, pinnedSize/20))
	}
	r.start(testOptions(r.source, t.TempDir()))
	return r
}

func (r *pinRig) start(o Options) {
	r.clock = clockwork.NewFakeClock()
	o.clock = r.clock
	s, err := open(r.t.Context(), o)
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, s.Close()) })
	r.Service = s
	must(r.t, r.clock.BlockUntilContext(r.t.Context(), 1))
}

// pass returns when the keeper has done what is due by then.
func (r *pinRig) pass(d time.Duration) {
	r.clock.Advance(d)
	must(r.t, r.clock.BlockUntilContext(r.t.Context(), 1))
}

func (r *pinRig) pin() error { return r.Pin(r.t.Context(), []string{"a/b/set"}, func(Progress) {}) }

func (r *pinRig) expectPinned(want int64) {
	r.t.Helper()
	if got := r.flash.Stats().PinnedBytes; got < want || got > want+20_000 {
		r.t.Fatalf("%d bytes are pinned; want %d and the listings", got, want)
	}
}

func TestFailedPinIsTriedAgainAndThenCostsNothing(t *testing.T) {
	r := newPinRig(t)
	r.source.SetFault(func(_ context.Context, op, _ string) error {
		if op == "Read" {
			return backing.ErrUnavailable
		}
		return nil
	}, 0)
	if r.pin() == nil {
		t.Fatal("a pin succeeded without its data")
	}
	r.pass(pinTick)
	r.expectPinned(0)
	r.source.SetFault(nil, 0)
	r.pass(firstRetry)
	r.expectPinned(pinnedSize)

	r.pass(time.Hour)
	before := r.source.Counts()
	if r.pass(time.Hour); r.source.Counts() != before {
		t.Errorf("an idle pin went from %+v to %+v", before, r.source.Counts())
	}
}

func TestRefusedListingUnpinsNothing(t *testing.T) {
	for _, refused := range []string{"a", "a/b/set"} {
		r := newPinRig(t)
		must(t, r.pin())
		r.source.SetFault(func(_ context.Context, op, path string) error {
			if path == refused && (op == "List" || path == "a") {
				return syscall.EACCES
			}
			return nil
		}, 0)
		r.pass(pinTick)
		r.expectPinned(pinnedSize)
	}
}

func TestListingsThatLeadToAPinAreKept(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	for i := range 10 {
		r.source.Put(fmt.Sprint("other/", i), sourcetest.Noise(i, 1<<20))
	}
	for range 3 {
		must(t, r.Warm(t.Context(), []string{"other"}, func(Progress) {}))
	}
	must(t, r.Close())
	r.source.SetFault(sourcetest.Down, time.Minute)
	r.start(r.opts)
	for _, folder := range []string{"", "a", "a/b", "a/b/set"} {
		must(t, r.tree.Each(t.Context(), folder, func(meta.Entry) error { return nil }))
	}
	if u, err := r.Cached(t.Context(), "a/b/set"); err != nil || u.PinnedBytes != pinnedSize {
		t.Errorf("%+v, %v", u, err)
	}
}

func TestAPinDuringAReviewKeepsKeysThatWerePinnedAlready(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	must(t, r.flash.Repin(r.pin)) // a round whose own marking knew nothing of the pin
	r.expectPinned(pinnedSize)
}

func TestAChangedListingIsPinnedBeforeTheKeeperComes(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	r.source.Delete("a/b/set/9")
	must(t, r.tree.Each(t.Context(), "a/b/set", func(meta.Entry) error { return nil }))
	r.tree.Save()
	for _, key := range r.tree.Keys("a/b/set", true) {
		if _, there := r.flash.Size(key); there && !r.flash.IsPinned(key) {
			t.Errorf("%v is not pinned", key)
		}
	}
}

func TestAVersionIsRecordedForThePinThatIsLeft(t *testing.T) {
	r := newPinRig(t)
	var once sync.Once
	must(t, r.Pin(t.Context(), []string{"a", "a/b/set"}, func(p Progress) {
		if p.Files > 0 {
			once.Do(func() { _, _, _ = r.Unpin(t.Context(), []string{"a"}) })
		}
	}))
	if pins := r.Pins(); len(pins) != 1 {
		t.Fatalf("the pins are %q", pins)
	}
	if e, _ := r.tree.Peek("a/b/set/0"); !r.tree.IsPinnedVersion("a/b/set/0", e) {
		t.Error("the version is not recorded")
	}
}

func TestPinsOutlastTheMountOfAnotherSource(t *testing.T) {
	r := newPinRig(t)
	must(t, r.pin())
	must(t, r.Close())
	r.source.ID = "another"
	r.start(r.opts)
	r.pass(pinTick)
	must(t, r.review(t.Context()))
	if pins := r.Pins(); len(pins) > 0 {
		t.Errorf("another source has the pins %q", pins)
	}
	r.expectPinned(pinnedSize)
}

// beside starts another service on the same cache.
func (r *pinRig) beside(source *sourcetest.Source, mountPoint string) *pinRig {
	other, o := &pinRig{t: r.t, source: source}, r.opts
	o.Source, o.MountPoint = source, mountPoint
	must(r.t, r.common.Join(&o, nil))
	other.start(o)
	return other
}

func (r *pinRig) unpin() {
	_, failures, err := r.Unpin(r.t.Context(), []string{"a/b/set"})
	must(r.t, errors.Join(err, failures[0]))
}

func TestEachMountOnACacheHasItsOwnPins(t *testing.T) {
	one, source := newPinRig(t), sourcetest.New()
	source.ID = "another"
	source.Put("a/b/set/file", sourcetest.Noise(100, pinnedSize/2))
	two := one.beside(source, "/two")
	must(t, errors.Join(one.pin(), two.pin(), one.review(t.Context()), two.review(t.Context())))
	one.expectPinned(pinnedSize + pinnedSize/2)
	one.unpin()
	one.expectPinned(pinnedSize / 2)
	two.unpin()
	one.expectPinned(0)
}

func TestSourcesWithOneSharedNameKeepEachOthersPins(t *testing.T) {
	one, source := newPinRig(t), sourcetest.New()
	must(t, one.Close())
	one.opts.SharedName, one.opts.CacheDir = "name", t.TempDir()
	one.start(one.opts)
	source.ID = "another"
	for i := range 20 {
		source.Put(fmt.Sprint("a/b/set/", i), sourcetest.Noise(i, pinnedSize/20))
	}
	two := one.beside(source, "/two")
	must(t, errors.Join(one.pin(), two.pin()))
	one.expectPinned(pinnedSize)
	one.unpin()
	one.expectPinned(pinnedSize)
}

func TestTwinsShareBlocksButNotPins(t *testing.T) {
	one := newPinRig(t)
	twin := one.beside(one.source, "/twin")
	must(t, errors.Join(one.pin(), twin.pin()))
	one.expectPinned(pinnedSize)
	one.unpin()
	one.expectPinned(pinnedSize)

	// The twin finds its pins again although it is now the first.
	must(t, errors.Join(one.Close(), twin.Close()))
	twin.opts.Cache = nil
	twin.start(twin.opts)
	if pins := twin.Pins(); len(pins) != 1 {
		t.Errorf("the twin has the pins %q", pins)
	}
	twin.unpin()
	twin.expectPinned(0)
}

func (r *pinRig) pinPaths(paths ...string) error {
	return r.Pin(r.t.Context(), paths, func(Progress) {})
}

func TestPinAndUnpinLeaveOtherPinsAlone(t *testing.T) {
	r := newPinRig(t)
	r.source.Put("other/file", sourcetest.Noise(99, 200_000))
	must(t, r.pin())
	r.pass(pinTick)
	r.source.SetFault(func(_ context.Context, op, path string) error {
		if strings.HasPrefix(path, "a") { // whose listings have expired, with a TTL of 0
			t.Errorf("%s of %s", op, path)
		}
		return nil
	}, 0)
	must(t, r.pinPaths("other"))
	r.expectPinned(pinnedSize + 200_000)
	reviewed := r.pins.reviewDue.Load()
	r.pass(pinTick)
	_, _, err := r.Unpin(t.Context(), []string{"other"})
	must(t, err)
	r.expectPinned(pinnedSize)
	if reviewed || r.pins.reviewDue.Load() {
		t.Error("all the pins are to be walked")
	}
	r.pass(time.Hour)
}

func TestPinThatCannotBeStoredStopsFetching(t *testing.T) {
	r, disk := newPinRig(t), disktest.New(1, nil)
	const files, size = 2000, 100_000
	data := sourcetest.Noise(1, size)
	for i := range files {
		r.source.Put(fmt.Sprint("large/", i), data)
	}
	r.source.PageSize = files
	must(t, r.Close())
	o := r.opts
	o.FlashSize, o.openFile = 1<<30, disk.Open
	r.start(o)
	r.source.SetFault(func(_ context.Context, op, _ string) error {
		if op == "Read" {
			disk.Set(disktest.Full)
		}
		return nil
	}, 0)
	err := r.pinPaths("large")
	first := r.source.Counts().Bytes
	if !errors.Is(err, errNotStored) || first > files*size/2 {
		t.Errorf("the pin fetched %d bytes, and ended with %v", first, err)
	}
	const tries = 5
	for range tries {
		r.pass(lastPause)
	}
	// Requests of the first try may have been under way.
	if more := r.source.Counts().Bytes - first; more > (tries+r.budget.SourceRequests/2)*size {
		t.Errorf("%d more tries fetched %d bytes", tries, more)
	}

	r.source.SetFault(nil, 0)
	disk.Set(disktest.Healthy)
	for i := 10; i < files; i++ {
		r.source.Delete(fmt.Sprint("large/", i))
	}
	sourcetest.Eventually(t, "the pin is whole", func() bool {
		r.pass(lastPause)
		u, err := r.Cached(t.Context(), "large")
		return err == nil && u.PinnedBytes == 10*size
	})
}

func TestPinnedFilesAreReplacedInAFullCache(t *testing.T) {
	r := newPinRig(t)
	for round, name := range []string{"first", "first", "second"} {
		for i := range 8 {
			r.source.Delete(fmt.Sprint("full/first", i))
			r.source.Put(fmt.Sprint("full/", name, i), sourcetest.Noise(10*round+i, 250_000))
		}
		must(t, r.pinPaths("full"))
		r.pass(pinTick)
		r.expectPinned(8 * 250_000)
	}
}

func TestFailedStartLeavesALateDiskAlone(t *testing.T) {
	source, dir := sourcetest.New(), filepath.Join(t.TempDir(), "cache")
	late := t.TempDir()
	must(t, os.WriteFile(filepath.Join(late, "file"), nil, 0o600))
	source.SetFault(func(context.Context, string, string) error {
		return cmp.Or[error](os.Rename(dir, dir+"-hidden"), os.Rename(late, dir), syscall.EACCES)
	}, 0)
	if _, err := open(t.Context(), testOptions(source, dir)); !errors.Is(err, syscall.EACCES) {
		t.Fatal(err)
	}
	_, err := os.Stat(filepath.Join(dir, "file"))
	must(t, err)
}
