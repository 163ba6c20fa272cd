package sim

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/emberfs/emberfs/cmd/internal/units"
)

// WriteTable prints results by capacity, so that the policies stand side by side.
func WriteTable(w io.Writer, results []Result, objects bool) error {
	results = slices.Clone(results)
	slices.SortStableFunc(results, func(a, b Result) int { return cmp.Compare(a.Capacity, b.Capacity) })
	var out strings.Builder
	row := func(capacity, policy, misses, byteMisses, amplification string) {
		if !objects {
			misses = fmt.Sprintf("%7s  %11s", misses, byteMisses)
		}
		line := fmt.Sprintf("%11s  %-12s  %7s  %19s", capacity, policy, misses, amplification)
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	last := ""
	if slices.ContainsFunc(results, func(r Result) bool { return r.WriteAmplification > 0 }) {
		last = "write amplification"
	}
	row(capacityTitle(objects), "policy", "misses", "byte misses", last)
	for i, r := range results {
		capacity, amplification := formatCapacity(r.Capacity, objects), ""
		if i > 0 && r.Capacity != results[i-1].Capacity && r.Policy != results[i-1].Policy {
			out.WriteString("\n")
		}
		if r.WriteAmplification > 0 {
			amplification = fmt.Sprintf("%.2f", r.WriteAmplification)
		}
		row(capacity, r.Policy, fmt.Sprintf("%.2f%%", 100*r.MissRatio), fmt.Sprintf("%.2f%%", 100*r.ByteMissRatio), amplification)
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func capacityTitle(objects bool) string {
	if objects {
		return "objects"
	}
	return "size"
}

func formatCapacity(capacity int64, objects bool) string {
	if objects {
		return humanize.Comma(capacity)
	}
	return units.FormatBytes(capacity)
}
