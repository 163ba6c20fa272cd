// Package sim replays traces through the policies that a mount uses, and
// through exact ones for comparison.
package sim

import (
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"
)

// Options say which caches to simulate: one for each policy and capacity.
type Options struct {
	Policies   []string // as ParsePolicy returns them
	Capacities []int64
	Objects    bool  // capacities count objects, and sizes are ignored
	Admission  bool  // the admission filter stands before each flash policy
	Segments   int64 // in each flash cache; 0 means DefaultSegments
}

// DefaultSegments is the least number of segments that a mount derives.
const DefaultSegments = 128

// A Result is how one cache did, from a cold start.
type Result struct {
	Policy        string  `json:"policy"`
	Capacity      int64   `json:"capacity"`
	Requests      int64   `json:"requests"`
	MissRatio     float64 `json:"miss_ratio"`
	ByteMissRatio float64 `json:"byte_miss_ratio"`
	// WriteAmplification is bytes written over bytes inserted; 0 off flash.
	WriteAmplification float64 `json:"write_amplification,omitempty"`
}

// A run is one cache and its misses.
type run struct {
	Result
	cache              cache
	misses, missedSize int64
}

func (r *run) replay(requests []request) {
	for _, req := range requests {
		if !r.cache.access(req) {
			r.misses++
			r.missedSize += req.size
		}
	}
}

const batchSize = 1 << 16

// Run replays the trace through every cache in one pass, and returns the results
// by policy, then capacity. Only Belady needs the whole trace in memory.
func Run(trace *Trace, o Options) ([]Result, error) {
	each := trace.each
	var nextUse []int
	if slices.Contains(o.Policies, "belady") {
		var all []request
		if err := each(func(r request) { all = append(all, r) }); err != nil {
			return nil, err
		}
		nextUse = nextUses(all)
		each = func(visit func(request)) error {
			for _, r := range all {
				visit(r)
			}
			return nil
		}
	}
	var runs []*run
	for _, name := range o.Policies {
		for _, capacity := range o.Capacities {
			c, err := newCache(name, capacity, o, nextUse)
			if err != nil {
				return nil, err
			}
			runs = append(runs, &run{Result: Result{Policy: name, Capacity: capacity}, cache: c})
		}
	}

	var requests, bytes int64
	batch := make([]request, 0, batchSize)
	err := each(func(r request) {
		if o.Objects {
			r.size = 1
		}
		requests++
		bytes += r.size
		if batch = append(batch, r); len(batch) == batchSize {
			replayAll(runs, batch)
			batch = batch[:0]
		}
	})
	if err != nil {
		return nil, err
	}
	replayAll(runs, batch)

	results := make([]Result, len(runs))
	for i, r := range runs {
		r.Requests = requests
		r.MissRatio = float64(r.misses) / float64(requests)
		r.ByteMissRatio = float64(r.missedSize) / float64(bytes)
		if flash, ok := r.cache.(*flashCache); ok {
			r.WriteAmplification = 1 + float64(flash.reinserted)/float64(max(1, flash.inserted))
		}
		results[i] = r.Result
	}
	return results, nil
}

func replayAll(runs []*run, batch []request) {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, r := range runs {
		group.Go(func() error { r.replay(batch); return nil })
	}
	_ = group.Wait() // none fails
}

// Sweep returns capacities that rise to the working set: two to each doubling,
// from a 128th of it.
func Sweep(workingSet int64) []int64 {
	var capacities []int64
	for shift := 7; shift > 0; shift-- {
		capacities = append(capacities, max(1, workingSet>>shift), max(1, workingSet>>shift+workingSet>>(shift+1)))
	}
	return slices.Compact(append(capacities, workingSet))
}
