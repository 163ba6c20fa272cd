// Package stats defines the figures that a mount reports. The JSON names are
// a public interface. Counters run from the start of the mount, or its last restart.
package stats

// A Snapshot is everything that a mount reports at one moment.
type Snapshot struct {
	MountPoint    string      `json:"mount_point"`
	UptimeSeconds float64     `json:"uptime_seconds"`
	Reads         Reads       `json:"reads"`
	Waits         Waits       `json:"waits"`
	RAM           Tier        `json:"ram"`
	Flash         Flash       `json:"flash"`
	Shared        *Shared     `json:"shared,omitempty"` // nil without a shared cache
	Source        Source      `json:"source"`
	Prefetch      Prefetch    `json:"prefetch"`
	Compression   Compression `json:"compression"`
	Process       Process     `json:"process"`

	Settings map[string]string `json:"settings"` // that bear on speed, by the name of their flag
}

// Reads counts what the kernel asked for. Reads that its page cache answers never arrive here.
type Reads struct {
	Requests    int64 `json:"requests"`
	Bytes       int64 `json:"bytes"`
	WaitedBytes int64 `json:"waited_bytes"` // in reads that waited for the source, or whose opens did
	Errors      int64 `json:"errors"`       // of reads, opens, lookups and listings
}

// Waits divide the time that programs' calls have waited by its cause, summed over all threads.
type Waits struct {
	LatencySeconds      float64 `json:"latency_seconds"` // for the source's first byte, or through its failures
	LinkSeconds         float64 `json:"link_seconds"`    // in the link's queue, and for the rest of the bytes
	MaxBandwidthSeconds float64 `json:"max_bandwidth_seconds"`
	ThrottlingSeconds   float64 `json:"throttling_seconds"`
	DiskSeconds         float64 `json:"disk_seconds"` // for the flash tier
}

// Tier holds the figures that the RAM and flash tiers share.
type Tier struct {
	Policy        string `json:"policy"`
	CapacityBytes int64  `json:"capacity_bytes"` // 0 when the tier is off
	UsedBytes     int64  `json:"used_bytes"`
	Entries       int64  `json:"entries"`
	Hits          int64  `json:"hits"`         // uses of a block that this tier supplied
	Misses        int64  `json:"misses"`       // uses of a block that went on to a lower tier
	ServedBytes   int64  `json:"served_bytes"` // file bytes that this tier supplied to readers
}

// Flash describes the flash tier.
type Flash struct {
	Tier
	Directory          string  `json:"directory"`
	Healthy            bool    `json:"healthy"`             // false while the disk is failing or stalled
	PinnedBytes        int64   `json:"pinned_bytes"`        // stored size of the pinned entries
	InsertedBytes      int64   `json:"inserted_bytes"`      // stored size of new entries
	WrittenBytes       int64   `json:"written_bytes"`       // all writes, with reinsertions, padding and indexes
	WriteAmplification float64 `json:"write_amplification"` // written over inserted; 0 before the first write
	Refused            int64   `json:"refused"`             // blocks that were not admitted
	DroppedWrites      int64   `json:"dropped_writes"`      // entries not kept because the disk was stalled or failing
	Errors             int64   `json:"errors"`              // failed I/O and failed checksums
}

// Shared describes the shared tier.
type Shared struct {
	Address       string `json:"address"` // without the password
	Reachable     bool   `json:"reachable"`
	Hits          int64  `json:"hits"`       // blocks found
	Misses        int64  `json:"misses"`     // blocks left to the source
	ReadBytes     int64  `json:"read_bytes"` // stored size of the blocks found
	WrittenBytes  int64  `json:"written_bytes"`
	LeaseWaits    int64  `json:"lease_waits"` // blocks awaited because another machine was fetching them
	DroppedWrites int64  `json:"dropped_writes"`
	Errors        int64  `json:"errors"` // failed commands and damaged entries
}

// Source describes the traffic to the source.
type Source struct {
	Name           string  `json:"name"`
	Snapshot       string  `json:"snapshot,omitempty"` // the ID of the one that is mounted
	Reachable      bool    `json:"reachable"`
	KeysRefused    bool    `json:"keys_refused"` // if true, Reachable is false
	Requests       int64   `json:"requests"`
	Gets           int64   `json:"gets"` // these three are 0 for a directory
	Lists          int64   `json:"lists"`
	Heads          int64   `json:"heads"`
	Bytes          int64   `json:"bytes"` // file bytes fetched
	Errors         int64   `json:"errors"`
	HedgedRequests int64   `json:"hedged_requests"` // duplicates of requests that were well behind
	SecondRequests int64   `json:"second_requests"` // the earlier name of HedgedRequests
	Answers        int64   `json:"answers"`         // requests that got a reply
	LatencySeconds float64 `json:"latency_seconds"` // mean time to the first byte of those replies

	// The time that programs' calls have waited for the source, summed over all threads.
	DataWaitSeconds  float64 `json:"data_wait_seconds"`  // in opens and reads
	NamesWaitSeconds float64 `json:"names_wait_seconds"` // in lookups and listings

	Link Link `json:"link"`
}

// Link is the way to the source as its congestion controller measures it.
type Link struct {
	IdleLatencySeconds float64 `json:"idle_latency_seconds"` // of a round trip; 0 before the first
	QueueingSeconds    float64 `json:"queueing_seconds"`     // what the latest round trips took beyond that
	BytesPerSecond     int64   `json:"bytes_per_second"`     // that it is known to manage
	WindowBytes        int64   `json:"window_bytes"`         // that may be in flight before background work waits
	RequestsPerSecond  float64 `json:"requests_per_second"`  // allowed while the store throttles; otherwise 0
	InFlightBytes      int64   `json:"in_flight_bytes"`
	InFlightRequests   int64   `json:"in_flight_requests"`
	QueuedRequests     int64   `json:"queued_requests"`
	Throttles          int64   `json:"throttles"` // replies that asked for fewer requests
	HeldBy             string  `json:"held_by"`   // what holds requests back now: one of congestion.Limits
}

// Prefetch counts what was asked of the source, or the shared tier, before any program wanted it.
type Prefetch struct {
	Mode         string `json:"mode"`
	FetchedBytes int64  `json:"fetched_bytes"`
	GuessedBytes int64  `json:"guessed_bytes"` // the earlier name of FetchedBytes
	ReadBytes    int64  `json:"read_bytes"`    // of those, in blocks that a program then read from

	Predictors [4]Predictor `json:"predictors"`
}

// Predictor is the account of one reason to prefetch.
type Predictor struct {
	Name         string `json:"name"`
	FetchedBytes int64  `json:"fetched_bytes"`
	UsedBytes    int64  `json:"used_bytes"`   // of those, in blocks that a program then read from
	LateBytes    int64  `json:"late_bytes"`   // of the used ones, for which it had to wait
	WastedBytes  int64  `json:"wasted_bytes"` // unread and no longer expected; falls if they are read after all
}

// Compression counts the blocks packed for good since the start, whether they shrank or not.
type Compression struct {
	Codec       string  `json:"codec"`
	PlainBytes  int64   `json:"plain_bytes"`
	StoredBytes int64   `json:"stored_bytes"`
	Ratio       float64 `json:"ratio"` // plain over stored; 0 before the first block
}

// Process describes the process that serves the mount.
type Process struct {
	PID        int    `json:"pid"`
	Version    string `json:"version"`
	Goroutines int    `json:"goroutines"`
	Inodes     int64  `json:"inodes"` // that the kernel holds

	SupervisorPID int   `json:"supervisor_pid"` // 0 without --supervise
	Restarts      int64 `json:"restarts"`       // since the mount began, on request or after a crash
	Crashes       int64 `json:"crashes"`        // of those
}
