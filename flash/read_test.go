package flash

import (
	"bytes"
	"errors"
	"testing"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

func TestAStuckReadIsRescuedOnce(t *testing.T) {
	d, clock, o := disktest.New(1, nil), clockwork.NewFakeClock(), options(t.TempDir(), 8*mib)
	o.Open, o.Clock = d.Open, clock
	s := mustOpen(t, o)
	fill(t, s, 0, 2)
	s.Sync()

	d.Set(disktest.Stalled)
	rescued, returned := make(rescue), make(chan error)
	go func() {
		_, err := s.ReadInline(key(0), 0, entrySize, disk.Buffer(entrySize), rescued)
		returned <- err
	}()
	sourcetest.Eventually(t, "the read is rescued", func() bool {
		clock.Advance(watchEvery)
		select {
		case <-rescued:
			return true
		default:
			return false
		}
	})
	s.watchdog.round() // a second Rescue would panic
	if _, err := s.ReadInline(key(1), 0, 1, disk.Buffer(1), nil); err == nil || errors.Is(err, ErrStuck) || s.Stats().Healthy {
		t.Errorf("a read behind the stuck one gave %v", err)
	}
	d.Set(disktest.Healthy)
	if err := <-returned; !errors.Is(err, ErrStuck) {
		t.Errorf("the stuck read gave %v", err)
	}
	if n := intactEntries(s, 0, 2); n != 2 {
		t.Errorf("%d of 2 entries after the stall", n)
	}
	must(t, s.Close())
}

func TestHitsAllocateNothing(t *testing.T) {
	o := options(t.TempDir(), 256*mib)
	o.Clock = clockwork.NewFakeClock()
	s := mustOpen(t, o)
	fill(t, s, 0, 4)
	s.Sync()
	buf, r := disk.Buffer(entrySize), make(rescue)
	allocations := testing.AllocsPerRun(2000, func() {
		size, _ := s.Size(key(0))
		_, err := s.ReadInline(key(0), 0, size, buf, r)
		must(t, err)
		s.Hit(key(0))
	})
	if allocations != 0 || !bytes.Equal(buf[:entrySize], sourcetest.Noise(0, entrySize)) {
		t.Errorf("%v allocations, or wrong bytes", allocations)
	}
	must(t, s.Close())
}
