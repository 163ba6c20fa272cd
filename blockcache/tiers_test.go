package blockcache

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/stats"
)

// beside returns a rig for another source on the same tiers. The test closes it.
func (r *rig) beside(name string) *rig {
	other := &rig{t: r.t, source: sourcetest.New(), clock: r.clock}
	other.Cache = (&Tiers{r.common}).Attach(Options{Source: other.source, Name: name, Log: r.opts.Log})
	return other
}

func TestASourceThatHangsLeavesRoomForAnother(t *testing.T) {
	r := newRig(t, 64*mib, 0)
	other := r.beside("other")
	defer other.Close()
	var readers sync.WaitGroup
	defer readers.Wait()
	defer r.hang("stuck")()
	stuck := r.put("stuck", make([]byte, 64*mib))
	for at := 0; at < len(stuck.data); at += mib {
		readers.Go(func() { _ = stuck.check(context.Background(), at, mib) })
	}
	sourcetest.Eventually(t, "its readers wait for room", func() bool {
		r.inFlight.mu.Lock()
		defer r.inFlight.unlock()
		return r.inFlight.freed != nil
	})

	healthy := other.put("healthy", sourcetest.Noise(1, 2*mib))
	if reached := healthy.prefetch(blocks.Next); reached < 2*mib {
		t.Errorf("the other source could prefetch %d bytes", reached)
	}
}

func TestCachesOfOneSourceShareBlocksButNoFailure(t *testing.T) {
	r := newRig(t, 16*mib, 0)
	twin := r.beside(r.opts.Name)
	data := sourcetest.Noise(1, blockSize)
	file, same := r.put("file", data), twin.put("file", data)

	defer twin.hang("file")()
	failed := make(chan error)
	go func() { failed <- same.check(t.Context(), 0, blockSize) }()
	sourcetest.Eventually(t, "the twin waits", func() bool { found, _ := r.inFlight.find(twin.Cache, same.key); return found })
	r.must(file.check(t.Context(), 0, blockSize))
	twin.Close()
	if err := <-failed; err == nil {
		t.Error("the twin's read outlived its cache")
	}

	r.land()
	third := r.beside(r.opts.Name)
	defer third.Close()
	r.must(third.put("file", data).check(t.Context(), 0, blockSize))
	var first, last stats.Snapshot
	r.Stats(&first)
	third.Stats(&last)
	if got := fmt.Sprint(first.RAM.Hits, first.RAM.Misses, last.RAM.Hits, last.RAM.Misses); got != "0 1 1 0" {
		t.Errorf("the hits and misses of the first and the last: %s", got)
	}
}
