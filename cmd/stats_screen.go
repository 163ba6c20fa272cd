package cmd

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/stats"
)

// statsScreen lays a snapshot out for 80 columns by 24 lines. Given an earlier
// snapshot, it adds the rates since then.
func statsScreen(s stats.Snapshot, before *stats.Snapshot) string {
	var out strings.Builder
	line := func(label, format string, args ...any) {
		fmt.Fprintf(&out, "%-13s%s\n", label, printable(fmt.Sprintf(format, args...)))
	}
	size := units.FormatBytes

	line("Mount", "%s, up %s, process %d%s", s.MountPoint, elapsed(seconds(s.UptimeSeconds)), s.Process.PID,
		choose(s.Process.Restarts > 0, fmt.Sprintf(", %s (%d after a crash)", counted(s.Process.Restarts, "restart"), s.Process.Crashes), ""))
	if o := s.Settings; o != nil { // an older server tells only some of what follows
		line("Version", "%s", s.Process.Version)
		line("Settings", "TTL %s, timeout %s, max-bandwidth %s, blocks %s", o["metadata-ttl"], o["timeout"], o["max-bandwidth"], o["block-size"])
	}
	line("Source", "%s, %s, latency %s%s", s.Source.Name, describeHealth(s.Source), latency(s.Source.LatencySeconds, s.Source.Answers),
		choose(s.Source.Snapshot != "", fmt.Sprintf(", snapshot %.12s", s.Source.Snapshot), ""))
	line("Reads", "%s, %s, %s", counted(s.Reads.Requests, "request"), size(s.Reads.Bytes), counted(s.Reads.Errors, "error"))
	if s.Reads.Bytes == 0 {
		line("Helping?", "no read has reached emberfs yet (kernel cache hits are not seen)")
	} else if s.Settings != nil {
		line("Helping?", "%s did not wait for the source (kernel cache hits are not seen)", percent(max(s.Reads.Bytes-s.Reads.WaitedBytes, 0), s.Reads.Bytes))
	}
	line("Cost", "%s; %s fetched", describeRequests(s.Source), size(s.Source.Bytes))
	line("Waited", "%s", describeWaits(s))
	if l := s.Source.Link; l.HeldBy != "" {
		line("Link", "%s", describeLink(l))
	}

	const row = "%-6s %-12s %19s %14s %8s %10s\n"
	fmt.Fprintf(&out, row, "Tier", "Policy", "Used", "Hits", "Hit rate", "Served")
	tier := func(name string, t stats.Tier) {
		if t.CapacityBytes == 0 {
			fmt.Fprintf(&out, "%-6s off\n", name)
			return
		}
		fmt.Fprintf(&out, row, name, t.Policy, size(t.UsedBytes)+" / "+size(t.CapacityBytes), count(t.Hits), percent(t.Hits, t.Hits+t.Misses), size(t.ServedBytes))
	}
	tier("RAM", s.RAM)
	tier("Flash", s.Flash.Tier)
	line("Prefetch", "%s, %s fetched, %s used; %s", s.Prefetch.Mode, size(s.Prefetch.FetchedBytes),
		percent(s.Prefetch.ReadBytes, s.Prefetch.FetchedBytes), counted(s.Source.HedgedRequests, "hedged request"))
	for _, p := range s.Prefetch.Predictors {
		if p.FetchedBytes > 0 && before == nil { // the rates need the room
			line("  "+p.Name, "%s: %s used, %s late, %s wasted", size(p.FetchedBytes),
				percent(p.UsedBytes, p.FetchedBytes), percent(p.LateBytes, p.FetchedBytes), percent(p.WastedBytes, p.FetchedBytes))
		}
	}
	if shared := s.Shared; shared != nil {
		line("Shared", "%s%s", choose(shared.Address != "", shared.Address+", ", ""), choose(shared.Reachable, "reachable", "UNREACHABLE"))
		line("", "%s (%s), %s read, %s written, %s", counted(shared.Hits, "hit"), percent(shared.Hits, shared.Hits+shared.Misses),
			size(shared.ReadBytes), size(shared.WrittenBytes), counted(shared.Errors, "error"))
	}
	if f := s.Flash; f.CapacityBytes > 0 {
		line("Flash", "%s, %s%s", choose(f.Healthy, "healthy", "FAILING"), counted(f.Errors, "error"), choose(f.Directory != "", ", in "+f.Directory, ""))
		if f.WriteAmplification > 2 && f.InsertedBytes < 1<<20 {
			f.WriteAmplification = 0 // it would tell only of the padding of a few tiny writes
		}
		line("", "%s pinned, %s written, write amplification %s", size(f.PinnedBytes), size(f.WrittenBytes), ratio(f.WriteAmplification))
	}
	line("Compression", "%s, ratio %s (%s stored as %s)", s.Compression.Codec, ratio(s.Compression.Ratio),
		size(s.Compression.PlainBytes), size(s.Compression.StoredBytes))

	if before != nil && s.Process.Restarts == before.Process.Restarts && s.UptimeSeconds > before.UptimeSeconds {
		b := *before
		rate := func(now, then int64) int64 { return int64(float64(now-then)/(s.UptimeSeconds-b.UptimeSeconds) + 0.5) }
		answers := s.Source.Answers - b.Source.Answers
		waited := s.Source.LatencySeconds*float64(s.Source.Answers) - b.Source.LatencySeconds*float64(b.Source.Answers)
		line("Reading", "%s/s in %s requests/s: RAM %s/s, flash %s/s", size(rate(s.Reads.Bytes, b.Reads.Bytes)), count(rate(s.Reads.Requests, b.Reads.Requests)),
			size(rate(s.RAM.ServedBytes, b.RAM.ServedBytes)), size(rate(s.Flash.ServedBytes, b.Flash.ServedBytes)))
		line("Fetching", "%s/s in %s requests/s, %s errors/s, latency %s", size(rate(s.Source.Bytes, b.Source.Bytes)), count(rate(s.Source.Requests, b.Source.Requests)),
			count(rate(s.Source.Errors, b.Source.Errors)), latency(waited/float64(max(answers, 1)), answers))
	}
	return out.String()
}

func describeHealth(s stats.Source) string {
	if s.KeysRefused {
		return "REFUSES THE CREDENTIALS"
	}
	return choose(s.Reachable, "reachable", "UNREACHABLE")
}

func describeRequests(s stats.Source) string {
	text := counted(s.Requests, "request")
	if s.Gets+s.Lists+s.Heads > 0 {
		text = fmt.Sprintf("%s GET, %s LIST, %s HEAD", count(s.Gets), count(s.Lists), count(s.Heads))
	}
	return text + choose(s.Errors > 0, ", "+count(s.Errors)+" failed", "")
}

// describeWaits names the causes that count, the largest first.
func describeWaits(s stats.Snapshot) string {
	type cause struct {
		name    string
		seconds float64
	}
	w := s.Waits
	causes := []cause{{"latency", w.LatencySeconds}, {"link", w.LinkSeconds}, {"max-bandwidth", w.MaxBandwidthSeconds}, {"throttling", w.ThrottlingSeconds}, {"disk", w.DiskSeconds}}
	slices.SortStableFunc(causes, func(a, b cause) int { return cmp.Compare(b.seconds, a.seconds) })
	total := s.Source.DataWaitSeconds + s.Source.NamesWaitSeconds + w.DiskSeconds
	text, separator := elapsed(seconds(total)), " for "
	for _, c := range causes[:3] {
		if share := c.seconds / total; share >= 0.01 {
			text, separator = fmt.Sprintf("%s%s%s (%.0f%%)", text, separator, c.name, 100*share), ", "
		}
	}
	return text
}

func describeLink(l stats.Link) string {
	text := "not measured yet"
	if l.IdleLatencySeconds > 0 {
		text = fmt.Sprintf("%.0f ms + %.0f ms queueing, %s/s", l.IdleLatencySeconds*1000, l.QueueingSeconds*1000, units.FormatBytes(l.BytesPerSecond))
	}
	text += "; held by " + l.HeldBy
	if l.RequestsPerSecond > 0 {
		text += fmt.Sprintf(", %.0f/s", l.RequestsPerSecond)
	}
	return text
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func latency(mean float64, answers int64) string {
	return choose(answers > 0, fmt.Sprintf("%.1f ms", mean*1000), "-")
}

func ratio(r float64) string { return choose(r > 0, fmt.Sprintf("%.2f", r), "-") }

func choose[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}
