package tests

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// This runs alone, since its readers would starve the tests that have timeouts.
func TestMemoryUnderThreeHundredReaders(t *testing.T) {
	for _, flags := range [][]string{{"--compression=s2"}, {"--compression=zstd", "--policy=s3fifo"}} {
		t.Run(flags[len(flags)-1], func(t *testing.T) {
			r := newSerialRig(t)
			var err error
			r.binary, err = plainBinary()
			r.must(err)

			// Every name is served from one object, so the readers' 600 MiB need not be stored.
			data := append(noise("data", 1536*kib), prose("data", 512*kib)...)
			r.s3.Put("file", data)
			r.must(os.WriteFile(r.path("original"), data, 0o644))
			r.s3.SetFault(func(w http.ResponseWriter, request *http.Request, next http.HandlerFunc) {
				if s3test.IsList(request) {
					s3test.Status(http.StatusForbidden, "AccessDenied")(w, request, next)
					return
				}
				request.URL.Path = "/" + s3test.Bucket + "/file"
				next(w, request)
			})
			r.s3.SetLatency(20 * time.Millisecond)
			m := r.mount(bucket, append(flags, "--ram-size=32MiB", "--flash-size=128MiB")...)

			// Each reader opens its file and waits at a lock, so that all start together.
			r.sh(`exec 9> gate; flock 9; pids=
				for n in $(seq 300); do (exec 9>&- < mnt/file$n; flock -s gate true; exec cmp - original) & pids="$pids $!"; done
				flock -u 9
				for pid in $pids; do wait $pid; done`)
			s := m.stats()
			if s.Source.Bytes < 300*int64(len(data)) {
				r.Errorf("only %d bytes went through the mount", s.Source.Bytes)
			}
			r.expectAtMost("peak resident memory", m.memory("VmHWM"), 32*mib+192*mib+64*s.Flash.Entries)
		})
	}
}

// This runs alone too.
func TestMemoryWithASlowCodecAndLargeBlocks(t *testing.T) {
	r := newSerialRig(t)
	var err error
	r.binary, err = plainBinary()
	r.must(err)
	data := prose("data", 8*mib)
	for n := range 96 {
		r.s3.Put(fmt.Sprint("file", n), data)
	}
	r.must(os.WriteFile(r.path("original"), data, 0o644))
	r.s3.SetLatency(20 * time.Millisecond)
	m := r.mount(bucket, "--ram-size=0", "--flash-size=200MiB", "--block-size=4MiB", "--compression=zstd-best", "--supervise")
	r.sh(`seq 0 95 | xargs -P 48 -I N cmp mnt/fileN original`)
	s := m.stats()
	r.expectAtMost("peak resident memory", m.memory("VmHWM")+r.memoryOf(s.Process.PID, "VmHWM"), 192*mib+64*s.Flash.Entries)
}

// memory returns a field of the process's status in bytes.
func (m *mount) memory(field string) int64 {
	m.rig.Helper()
	return m.rig.memoryOf(m.cmd.Process.Pid, field)
}

func (r *rig) memoryOf(pid int, field string) int64 {
	r.Helper()
	status := r.read(fmt.Sprintf("/proc/%d/status", pid))
	size, err := strconv.ParseInt(string(regexp.MustCompile(field + `:\s*(\d+) kB`).FindSubmatch(status)[1]), 10, 64)
	r.must(err)
	return size * kib
}
