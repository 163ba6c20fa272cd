// Package metrics serves a mount's figures to Prometheus. Their names are a
// public interface.
package metrics

import (
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/stats"
)

const namespace = "emberfs"

// Serve answers GET /metrics on listener until stop is called.
func Serve(listener net.Listener, snapshot func() stats.Snapshot) (stop func()) {
	return ServeWith(listener, http.NewServeMux(), collector(snapshot))
}

// ServeWith is Serve for any collectors, beside the routes that mux has.
func ServeWith(listener net.Listener, mux *http.ServeMux, all ...prometheus.Collector) (stop func()) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(all, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: namespace}))...)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute}
	go func() { _ = server.Serve(listener) }() // it retries by itself, and ends at Close
	return func() { server.Close() }
}

// Mounts collects the figures of several mounts, each with the last name of its mount point as the label "mount".
type Mounts func() []stats.Snapshot

// Describe sends nothing, since mounts come and go.
func (Mounts) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (m Mounts) Collect(out chan<- prometheus.Metric) {
	for _, s := range m() {
		one := collector(func() stats.Snapshot { return s })
		prometheus.WrapCollectorWith(prometheus.Labels{"mount": valid(filepath.Base(s.MountPoint))}, one).Collect(out)
	}
}

// A collector takes one snapshot for each scrape.
type collector func() stats.Snapshot

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, w := c(), writer{out: out}
	w.with(prometheus.Labels{
		"mount_point": valid(s.MountPoint), "source": valid(s.Source.Name),
		"ram_policy": s.RAM.Policy, "flash_policy": s.Flash.Policy, "compression": s.Compression.Codec,
	}).gauge("info", "Describes the mount; always 1.", 1)
	w.add("uptime_seconds", "Time since the mount started or restarted.", prometheus.GaugeValue, s.UptimeSeconds)
	w.gauge("goroutines", "Goroutines in the process.", int64(s.Process.Goroutines))
	w.gauge("inodes", "Inodes that the kernel holds.", s.Process.Inodes)
	w.counter("restarts_total", "Restarts of the server, on request or after a crash.", s.Process.Restarts)
	w.counter("crashes_total", "Restarts after a crash.", s.Process.Crashes)

	w.counter("reads_total", "Reads that the kernel asked for.", s.Reads.Requests)
	w.counter("read_bytes_total", "Bytes that the kernel asked for.", s.Reads.Bytes)
	w.counter("read_errors_total", "Reads, opens, lookups and listings that failed.", s.Reads.Errors)
	w.counter("read_waited_bytes_total", "Bytes of the reads that waited for the source.", s.Reads.WaitedBytes)
	for cause, seconds := range map[string]float64{
		"latency": s.Waits.LatencySeconds, "link": s.Waits.LinkSeconds, "max-bandwidth": s.Waits.MaxBandwidthSeconds,
		"throttling": s.Waits.ThrottlingSeconds, "disk": s.Waits.DiskSeconds,
	} {
		w.with(prometheus.Labels{"cause": cause}).add("wait_seconds_total", "Time that programs' calls waited.", prometheus.CounterValue, seconds)
	}
	w.with(prometheus.Labels{"version": s.Process.Version}).gauge("build_info", "Describes the binary; always 1.", 1)

	w.tier("ram", s.RAM)
	w.tier("flash", s.Flash.Tier)
	w.state("flash_healthy", "0 while the cache's disk is failing or stalled.", s.Flash.Healthy)
	w.gauge("flash_pinned_bytes", "Stored size of the pinned entries.", s.Flash.PinnedBytes)
	w.counter("flash_inserted_bytes_total", "Stored size of new entries.", s.Flash.InsertedBytes)
	w.counter("flash_written_bytes_total", "All writes, with reinsertions, padding and indexes.", s.Flash.WrittenBytes)
	w.counter("flash_refused_total", "Blocks that the admission filter turned away.", s.Flash.Refused)
	w.counter("flash_dropped_writes_total", "Entries not kept because the disk was stalled or failing.", s.Flash.DroppedWrites)
	w.counter("flash_errors_total", "Failed I/O and failed checksums.", s.Flash.Errors)

	w.counter("compression_plain_bytes_total", "Size of blocks before compression.", s.Compression.PlainBytes)
	w.counter("compression_stored_bytes_total", "Size of blocks after compression.", s.Compression.StoredBytes)

	w.prefetch(s.Prefetch)
	w.source(s.Source)
	w.link(s.Source.Link)
	if s.Shared != nil {
		w.shared(*s.Shared)
	}
}

// A writer sends metrics that have the same labels.
type writer struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (w writer) tier(name string, t stats.Tier) {
	w = w.with(prometheus.Labels{"tier": name})
	w.gauge("cache_capacity_bytes", "The tier's limit; 0 when it is off.", t.CapacityBytes)
	w.gauge("cache_used_bytes", "Space that the tier uses.", t.UsedBytes)
	w.gauge("cache_entries", "Entries in the tier.", t.Entries)
	w.counter("cache_hits_total", "Uses of a block that the tier supplied.", t.Hits)
	w.counter("cache_misses_total", "Uses of a block that went on to a lower tier.", t.Misses)
	w.counter("cache_served_bytes_total", "File bytes that the tier supplied.", t.ServedBytes)
}

func (w writer) prefetch(s stats.Prefetch) {
	w.counter("prefetch_guessed_bytes_total", "Deprecated: the sum of emberfs_prefetch_fetched_bytes_total.", s.FetchedBytes)
	w.counter("prefetch_read_bytes_total", "Deprecated: the sum of emberfs_prefetch_used_bytes_total.", s.ReadBytes)
	for _, p := range s.Predictors {
		w := w.with(prometheus.Labels{"predictor": p.Name})
		w.counter("prefetch_fetched_bytes_total", "Bytes fetched before any program wanted them.", p.FetchedBytes)
		w.counter("prefetch_used_bytes_total", "Prefetched bytes in blocks that a program then read from.", p.UsedBytes)
		w.counter("prefetch_late_bytes_total", "Used bytes for which the program had to wait.", p.LateBytes)
		w.gauge("prefetch_wasted_bytes", "Prefetched bytes that are unread and no longer expected to be read.", p.WastedBytes)
	}
}

func (w writer) source(s stats.Source) {
	w.state("source_reachable", "0 while the source is down, or refuses the credentials.", s.Reachable)
	w.state("source_keys_refused", "1 while it refuses the credentials.", s.KeysRefused)
	for kind, n := range map[string]int64{"GET": s.Gets, "LIST": s.Lists, "HEAD": s.Heads} {
		w.with(prometheus.Labels{"kind": kind}).counter("s3_requests_total", "Requests sent to a bucket.", n)
	}
	w.counter("source_requests_total", "Requests sent, retries included.", s.Requests)
	w.counter("source_bytes_total", "File bytes fetched.", s.Bytes)
	w.counter("source_errors_total", "Requests that failed.", s.Errors)
	w.counter("source_hedged_requests_total", "Duplicates sent of requests that were well behind.", s.HedgedRequests)
	w.counter("source_second_requests_total", "Deprecated: the earlier name of emberfs_source_hedged_requests_total.", s.HedgedRequests)
	for what, seconds := range map[string]float64{"data": s.DataWaitSeconds, "names": s.NamesWaitSeconds} {
		w.with(prometheus.Labels{"for": what}).add("source_wait_seconds_total", "Time that programs' calls waited for the source.", prometheus.CounterValue, seconds)
	}
	latency := prometheus.NewDesc(namespace+"_source_latency_seconds", "Time to the first byte of a reply.", nil, nil)
	w.out <- prometheus.MustNewConstSummary(latency, uint64(s.Answers), s.LatencySeconds*float64(s.Answers), nil)
}

func (w writer) link(l stats.Link) {
	w.add("link_idle_latency_seconds", "A round trip to the source without a queue.", prometheus.GaugeValue, l.IdleLatencySeconds)
	w.add("link_queueing_seconds", "What the latest round trips took beyond that.", prometheus.GaugeValue, l.QueueingSeconds)
	w.gauge("link_bytes_per_second", "The speed that the link is known to manage.", l.BytesPerSecond)
	w.gauge("link_window_bytes", "Bytes that may be in flight before background work waits.", l.WindowBytes)
	w.add("link_requests_per_second", "The rate allowed while the store throttles; otherwise 0.", prometheus.GaugeValue, l.RequestsPerSecond)
	w.gauge("link_in_flight_bytes", "Bytes that have been asked for and have not arrived.", l.InFlightBytes)
	w.gauge("link_in_flight_requests", "Requests that have been sent and have not ended.", l.InFlightRequests)
	w.gauge("link_queued_requests", "Background requests that wait for their turn.", l.QueuedRequests)
	w.counter("link_throttles_total", "Replies that asked for fewer requests.", l.Throttles)
	for _, limit := range congestion.Limits {
		w.with(prometheus.Labels{"by": string(limit)}).state("link_held", "1 for what holds requests back.", l.HeldBy == string(limit))
	}
}

func (w writer) shared(s stats.Shared) {
	w.state("shared_reachable", "0 while the shared cache is down.", s.Reachable)
	w.counter("shared_hits_total", "Blocks found in the shared cache.", s.Hits)
	w.counter("shared_misses_total", "Blocks left to the source.", s.Misses)
	w.counter("shared_read_bytes_total", "Stored size of the blocks found.", s.ReadBytes)
	w.counter("shared_written_bytes_total", "Stored size of the blocks written.", s.WrittenBytes)
	w.counter("shared_lease_waits_total", "Blocks awaited because another machine was fetching them.", s.LeaseWaits)
	w.counter("shared_dropped_writes_total", "Blocks not written to the shared cache.", s.DroppedWrites)
	w.counter("shared_errors_total", "Failed commands and damaged entries.", s.Errors)
}

func (w writer) with(labels prometheus.Labels) writer { return writer{w.out, labels} }

func (w writer) counter(name, help string, value int64) {
	w.add(name, help, prometheus.CounterValue, float64(value))
}

func (w writer) gauge(name, help string, value int64) {
	w.add(name, help, prometheus.GaugeValue, float64(value))
}

func (w writer) state(name, help string, holds bool) {
	var value int64
	if holds {
		value = 1
	}
	w.gauge(name, help, value)
}

func (w writer) add(name, help string, kind prometheus.ValueType, value float64) {
	w.out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+"_"+name, help, nil, w.labels), kind, value)
}

// valid makes a path fit for a label, which must be UTF-8.
func valid(path string) string { return strings.ToValidUTF8(path, "\uFFFD") }
