package cmd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/sim"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

const simulateExamples = `TRACE has one request a line, as KEY or KEY SIZE. It may be compressed with
gzip or zstd, and - is standard input. 'emberfs mount --trace FILE' records one.
Without --size or --objects, sizes rise from a 128th of the working set to all of it.

Policies of the RAM tier:    clfus, s3fifo
Policies of the flash tier:  ripq-reuse, ripq-slru-L, ripq-gdsf-L, s3fifo-flash (L is 1 to 8)
Flash with no flags:         default, which is ripq-reuse with --admission
Exact, for comparison:       lru, belady, slru-L, gdsf-L

Examples:
  emberfs simulate --plot curves.svg job.trace
  emberfs simulate --policy clfus,s3fifo --size 256MiB,1GiB job.trace
  emberfs simulate --policy default --size 25%,50% job.trace`

func simulateCommand() *cli.Command {
	return &cli.Command{
		Name:        "simulate",
		Usage:       "replay a trace to choose cache sizes and policies",
		ArgsUsage:   "TRACE",
		Description: simulateExamples,
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "policy", Usage: "a `LIST` of policies, with commas", DefaultText: strings.Join(simulatedByDefault, ",")},
			&cli.StringSliceFlag{Name: "size", Usage: "a `LIST` of cache sizes, such as 512MiB,10G or 25% of the working set"},
			&cli.StringSliceFlag{Name: "objects", Usage: "a `LIST` of cache sizes in objects; the trace's sizes are ignored"},
			&cli.BoolFlag{Name: "admission", Usage: "let the flash policies refuse blocks, as mount does"},
			&cli.StringFlag{Name: "segments", Value: strconv.Itoa(sim.DefaultSegments), Usage: "the `NUMBER` of segments in a flash cache"},
			&cli.BoolFlag{Name: "json", Usage: "print JSON instead of a table"},
			&cli.StringFlag{Name: "plot", Usage: "also draw the miss-ratio curves in `FILE`.svg", TakesFile: true},
		},
		Action: simulate,
	}
}

var simulatedByDefault = []string{"clfus", "s3fifo", "default", "ripq-slru-3", "ripq-gdsf-3", "s3fifo-flash", "lru"}

func simulate(c *cli.Context) error {
	if c.NArg() != 1 {
		return errors.New("simulate takes one trace, or - for standard input; write lists with commas and no spaces, as in --size 1G,10G")
	}
	options, sizes, err := simulationFlags(c)
	if err != nil {
		return err
	}
	plot := c.String("plot")
	if err := checkPlotPath(plot); err != nil {
		return err
	}
	input, name, err := openTrace(c.Args().First())
	if err != nil {
		return err
	}
	defer input.Close()
	trace := sim.NewTrace(input)
	defer trace.Close()

	var set sim.WorkingSet
	sweep := !options.Objects && len(sizes) == 0
	if sweep || slices.ContainsFunc(sizes, func(a units.Amount) bool { return a.Of(0) == 0 }) {
		if set, err = trace.Measure(); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if sweep {
		options.Objects = set.Bytes == set.Objects // the trace has no sizes
		options.Capacities = sim.Sweep(set.Bytes)
	}
	for _, size := range sizes {
		options.Capacities = appendNew(options.Capacities, max(1, size.Of(set.Bytes)))
	}
	results, err := sim.Run(trace, options)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if trace.Unsized > 0 && !options.Objects {
		complain(c.App.ErrWriter, fmt.Errorf("%d of %d requests have no size and count as one byte; --objects ignores sizes", trace.Unsized, results[0].Requests))
	}
	if err := printSimulation(c, results, set, options.Objects); err != nil || plot == "" {
		return err
	}
	if err := os.WriteFile(plot, sim.Plot(printable(filepath.Base(name)), results, options.Objects), 0o666); err != nil {
		return fmt.Errorf("--plot: %w; name a file that you can write", err)
	}
	return nil
}

// simulationFlags returns the sizes apart, since some may depend on the trace.
func simulationFlags(c *cli.Context) (o sim.Options, sizes []units.Amount, err error) {
	if c.IsSet("size") && c.IsSet("objects") {
		return o, nil, errors.New("--size and --objects both set the cache's size; use one of them")
	}
	o = sim.Options{Objects: c.IsSet("objects"), Admission: c.Bool("admission")}
	for _, text := range c.StringSlice("policy") {
		name, err := sim.ParsePolicy(text)
		if err != nil {
			return o, nil, fmt.Errorf("--policy: %w", err)
		}
		o.Policies = appendNew(o.Policies, name)
	}
	if len(o.Policies) == 0 {
		o.Policies = simulatedByDefault
	}
	for _, text := range c.StringSlice("objects") {
		count, err := parseSimulatedCount(text)
		if err != nil {
			return o, nil, fmt.Errorf("--objects: %w", err)
		}
		o.Capacities = appendNew(o.Capacities, count)
	}
	for _, text := range c.StringSlice("size") {
		size, err := units.ParseAmount(text)
		if err != nil {
			return o, nil, fmt.Errorf("--size: %w", err)
		}
		if size == (units.Amount{}) {
			return o, nil, fmt.Errorf("--size: %q holds nothing; give sizes above 0, with commas only between them", text)
		}
		sizes = append(sizes, size)
	}
	if o.Segments, err = parseSimulatedCount(c.String("segments")); err != nil {
		return o, nil, fmt.Errorf("--segments: %w", err)
	}
	return o, sizes, nil
}

// parseSimulatedCount refuses leading zeros, which are the rest of a number such as 1,024.
func parseSimulatedCount(text string) (int64, error) {
	text = strings.TrimSpace(text)
	count, err := strconv.ParseInt(text, 10, 64)
	if err != nil || count < 1 || text[0] == '0' {
		return 0, fmt.Errorf("%q is not a count: write a whole number above 0 in digits only, such as 50000", text)
	}
	return count, nil
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// checkPlotPath catches a slip before a long run, and before it overwrites a trace.
func checkPlotPath(path string) error {
	if path == "" {
		return nil
	}
	if !strings.EqualFold(filepath.Ext(path), ".svg") {
		return fmt.Errorf("--plot draws SVG, but %q does not end in .svg; name a file such as curves.svg", path)
	}
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return fmt.Errorf("--plot: there is no folder %q; create it first", filepath.Dir(path))
	}
	return nil
}

func openTrace(path string) (input io.ReadCloser, name string, err error) {
	if path == "-" {
		if isTerminal(os.Stdin) {
			return nil, "", errors.New("standard input is a terminal; pipe a trace in, or name its file")
		}
		return io.NopCloser(os.Stdin), "standard input", nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, "", fmt.Errorf("%w; name a trace, such as one from 'emberfs mount --trace FILE'", err)
	}
	return file, path, nil
}

func printSimulation(c *cli.Context, results []sim.Result, set sim.WorkingSet, objects bool) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, results)
	}
	summary := "requests: " + count(results[0].Requests)
	if set.Objects > 0 {
		summary += "   objects: " + count(set.Objects)
		if !objects {
			summary += "   working set: " + units.FormatBytes(set.Bytes)
		}
	}
	fmt.Fprint(c.App.Writer, summary, "\n\n")
	return sim.WriteTable(c.App.Writer, results, objects)
}
