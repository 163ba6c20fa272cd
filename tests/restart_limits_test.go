package tests

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
)

func TestRestartDoesNotLosePins(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(series("set/%d", 2, kib)).name)
	r.emberfs("pin", "mnt/set").succeeds()
	for flag, word := range map[string]string{"--block-size=1M": "cannot change", "--shared-name=x": "cannot change", "--cache-dir=other": "unpin"} {
		r.emberfs("restart", m.point, flag).refuses(word)
	}
	m.handOver("--cache-dir", m.cache)
	r.emberfs("unpin", "mnt/set").succeeds()
	m.handOver("--cache-dir=other")
}

func TestOpenFoldersTakeBoundedSharedMemory(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(series("folder/%04d"+strings.Repeat("x", 200), 1000, 0)).name, "--ram-size=0", "--flash-size=0")
	for range 300 { // each with a page of over 200 KiB
		_, err := r.open(m.path("folder")).Readdirnames(1)
		r.must(err)
	}
	used, err := strconv.ParseInt(strings.TrimSpace(r.sh(fmt.Sprintf(`awk '/RssShmem/ {print $2}' /proc/%d/status`, m.stats().Process.PID))), 10, 64)
	r.must(err)
	r.expectAtMost("shared memory", used*kib, 32*mib)
}

func TestRestartWithoutFlashTakesNoDroppedShareForAnEmptyOne(t *testing.T) {
	r := newRig(t)
	source, drop, _ := droppedShare(r, files{"file": {1}})
	m := r.mount(source, "--supervise", "--flash-size=0", "--metadata-ttl=0s", "--timeout=1s")
	m.expect(files{"file": {1}})
	drop()
	m.handOver()
	if names, err := os.ReadDir(m.point); err == nil && len(names) == 0 {
		r.Error("the mount looks empty")
	}
}
