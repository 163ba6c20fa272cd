package sim

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/policy"
)

var allPolicies = []string{"belady", "lru", "clfus", "s3fifo", "default", "ripq-reuse", "s3fifo-flash", "slru-3", "ripq-slru-3", "gdsf-3", "ripq-gdsf-3"}

func simulate(tb rapid.TB, text string, o Options) map[string]Result {
	results, err := Run(NewTrace(strings.NewReader(text)), o)
	if err != nil {
		tb.Fatal(err)
	}
	byPolicy := map[string]Result{}
	for _, r := range results {
		byPolicy[r.Policy] = r
	}
	return byPolicy
}

func TestExactPoliciesOnWorkedExamples(t *testing.T) {
	const textbook = "7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1"
	for _, c := range []struct {
		policy, trace    string
		capacity, misses int64
	}{
		{"lru", textbook, 3, 12},
		{"belady", textbook, 3, 9},
		{"slru-2", "a a b c d e a", 2, 5},         // a sits out the scan
		{"gdsf-3", "a,1 b,4 c,4 d,4 a,1", 5, 4},   // so does a small object
		{"gdsf-3", "a a a b c d e f g h a", 2, 9}, // but not for ever
	} {
		r := simulate(t, strings.ReplaceAll(c.trace, " ", "\n"), Options{Policies: []string{c.policy}, Capacities: []int64{c.capacity}})[c.policy]
		if misses := int64(math.Round(r.MissRatio * float64(r.Requests))); misses != c.misses {
			t.Errorf("%s on %q: %d misses, want %d", c.policy, c.trace, misses, c.misses)
		}
	}
}

func TestBoundsHoldForEveryPolicy(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keys := rapid.SliceOfN(rapid.IntRange(0, 30), 1, 200).Draw(t, "keys")
		capacity := rapid.Int64Range(1, 40).Draw(t, "capacity")
		var text strings.Builder
		for _, key := range keys {
			fmt.Fprintln(&text, key, 1+key%7)
		}
		distinct := len(slices.Compact(slices.Sorted(slices.Values(keys))))
		cold := float64(distinct) / float64(len(keys))
		for _, objects := range []bool{true, false} {
			results := simulate(t, text.String(), Options{Policies: allPolicies, Capacities: []int64{capacity}, Objects: objects})
			for _, r := range results {
				beatsOptimum := objects && r.MissRatio < results["belady"].MissRatio && r.Policy != "clfus" && r.Policy != "default" // which may refuse
				evictsEarly := objects && capacity >= int64(distinct) && r.MissRatio != cold
				if r.MissRatio < cold || r.MissRatio > 1 || beatsOptimum || evictsEarly {
					t.Fatalf("%+v; cold misses are %v", r, cold)
				}
			}
		}
	})
}

func TestRIPQStaysNearTheExactPolicies(t *testing.T) {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 50, 50_000)
	var text strings.Builder
	for range 100_000 {
		key := zipf.Uint64()
		fmt.Fprintln(&text, key, 1000<<(key%4))
	}
	results := simulate(t, text.String(), Options{Policies: allPolicies[5:], Capacities: []int64{12 << 20}})
	for exact, allowed := range map[string]float64{"slru-3": 0.005, "gdsf-3": 0.02} {
		got, want := results["ripq-"+exact], results[exact]
		if math.Abs(got.MissRatio-want.MissRatio) > allowed || got.WriteAmplification <= 1 || got.WriteAmplification > 1.6 {
			t.Errorf("%+v, beside %+v", got, want)
		}
	}
}

func TestMeasuredTraceReplaysTheSame(t *testing.T) {
	trace := NewTrace(strings.NewReader(plainTrace))
	defer trace.Close()
	if set, err := trace.Measure(); err != nil || set != (WorkingSet{2, 30}) {
		t.Fatalf("%+v, %v", set, err)
	}
	got, err := Run(trace, Options{Policies: []string{"lru"}, Capacities: []int64{29, 30}})
	if want := []Result{{"lru", 29, 3, 1, 1, 0}, {"lru", 30, 3, 2.0 / 3, 0.75, 0}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestSamplerEstimatesInBoundedMemory(t *testing.T) {
	const n = 3 * maxSampled
	s, random := sampler{sizes: map[uint64]int64{}}, rand.New(rand.NewPCG(1, 2))
	for range n {
		s.add(request{policy.Key{Hi: random.Uint64()}, 10})
	}
	if got := s.estimate(); math.Abs(float64(got.Objects)/n-1) > 0.01 || got.Bytes != 10*got.Objects || len(s.sizes) > maxSampled {
		t.Errorf("%+v from %d samples; want %d objects", got, len(s.sizes), n)
	}
}

func TestSweepRisesToTheWorkingSet(t *testing.T) {
	for _, set := range []int64{1, 2, 3, 100, 1 << 40} {
		if sizes := Sweep(set); !slices.IsSorted(sizes) || sizes[0] != max(1, set/128) || sizes[len(sizes)-1] != set {
			t.Errorf("%d: %v", set, sizes)
		}
	}
}

func TestPlotIsWellFormed(t *testing.T) {
	const title = `<b>&"job"`
	for _, results := range [][]Result{
		{{Policy: "lru", Capacity: 5}},
		{{"lru", 1 << 40, 9, 0.1, 0.2, 0}, {"lru", 1, 9, 1, 1, 0}, {"clfus", 1, 9, 0.5, 0.5, 0}},
	} {
		svg := Plot(title, results, false)
		var picture struct {
			Title  string     `xml:"title"`
			Points []struct{} `xml:"g>circle"`
		}
		if err := xml.Unmarshal(svg, &picture); err != nil || !strings.HasSuffix(picture.Title, title) || len(picture.Points) != 2*len(results) ||
			bytes.Contains(svg, []byte("NaN")) || bytes.Contains(svg, []byte("%!")) {
			t.Errorf("%v in\n%s", err, svg)
		}
	}
}
