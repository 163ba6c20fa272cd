package cmd

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func runSimulate(t *testing.T, trace string, flags ...string) (stdout, stderr string, status int) {
	path := filepath.Join(t.TempDir(), "job.trace")
	if err := os.WriteFile(path, []byte(trace), 0o600); err != nil {
		t.Fatal(err)
	}
	var out, errs strings.Builder
	status = run(append([]string{"emberfs", "simulate", path}, flags...), &out, &errs)
	return out.String(), errs.String(), status
}

const twoPassTrace = "a 1024\nb 1024\na 1024\nb 1024\n"

func TestSimulateJSON(t *testing.T) {
	stdout, stderr, status := runSimulate(t, twoPassTrace, "--json", "--policy", "LRU, ripq-slru-3", "--size", "50%,2k")
	var compact strings.Builder
	var rows []json.RawMessage
	if err := json.Unmarshal([]byte(stdout), &rows); err != nil || status != 0 || stderr != "" {
		t.Fatalf("%v, status %d: %s", err, status, stderr)
	}
	for _, row := range rows {
		compact.WriteString(strings.Join(strings.Fields(string(row)), "") + "\n")
	}
	const want = `{"policy":"lru","capacity":1024,"requests":4,"miss_ratio":1,"byte_miss_ratio":1}
{"policy":"lru","capacity":2048,"requests":4,"miss_ratio":0.5,"byte_miss_ratio":0.5}
{"policy":"ripq-slru-3","capacity":1024,"requests":4,"miss_ratio":1,"byte_miss_ratio":1,"write_amplification":1}
{"policy":"ripq-slru-3","capacity":2048,"requests":4,"miss_ratio":0.5,"byte_miss_ratio":0.5,"write_amplification":1}
`
	if compact.String() != want {
		t.Errorf("got\n%swant\n%s", &compact, want)
	}
}

func TestSimulateSweepsAndPlots(t *testing.T) {
	plot := filepath.Join(t.TempDir(), "curves.svg")
	stdout, stderr, _ := runSimulate(t, twoPassTrace, "--plot", plot)
	if !strings.Contains(stdout, "working set: 2 KiB") || !strings.Contains(strings.Join(strings.Fields(stdout), " "), "2 KiB lru 50.00% 50.00%") {
		t.Errorf("%s%s", stdout, stderr)
	}
	if svg, err := os.ReadFile(plot); err != nil || !strings.Contains(string(svg), "job.trace") {
		t.Errorf("%v: %s", err, svg)
	}
}

func TestSimulateWithoutSizes(t *testing.T) {
	if stdout, stderr, _ := runSimulate(t, "a\nb\na\n"); strings.Contains(stdout, "byte") || stderr != "" {
		t.Errorf("the sweep should count objects: %s%s", stdout, stderr)
	}
	if _, stderr, status := runSimulate(t, "a\nb\na\n", "--size", "1M"); status != 0 || !strings.Contains(stderr, "3 of 3 requests have no size") {
		t.Errorf("status %d: %s", status, stderr)
	}
}

func TestSimulateRefusals(t *testing.T) {
	for flags, want := range map[string]string{
		"--policy arc":             "use clfus",
		"--policy slru-0":          "from 1 to 8",
		"--size 0":                 "above 0",
		"--size big":               "not a size",
		"--objects 1,000":          "digits only",
		"--size 1M --objects 5":    "use one",
		"--segments -4":            "not a count",
		"--plot curves.png":        ".svg",
		"--plot missing/curve.svg": "no folder",
		"second.trace":             "one trace",
		"--size 1M":                "job.trace: line 2",
	} {
		stdout, stderr, status := runSimulate(t, "a 1\nb x\n", strings.Fields(flags)...)
		if status == 0 || stdout != "" || !strings.Contains(stderr, want) || strings.Count(stderr, "\n") != 1 {
			t.Errorf("%s: status %d, %q; want %q", flags, status, stderr, want)
		}
	}
}

func TestSimulatedDefaultIsWhatAMountRuns(t *testing.T) {
	var trace strings.Builder
	for i := range 5000 {
		fmt.Fprintln(&trace, i%1000)
	}
	run := func(flags ...string) string {
		stdout, _, _ := runSimulate(t, trace.String(), append(flags, "--json", "--objects=500")...)
		_, figures, _ := strings.Cut(stdout, "capacity")
		return figures
	}
	defaults := map[string]string{}
	for _, flag := range mountFlags() {
		if f, ok := flag.(*cli.StringFlag); ok {
			defaults[f.Name] = f.Value
		}
	}
	name := defaults["flash-policy"]
	got, want := run("--policy=default"), run("--policy="+name, "--admission")
	if got != want || got == run("--policy="+name) || defaults["flash-admission"] != "on" {
		t.Errorf("default gives %s, and %s with admission %s", got, name, want)
	}
}
