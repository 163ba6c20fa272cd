package policy

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestHistogramFollowsADriftingDistribution(t *testing.T) {
	var h histogram
	var held []float32
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 50_000 {
		v := float32(float64(i)/5000 + random.ExpFloat64())
		held = append(held, v)
		got := h.add(v, 100)
		if i > 5000 && i%100 == 0 {
			below := 0
			for _, other := range held {
				if other <= v {
					below++
				}
			}
			if want := float64(below) / float64(len(held)); math.Abs(got-want) > 0.05 || len(h.bins) > 2*histogramBins {
				t.Fatalf("step %d: %v ranks %.3f in %d bins; want %.3f", i, v, got, len(h.bins), want)
			}
		}
		if len(held) > 5000 {
			h.remove(held[0], 100)
			held = held[1:]
		}
	}
}
