package policy

import (
	"math"
	"slices"
)

const histogramBins = 100

// A histogram estimates what share of the bytes has a priority up to a given one.
// Its bins follow the values: a heavy one splits, and light neighbours merge.
type histogram struct {
	bins  []bin // ascending and disjoint
	total int64
}

// A bin takes its bytes to be spread evenly from low to high, both included.
type bin struct {
	low, high float32
	bytes     int64
}

// search returns the first bin that reaches up to v, or the number of bins.
func (h *histogram) search(v float32) int {
	from, to := 0, len(h.bins)
	for from < to {
		if mid := (from + to) / 2; h.bins[mid].high < v {
			from = mid + 1
		} else {
			to = mid
		}
	}
	return from
}

// upTo returns the bytes of the bin that lie at or below v, which is inside it.
func (b bin) upTo(v float32) int64 {
	if v >= b.high {
		return b.bytes
	}
	return int64(float64(b.bytes) * float64(v-b.low) / float64(b.high-b.low))
}

// add counts an object and returns the share of bytes at or below its priority.
func (h *histogram) add(v float32, size int64) float64 {
	i := h.search(v)
	switch {
	case i < len(h.bins) && h.bins[i].low <= v:
		if h.bins[i].bytes > 2*h.total/histogramBins {
			i = h.split(i, v)
		}
	case i > 0 && h.bins[i-1].bytes < h.total/histogramBins:
		i--
		h.bins[i].high = v
	default:
		h.bins = slices.Insert(h.bins, i, bin{low: v, high: v})
	}
	h.bins[i].bytes += size
	h.total += size

	below := h.bins[i].upTo(v)
	for j := range i {
		below += h.bins[j].bytes
	}
	if len(h.bins) > histogramBins+histogramBins/4 {
		h.merge()
	}
	return float64(below) / float64(max(1, h.total))
}

// quantile returns the lower edge of the bin in which a share of the bytes is reached.
func (h *histogram) quantile(share float64) float32 {
	left := int64(share * float64(h.total))
	for _, b := range h.bins {
		if left -= b.bytes; left < 0 {
			return b.low
		}
	}
	return 0
}

// split halves bin i, if it can, and returns the half that holds v.
func (h *histogram) split(i int, v float32) int {
	b := h.bins[i]
	mid := b.low + (b.high-b.low)/2
	if mid >= b.high {
		return i
	}
	h.bins = slices.Insert(h.bins, i, bin{b.low, mid, b.bytes / 2})
	h.bins[i+1] = bin{math.Nextafter32(mid, b.high), b.high, b.bytes - b.bytes/2}
	if v > mid {
		return i + 1
	}
	return i
}

// merge drops empty bins and joins neighbours that are light together, which
// leaves little more than histogramBins.
func (h *histogram) merge() {
	kept := h.bins[:0]
	for _, b := range h.bins {
		switch last := len(kept) - 1; {
		case b.bytes == 0:
		case last >= 0 && kept[last].bytes+b.bytes <= 2*h.total/histogramBins:
			kept[last].high = b.high
			kept[last].bytes += b.bytes
		default:
			kept = append(kept, b)
		}
	}
	h.bins = kept
}

// remove uncounts an object. A split only guesses where the bytes lie, so what
// the object's bin lacks is taken from the nearest ones.
func (h *histogram) remove(v float32, size int64) {
	h.total -= size
	i := h.search(v)
	for step := 0; size > 0 && step <= len(h.bins); step++ {
		for _, j := range [2]int{i - step, i + step} {
			if j >= 0 && j < len(h.bins) {
				taken := min(size, h.bins[j].bytes)
				h.bins[j].bytes -= taken
				size -= taken
			}
		}
	}
}
