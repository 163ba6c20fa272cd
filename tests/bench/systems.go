package main

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strings"
)

const (
	emberfs = "emberfs"
	local   = "local" // the same files on the bare disk
)

func installedSystems() []string {
	systems := []string{emberfs, local}
	for _, peer := range []string{"rclone", "geesefs", "mount-s3"} {
		if _, err := exec.LookPath(peer); err == nil {
			systems = append(systems, peer)
		}
	}
	return systems
}

// mountCommand gives every system the same cache sizes, as far as it has flags
// for them, and the same trust in metadata. Each keeps one set-up for all workloads.
func (t *trial) mountCommand() []string {
	ram, disk := t.size(t.ram)/mib, t.size(t.disk)/mib
	ttl := fmt.Sprint(t.ttl.Seconds())
	switch t.system {
	case "rclone":
		args := []string{"rclone", "mount", ":s3:" + bucket, t.root, "--config=", "--read-only",
			"--s3-provider=Other", "--s3-env-auth", "--s3-list-version=2", "--s3-endpoint", t.endpoint,
			"--vfs-cache-mode=full", "--cache-dir", t.cache, fmt.Sprintf("--vfs-cache-max-size=%dM", disk), "--vfs-cache-poll-interval=1s",
			"--dir-cache-time=" + ttl + "s", "--attr-timeout=" + ttl + "s", "--use-server-modtime", "--vfs-fast-fingerprint"}
		help, _ := t.command("rclone", "mount", "--help").Output() // older releases lack these flags
		if bytes.Contains(help, []byte("--vfs-read-chunk-streams")) {
			args = append(args, "--vfs-read-chunk-streams=16", "--vfs-read-chunk-size=4M") // its manual's advice for S3
		}
		if bytes.Contains(help, []byte("--vfs-handle-caching")) {
			args = append(args, "--vfs-handle-caching=0") // so that a restart keeps the files read last
		}
		return args
	case "geesefs": // it has no limit for its disk cache
		return []string{"geesefs", "-f", "-o", "ro", "--endpoint", t.endpoint, "--list-type=2", "--stat-cache-ttl=" + ttl + "s",
			"--cache", t.cache, fmt.Sprint("--memory-limit=", max(ram, 64)), bucket, t.root}
	case "mount-s3":
		return []string{"mount-s3", bucket, t.root, "--foreground", "--read-only", "--endpoint-url", t.endpoint,
			"--force-path-style", "--region=us-east-1", "--maximum-throughput-gbps=25", "--metadata-ttl=" + ttl,
			"--cache", t.cache, fmt.Sprint("--max-cache-size=", disk)}
	default:
		return slices.Concat([]string{t.emberfs(), "mount", "--endpoint", t.endpoint, "--metadata-ttl=" + ttl + "s", "--cache-dir", t.cache,
			fmt.Sprintf("--ram-size=%dMiB", ram), fmt.Sprintf("--flash-size=%dMiB", disk)},
			strings.Fields(t.flags), t.extraFlags, []string{"s3://" + bucket, t.root})
	}
}
