package prefetch

import (
	"compress/gzip"
	"io"
	"os"
	"strconv"
	"strings"
	"testing"
)

// A recordedJob is what the kernel asked for while a real program ran. tests/record makes them, and has the format.
type recordedJob struct {
	paths    []string
	sizes    map[string]int64
	requests []string
}

func load(t *testing.T, path string) *recordedJob {
	compressed, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer compressed.Close()
	reader, err := gzip.NewReader(compressed)
	if err != nil {
		t.Fatal(err)
	}
	text, err := io.ReadAll(reader)
	if err != nil {
		t.Fatal(err)
	}
	rec := &recordedJob{sizes: map[string]int64{}}
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSuffix(line, "\n")
		if rest, isFile := strings.CutPrefix(line, "file "); isFile {
			size, path, _ := strings.Cut(rest, " ")
			rec.paths, rec.sizes[path] = append(rec.paths, path), number(t, size)
		} else {
			rec.requests = append(rec.requests, line)
		}
	}
	return rec
}

func number(t *testing.T, text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

// replay makes the requests one after another, so a program with threads waits longer here than it would.
func (r *rig) replay(rec *recordedJob) {
	for _, line := range rec.requests {
		verb, rest, _ := strings.Cut(line, " ")
		if verb == "list" {
			r.list(strings.TrimSuffix(rest, "."))
			continue
		}
		fields := strings.Fields(rest)
		switch path := rec.paths[number(r.t, fields[0])]; verb {
		case "open":
			r.openFile(path)
		case "close":
			r.file(path).Closed()
		default:
			r.scan(path, number(r.t, fields[1]), number(r.t, fields[2]), mib)
		}
	}
}

// The bounds are a little above what the predictors reach. SQLite reads at
// random, so it can gain nothing, and must cost nothing.
func TestRecordings(t *testing.T) {
	for name, c := range map[string]struct {
		maxTrips    int
		maxOverhead float64
	}{
		"cp": {26, 1}, "grep": {16, 1}, "images": {160, 1}, "import": {105, 1.6}, "tar": {27, 1}, "safetensors": {38, 1},
		"duckdb": {140, 1.7}, "pyarrow": {42, 1}, "hdf5": {45, 1.6}, "zarr": {190, 1.6}, "sqlite": {170, 1},
	} {
		t.Run(name, func(t *testing.T) {
			rec := load(t, "testdata/"+name+".gz")
			simulate(t, Off, rec.sizes, func(r *rig) {
				r.replay(rec)
				t.Log("without prefetching:", r.bill())
			})
			simulate(t, Auto, rec.sizes, func(r *rig) {
				r.replay(rec)
				r.expect(c.maxTrips, c.maxOverhead)
			})
		})
	}
}
