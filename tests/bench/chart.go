package main

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// Okabe and Ito's colours stay apart for colour-blind readers.
var colours = map[string]string{local: "#999999", "rclone": "#0072b2", "geesefs": "#e69f00", "mount-s3": "#009e73"}

// chart draws emberfs's speed over each other system's, as bars from 1× on a log scale.
func (r *results) chart() string {
	const width, left, right, top, barHeight, gap = 860, 330, 800, 84, 13, 12
	type bar struct {
		system string
		ratio  float64
		y      int
	}
	var bars []bar
	var labels strings.Builder
	low, high, y := -1.0, 1.0, top // the axis runs over these powers of ten
	for _, row := range r.rows {
		first := y
		for _, system := range r.without(emberfs) {
			if ratio := r.ratio(row, system); ratio > 0 {
				bars, y = append(bars, bar{system, ratio, y}), y+barHeight
				low, high = min(low, math.Floor(math.Log10(ratio))), max(high, math.Ceil(math.Log10(ratio)))
			}
		}
		if y > first {
			fmt.Fprintf(&labels, `<text x="16" y="%d">%s</text><path d="M16 %dH%d" stroke="#eee"/>`+"\n",
				(first+y)/2+4, html.EscapeString(row.workload+": "+row.name), y+gap/2, width-16)
			y += gap
		}
	}
	x := func(power float64) float64 { return left + (right-left)*(power-low)/(high-low) }

	var svg strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#222">`, width, y+30)
	draw(`<rect width="100%%" height="100%%" fill="white"/>`)
	draw(`<text x="16" y="28" font-size="16" font-weight="bold">The speed of emberfs as a multiple of each other system's</text>`)
	for i, system := range r.without(emberfs) {
		draw(`<rect x="%d" y="43" width="12" height="12" fill="%s"/><text x="%d" y="54">%s</text>`, 16+90*i, colours[system], 33+90*i, system)
	}
	draw(`<text x="%.1f" y="74" text-anchor="end" fill="#666">← slower</text><text x="%.1f" y="74" fill="#666">faster →</text>`, x(0)-8, x(0)+8)
	draw("%s", labels.String())
	for power := low; power <= high; power++ {
		draw(`<path d="M%.1f %dV%d" stroke="#ddd"/><text x="%[1]f" y="%[4]d" text-anchor="middle">%[5]g×</text>`, x(power), top-4, y, y+16, math.Pow(10, power))
	}
	for _, b := range bars {
		end := x(math.Log10(b.ratio))
		anchor, textX := "start", end+4
		if b.ratio < 1 {
			anchor, textX = "end", end-4
		}
		draw(`<rect x="%.1f" y="%d" width="%.1f" height="%d" fill="%s"/>`, min(end, x(0)), b.y, math.Abs(end-x(0)), barHeight-2, colours[b.system])
		draw(`<text x="%.1f" y="%d" font-size="11" text-anchor="%s">%s×</text>`, textX, b.y+barHeight-3, anchor, number(b.ratio))
	}
	draw(`<path d="M%.1f 64V%d" stroke="#222"/></svg>`, x(0), y)
	return svg.String()
}
