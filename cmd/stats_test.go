package cmd

import (
	"strings"
	"testing"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/stats"
)

func TestStatsScreen(t *testing.T) {
	before := stats.Snapshot{UptimeSeconds: 90000, Source: stats.Source{Bytes: units.MiB, Answers: 10, LatencySeconds: 0.010}}
	now := stats.Snapshot{
		MountPoint: "/mnt/\x1b[2J", UptimeSeconds: 90002, Shared: &stats.Shared{},
		Source: stats.Source{Name: "s3://bucket", HedgedRequests: 2, Bytes: 9 * units.MiB, Answers: 20, LatencySeconds: 0.020},
		Flash: stats.Flash{WriteAmplification: 1.25, Tier: stats.Tier{
			Policy: "ripq-slru-3", CapacityBytes: 1000 * units.GiB, UsedBytes: 1023 * units.MiB, Hits: 9_999_999_999, Misses: 1,
		}},
	}
	now.Source.DataWaitSeconds, now.Source.NamesWaitSeconds = 12345.67, 2
	for i, name := range []string{"next", "same", "rest", "history"} {
		now.Prefetch.Predictors[i] = stats.Predictor{Name: name, FetchedBytes: 1000, UsedBytes: 700, LateBytes: 100, WastedBytes: 200}
	}
	now.Settings = map[string]string{"metadata-ttl": "1h30m0s", "timeout": "30s", "max-bandwidth": "100 MiB", "block-size": "256 KiB"}
	now.Source.Gets, now.Source.Lists, now.Source.Link.HeldBy = 1_000_000, 20, "nothing"
	now.Reads, now.Waits = stats.Reads{Bytes: 1000}, stats.Waits{LatencySeconds: 3087, ThrottlingSeconds: 9260, LinkSeconds: 0.67}
	once, watched := statsScreen(now, nil), statsScreen(now, &before)
	for _, want := range []string{
		`/mnt/\x1b[2J, up 1d1h`, "RAM    off", "1023 MiB / 1000 GiB", "9,999,999,999", "99%", "s3://bucket, UNREACHABLE",
		"2 hedged requests", "FAILING", "amplification 1.25", "Fetching     4 MiB/s", "latency 20.0 ms", "latency 30.0 ms",
		"100% did not wait", "1,000,000 GET, 20 LIST, 0 HEAD; 9 MiB", "for throttling (75%), latency (25%)\n", "max-bandwidth 100 MiB",
		"history    1000 B: 70% used, 10% late, 20% wasted",
	} {
		if !strings.Contains(once+watched, want) {
			t.Errorf("%q is missing from\n%s%s", want, once, watched)
		}
	}
	idle := statsScreen(before, nil)
	if !strings.Contains(idle, "no read has reached emberfs") {
		t.Errorf("an idle mount shows\n%s", idle)
	}
	for _, screen := range []string{once, watched, idle} {
		for i, line := range strings.Split(screen, "\n") {
			if i >= 24 || len(line) > 80 {
				t.Errorf("line %d does not fit a terminal: %s", i+1, line)
			}
		}
	}
}
