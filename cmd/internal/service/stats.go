package service

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/stats"
)

// Stats returns the mount's figures.
func (s *Service) Stats() stats.Snapshot {
	<-s.mounted // the kernel may pass on a request for them before Start has returned
	h := s.opts.Source.Health()
	snapshot := stats.Snapshot{
		MountPoint: s.opts.MountPoint, UptimeSeconds: time.Since(s.started).Seconds(), Settings: s.opts.settings(),
		Source: stats.Source{
			Name: s.opts.SourceName, Snapshot: s.opts.SnapshotID,
			Reachable: !h.Down && h.Silence < meta.StaleAfter && !h.KeysRefused, KeysRefused: h.KeysRefused,
			Requests: h.Requests, Gets: h.Gets, Lists: h.Lists, Heads: h.Heads, Bytes: h.Bytes, Errors: h.Errors, Answers: h.Answers,
			HedgedRequests: h.HedgedRequests, SecondRequests: h.HedgedRequests,
			LatencySeconds:  h.Latency.Seconds() / float64(max(h.Answers, 1)),
			DataWaitSeconds: s.prefetcher.Waited().Seconds(), NamesWaitSeconds: s.tree.Waited().Seconds(),
		},
		Prefetch: s.prefetcher.Stats(),
		Process: stats.Process{
			PID: os.Getpid(), Version: s.opts.Version, Goroutines: runtime.NumGoroutine(), Inodes: s.mount.Inodes(),
			SupervisorPID: max(s.opts.Supervisor, 0), Restarts: s.opts.Restarts, Crashes: s.opts.Crashes,
		},
	}
	s.cache.Stats(&snapshot)
	snapshot.Reads.Errors = s.mount.Errors()
	snapshot.Reads.WaitedBytes = s.prefetcher.WaitedBytes()
	s.waits.divide(&snapshot, h, s.scheduler.Delayed())
	return snapshot
}

// Stats returns the figures of each mount on the cache.
func (c *Cache) Stats() (all []stats.Snapshot) {
	for _, s := range c.running() {
		select {
		case <-s.mounted:
			all = append(all, s.Stats())
		default: // it is still starting, and may never get there
		}
	}
	return all
}

// PublicStats is Stats for anyone who can read the mount. It does not say where the caches are.
func (s *Service) PublicStats() stats.Snapshot {
	snapshot := s.Stats()
	snapshot.Flash.Directory = ""
	if snapshot.Shared != nil {
		snapshot.Shared.Address = ""
	}
	return snapshot
}

// A waitAccount divides the time that programs have waited for the source among its causes.
//
// A request may have several readers, or one that came late, so their time cannot be
// read off it. Instead, new waiting is split in proportion to the time
// that awaited requests have spent on each cause since the last call.
type waitAccount struct {
	mu      sync.Mutex
	waited  float64
	spent   [4]time.Duration
	divided [4]float64
}

func (a *waitAccount) divide(s *stats.Snapshot, h backing.Health, bandwidth time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	waited, spent := s.Source.DataWaitSeconds+s.Source.NamesWaitSeconds, [4]time.Duration{h.LatencyWait, h.LinkWait, bandwidth, h.ThrottlingWait}
	var shares [4]time.Duration
	var total time.Duration
	for i := range spent {
		shares[i] = max(spent[i]-a.spent[i], 0)
		total += shares[i]
	}
	if waited > a.waited && total > 0 {
		for i, share := range shares {
			a.divided[i] += (waited - a.waited) * float64(share) / float64(total)
		}
		a.waited, a.spent = waited, spent
	}
	w := &s.Waits
	w.LatencySeconds, w.LinkSeconds, w.MaxBandwidthSeconds, w.ThrottlingSeconds = a.divided[0], a.divided[1], a.divided[2], a.divided[3]
}

// settings returns those that bear on speed. Anyone who can read the mount sees them, so none is a path or an address.
func (o *Options) settings() map[string]string {
	ttl := func(d time.Duration) string {
		if d >= meta.Forever {
			return "forever"
		}
		return d.String()
	}
	all := map[string]string{
		"metadata-ttl": ttl(o.MetadataTTL), "negative-ttl": ttl(o.MetadataTTL), "prefetch": o.Prefetch.String(),
		"timeout": fmt.Sprint(o.Timeout), "max-bandwidth": "off",
	}
	if o.NegativeTTL != nil {
		all["negative-ttl"] = ttl(min(*o.NegativeTTL, o.MetadataTTL))
	}
	if o.MaxBandwidth > 0 {
		all["max-bandwidth"] = units.FormatBytes(o.MaxBandwidth)
	}
	for _, setting := range o.cacheSettings() {
		if setting.flag != "cache-dir" {
			all[setting.flag] = setting.text
		}
	}
	return all
}
