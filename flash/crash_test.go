package flash

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

// A rig is a store on a disk whose power can be cut, with a clock that stands still.
type rig struct {
	*Store
	t     *testing.T
	disk  *disktest.Disk
	clock *clockwork.FakeClock
}

func newRig(t *testing.T, o Options) *rig {
	r := &rig{t: t, disk: disktest.New(1, nil), clock: clockwork.NewFakeClock()}
	must(t, r.disk.Record(o.Dir))
	o.Open, o.Clock = r.disk.Open, r.clock
	r.Store = mustOpen(t, o)
	t.Cleanup(func() {
		r.disk.Before(nil)
		r.disk.Set(disktest.Healthy)
		must(t, r.checkAccounts())
		must(t, r.Close())
	})
	return r
}

// inspect opens a copy of a directory, with so much room that nothing is evicted.
func inspect(t *testing.T, dir string) *Store {
	o, d := options(crashed(t, dir), 1<<30), disktest.New(1, nil)
	must(t, d.Record(o.Dir)) // which spares the real disk the syncs
	o.Open, o.Clock = d.Open, clockwork.NewFakeClock()
	return mustOpen(t, o)
}

// afterPowerCuts shows check several of the states that a power cut could leave now.
func (r *rig) afterPowerCuts(check func(*Store)) {
	for range 8 {
		dir := r.t.TempDir()
		must(r.t, r.disk.PowerCut(dir))
		after := inspect(r.t, dir)
		check(after)
		must(r.t, errors.Join(after.Close(), os.RemoveAll(dir), os.RemoveAll(after.opts.Dir)))
	}
}

// hold stops the first call that matches until release is called, and closes held then.
func (r *rig) hold(call disktest.Call, suffix string) (held <-chan struct{}, release func()) {
	reached, released := make(chan struct{}), make(chan struct{})
	var first sync.Once
	r.disk.Before(func(c disktest.Call, path string) {
		if c == call && strings.HasSuffix(path, suffix) {
			first.Do(func() {
				close(reached)
				<-released
			})
		}
	})
	release = sync.OnceFunc(func() { close(released) })
	r.t.Cleanup(release)
	return reached, release
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// evictFirstSegment fills the store until the reclaimer is held at a call on
// the first segment. That has entry 0, which is hot, and entry 1, which is not.
func evictFirstSegment(t *testing.T, call disktest.Call, suffix string) (r *rig, release func()) {
	r = newRig(t, options(t.TempDir(), 2*mib))
	fill(t, r.Store, 0, 2)
	must(t, r.Flush())
	r.Hit(key(0))
	r.Hit(key(0))
	held, release := r.hold(call, fileName(1, suffix))
	for i := 2; r.Stats().UsedBytes <= r.target; i++ {
		fill(t, r.Store, i, i+1)
	}
	sourcetest.Eventually(t, "the first segment is on its way out", func() bool { return closed(held) })
	return r, release
}

func TestSurvivorsAreDurableBeforeTheirSegmentGoes(t *testing.T) {
	r, _ := evictFirstSegment(t, disktest.Remove, dataSuffix)
	r.afterPowerCuts(func(after *Store) {
		if intactEntries(after, 0, 1) != 1 {
			t.Fatal("the survivor is lost")
		}
	})
}

func TestEvictionDoesNotUndoASync(t *testing.T) {
	for _, replace := range []bool{false, true} {
		r, release := evictFirstSegment(t, disktest.Truncate, dataSuffix)
		var want []byte
		for i := range 2 { // one was moved and one evicted, and both still have their old copy
			if r.Remove(key(i)); replace {
				want = []byte("new")
				r.Put(key(i), want)
			}
		}
		flushed := make(chan error, 1)
		go func() { flushed <- r.Flush() }()
		r.clock.Advance(checkpointEvery)
		sourcetest.Eventually(t, "the keeper has made a checkpoint", func() bool {
			defer r.rlock().Unlock()
			return r.rounds > 0
		})
		if len(flushed) == 0 { // as it should be
			release()
		}
		must(t, <-flushed)
		r.afterPowerCuts(func(after *Store) {
			for i := range 2 {
				if got := get(after, key(i)); !bytes.Equal(got, want) {
					t.Fatalf("entry %d has %d bytes, want %d", i, len(got), len(want))
				}
			}
		})
	}
}

func TestSecondCopiesDoNotOutliveARemove(t *testing.T) {
	r, _ := evictFirstSegment(t, disktest.Truncate, dataSuffix)
	o := options(t.TempDir(), 64*mib)
	must(t, r.disk.PowerCut(o.Dir)) // entry 0 is in two segments

	// Another entry keeps the second one alive.
	for _, path := range files(t, o.Dir, "*"+indexSuffix) {
		index, err := os.ReadFile(path)
		must(t, err)
		if objects, _ := parseIndex(index, 1<<30); len(objects) == 1 && objects[0].Key == key(0) {
			must(t, os.WriteFile(path, indexRecord{key(999), entrySize, 1}.appendTo(index), 0o600))
		}
	}
	r = newRig(t, o)
	r.Remove(key(0))
	must(t, r.Flush())
	r.afterPowerCuts(func(after *Store) {
		if get(after, key(0)) != nil {
			t.Fatal("the removed entry is back")
		}
	})
}

func TestShrinkingDoesNotUndoASync(t *testing.T) {
	o := options(t.TempDir(), 64*mib)
	o.SegmentSize = 8 * mib
	s := mustOpen(t, o)
	fill(t, s, 0, 50)
	must(t, s.Close())
	r := newRig(t, options(o.Dir, 2*mib))
	r.Remove(key(49)) // which was cut off
	must(t, r.Flush())
	r.afterPowerCuts(func(after *Store) {
		if get(after, key(49)) != nil || get(after, key(0)) == nil {
			t.Fatal("the removed entry is back, or a kept one is lost")
		}
	})
}

func TestAPowerCutLeavesTheOldOrderOrTheNew(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 2*mib))
	fill(t, r.Store, 0, 2)
	must(t, r.Flush())
	fill(t, r.Store, 2, 4)
	held, _ := r.hold(disktest.Sync, newOrderName)
	r.clock.Advance(checkpointEvery)
	sourcetest.Eventually(t, "the order is being saved", func() bool { return closed(held) })
	r.afterPowerCuts(func(after *Store) {
		if _, err := os.Stat(filepath.Join(after.opts.Dir, newOrderName)); err == nil || len(after.readOrder()) == 0 {
			t.Fatal("there is no order, or there are two")
		}
	})
}

func TestAFailedFlushSaysSo(t *testing.T) {
	r := newRig(t, options(t.TempDir(), 64*mib))
	fill(t, r.Store, 0, 2)
	must(t, r.Flush())

	r.disk.Set(disktest.Full)
	r.Remove(key(0))
	if err := r.Flush(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a removal on a full disk gave %v", err)
	}
	r.disk.Set(disktest.Healthy)
	must(t, r.Flush())
	r.afterPowerCuts(func(after *Store) {
		if get(after, key(0)) != nil {
			t.Fatal("the second Flush left the removal out")
		}
	})

	r.clock.Advance(pauseAfterFailure)
	r.disk.Set(disktest.Full)
	fill(t, r.Store, 2, 3)
	r.clock.Advance(checkpointEvery)
	sourcetest.Eventually(t, "the write fails", func() bool { return r.Stats().DroppedWrites > 0 })
	r.disk.Set(disktest.Healthy)
	if err := r.Flush(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("an entry that was lost before the Flush gave %v", err)
	}

	r.disk.Set(disktest.Stalled)
	r.Remove(key(1))
	flushed := make(chan error, 1)
	go func() { flushed <- r.Flush() }()
	sourcetest.Eventually(t, "Flush gives up", func() bool {
		r.clock.Advance(watchEvery)
		return len(flushed) > 0
	})
	if err := <-flushed; !errors.Is(err, errStalled) {
		t.Errorf("a stalled disk gave %v", err)
	}
}
