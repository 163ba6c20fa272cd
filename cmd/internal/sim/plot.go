package sim

import (
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The picture's layout, in pixels.
const (
	panelWidth, panelHeight = 440, 320
	marginLeft, marginTop   = 64, 72
	marginBottom            = 60
	legendWidth             = 170
	legendRow               = 22
)

// Okabe and Ito's colours stay distinct under colour blindness.
var (
	colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}
	dashes  = []string{"none", "8 4", "none", "2 3"}
)

// Plot draws miss-ratio curves as SVG: by requests, and unless capacities count
// objects also by bytes. The title must be printable text.
func Plot(title string, results []Result, objects bool) []byte {
	p := plot{objects: objects, low: math.MaxInt64}
	for _, r := range results {
		i := slices.IndexFunc(p.curves, func(curve []Result) bool { return curve[0].Policy == r.Policy })
		if i < 0 {
			i, p.curves = len(p.curves), append(p.curves, nil)
		}
		p.curves[i] = append(p.curves[i], r)
		p.low, p.high = min(p.low, r.Capacity), max(p.high, r.Capacity)
		p.worst = max(p.worst, r.MissRatio, r.ByteMissRatio)
	}
	panels := 2
	if objects {
		panels = 1
	}
	right := panels * (marginLeft + panelWidth)
	width, height := right+legendWidth, marginTop+max(panelHeight, legendRow*len(p.curves))+marginBottom
	title = html.EscapeString(title)
	p.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#222">`, width, height)
	p.printf(`<title>Miss ratios of %s</title><rect width="100%%" height="100%%" fill="#fff"/>`, title)
	p.printf(`<text x="%d" y="28" font-size="16" font-weight="bold">%s</text>`, marginLeft, title)
	p.panel(marginLeft, "Requests that miss", func(r Result) float64 { return r.MissRatio })
	if !objects {
		p.panel(2*marginLeft+panelWidth, "Bytes that miss", func(r Result) float64 { return r.ByteMissRatio })
	}
	for i, curve := range p.curves {
		y := marginTop + 8 + legendRow*i
		p.printf(`<path d="M%d %dh28" %s/><text x="%d" y="%d">%s</text>`, right+24, y, stroke(i), right+60, y+4, html.EscapeString(curve[0].Policy))
	}
	p.printf(`</svg>`)
	return []byte(p.svg.String())
}

type plot struct {
	svg       strings.Builder
	curves    [][]Result
	objects   bool
	low, high int64   // capacities
	worst     float64 // miss ratio
}

func (p *plot) printf(format string, args ...any) { fmt.Fprintf(&p.svg, format+"\n", args...) }

func stroke(curve int) string {
	return fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"`, colours[curve%len(colours)], dashes[curve%len(dashes)])
}

// x places a capacity on a logarithmic axis, with a little room at each end.
func (p *plot) x(capacity int64) float64 {
	if p.low == p.high {
		return panelWidth / 2
	}
	return 12 + (panelWidth-24)*math.Log(float64(capacity)/float64(p.low))/math.Log(float64(p.high)/float64(p.low))
}

// xTicks returns round capacities within the range, or else its ends.
func (p *plot) xTicks() []int64 {
	var round []int64
	for c := int64(1); c <= p.high && c < 1<<59; {
		if p.objects {
			round, c = append(round, c, 2*c, 5*c), 10*c
		} else {
			round, c = append(round, c), 2*c
		}
	}
	var ticks []int64
	for _, c := range round {
		if c >= p.low && c <= p.high && (len(ticks) == 0 || p.x(c)-p.x(ticks[len(ticks)-1]) >= 54) {
			ticks = append(ticks, c)
		}
	}
	if len(ticks) < 2 {
		return slices.Compact([]int64{p.low, p.high})
	}
	return ticks
}

func (p *plot) panel(left int, title string, ratio func(Result) float64) {
	step := 0.2
	for _, finer := range []float64{0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001} {
		if p.worst <= 7*finer {
			step = finer
		}
	}
	steps := max(1, math.Ceil(p.worst/step))
	y := func(ratio float64) float64 { return panelHeight * (1 - ratio/(steps*step)) }

	p.printf(`<g transform="translate(%d %d)"><text y="-14" font-size="14">%s</text>`, left, marginTop, title)
	for i := range int(steps) + 1 {
		at := float64(i) * step
		p.printf(`<path d="M0 %.1fh%d" stroke="#ddd"/><text x="-8" y="%.1f" text-anchor="end">%.3g%%</text>`, y(at), panelWidth, y(at)+4, 100*at)
	}
	for _, c := range p.xTicks() {
		p.printf(`<path d="M%.1f 0v%d" stroke="#ddd"/><text x="%.1f" y="%d" text-anchor="middle">%s</text>`,
			p.x(c), panelHeight, p.x(c), panelHeight+18, formatCapacity(c, p.objects))
	}
	axis := "cache size (log scale)"
	if p.objects {
		axis = "objects in the cache (log scale)"
	}
	p.printf(`<text x="%d" y="%d" text-anchor="middle">%s</text>`, panelWidth/2, panelHeight+42, axis)
	for i, curve := range p.curves {
		slices.SortFunc(curve, func(a, b Result) int { return cmp.Compare(a.Capacity, b.Capacity) })
		var points []string
		for _, r := range curve {
			points = append(points, fmt.Sprintf("%.1f,%.1f", p.x(r.Capacity), y(ratio(r))))
			p.printf(`<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s"/>`, p.x(r.Capacity), y(ratio(r)), colours[i%len(colours)])
		}
		p.printf(`<polyline points="%s" %s/>`, strings.Join(points, " "), stroke(i))
	}
	p.printf(`</g>`)
}
