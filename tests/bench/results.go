package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

type figure struct {
	name, unit string
	value      float64
}

// A row is one figure of one workload, with each system's samples.
type row struct {
	workload, name, unit string
	samples              map[string][]float64
}

func (r *row) isSpeed() bool { return strings.HasSuffix(r.unit, "/s") }

type results struct {
	systems []string
	rows    []*row
	failed  map[[2]string]bool // workload and system
}

func (r *results) add(workload, system string, figures []figure, err error) {
	if err != nil {
		if r.failed == nil {
			r.failed = map[[2]string]bool{}
		}
		r.failed[[2]string{workload, system}] = true
	}
	for _, f := range figures {
		i := slices.IndexFunc(r.rows, func(row *row) bool { return row.workload == workload && row.name == f.name })
		if i < 0 {
			i, r.rows = len(r.rows), append(r.rows, &row{workload, f.name, f.unit, map[string][]float64{}})
		}
		r.rows[i].samples[system] = append(r.rows[i].samples[system], f.value)
	}
}

// median is NaN if the system did not run the workload, or failed it in any round.
func (r *results) median(row *row, system string) float64 {
	values := slices.Sorted(slices.Values(row.samples[system]))
	if len(values) == 0 || r.failed[[2]string{row.workload, system}] {
		return math.NaN()
	}
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// ratio is emberfs's speed over the fastest of others, or NaN.
func (r *results) ratio(row *row, others ...string) float64 {
	best := 0.0
	for _, system := range others {
		if value := r.median(row, system); value > best {
			best = value
		}
	}
	if best == 0 || !row.isSpeed() {
		return math.NaN()
	}
	return r.median(row, emberfs) / best
}

func (r *results) without(systems ...string) []string {
	return slices.DeleteFunc(slices.Clone(r.systems), func(s string) bool { return slices.Contains(systems, s) })
}

func (r *results) table() string {
	var out strings.Builder
	fmt.Fprintf(&out, "| workload | unit | %s | × best peer | × local |\n", strings.Join(r.systems, " | "))
	fmt.Fprintf(&out, "|---|---|%s\n", strings.Repeat("--:|", len(r.systems)+2))
	for _, row := range r.rows {
		cells := []string{row.workload + ": " + row.name, row.unit}
		for _, system := range r.systems {
			cell := number(r.median(row, system))
			if r.failed[[2]string{row.workload, system}] {
				cell = "failed"
			}
			cells = append(cells, cell)
		}
		cells = append(cells, number(r.ratio(row, r.without(emberfs, local)...)), number(r.ratio(row, local)))
		fmt.Fprintf(&out, "| %s |\n", strings.Join(cells, " | "))
	}
	return out.String()
}

func number(value float64) string {
	switch {
	case math.IsNaN(value):
		return ""
	case value >= 100 || value == 0:
		return humanize.Comma(int64(math.Round(value)))
	case value >= 10:
		return fmt.Sprintf("%.1f", value)
	default:
		return fmt.Sprintf("%.2f", value)
	}
}
