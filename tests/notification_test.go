package tests

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// isNotifying reports whether a thread of a server is in an unkillable wait, in a write to the kernel.
func isNotifying(server int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", server))
	for _, thread := range threads {
		status, _ := os.ReadFile(thread + "/status") // it may have ended
		call, _ := os.ReadFile(thread + "/syscall")
		if strings.Contains(string(status), "\nState:\tD") && strings.HasPrefix(string(call), fmt.Sprint(unix.SYS_WRITEV, " ")) {
			return true
		}
	}
	return false
}

// duringStuckEvict runs a test while the kernel holds up an evict for a program that waits for the source.
// The wait for a folder's lock cannot be killed on Linux 6.1, but can on recent kernels.
func duringStuckEvict(t *testing.T, flags []string, test func(m *mount, server int, program *process, release func())) {
	t.Parallel()
	for lock, c := range map[string]struct {
		program string
		waitsOn func(*http.Request) bool
	}{
		"page":   {`cat mnt/file`, s3test.IsGet},
		"folder": {`test ! -e mnt/missing; cat mnt/file`, s3test.Any},
	} {
		t.Run(lock, func(t *testing.T) {
			r := newRig(t)
			r.needRoot()
			m := r.mount(r.bucket(files{"file": []byte("text")}).name, append(flags, "--prefetch=off", "--timeout=1h", "--negative-ttl=0s")...)
			t.Cleanup(func() { _ = unix.Unmount(m.point, unix.MNT_FORCE|unix.MNT_DETACH) }) // which ends any deadlock
			server := m.stats().Process.PID
			r.sh(`ls -l mnt`)
			var asked atomic.Int32
			release := r.hold(func(q *http.Request) bool { return c.waitsOn(q) && asked.Add(1) > 0 })
			program := r.startScript(c.program)
			r.eventually("the program waits", func() bool { return asked.Load() > 0 })
			r.eventually("an evict waits in the kernel", func() bool {
				evict := r.emberfs("evict", m.path("file"))
				r.eventually("the evict ends or waits", func() bool { return evict.ended() || isNotifying(server) })
				return !evict.ended()
			})
			test(m, server, program, release)
		})
	}
}

func TestCrashDuringEvictFailsThePrograms(t *testing.T) {
	duringStuckEvict(t, nil, func(m *mount, _ int, program *process, _ func()) {
		m.signal(syscall.SIGKILL)
		m.rig.eventually("the program and the server have ended", func() bool { return program.ended() && m.ended() })
		if program.wait() == 0 {
			m.rig.Error("the program got no error")
		}
	})
}

func TestCrashDuringEvictIsAPauseUnderASupervisor(t *testing.T) {
	duringStuckEvict(t, []string{"--supervise"}, func(m *mount, server int, program *process, release func()) {
		m.rig.must(syscall.Kill(server, syscall.SIGKILL))
		release()
		m.rig.expectText("what the program read", program.succeeds(), "text")
	})
}

func TestCrashOfServerAndSupervisorDuringEvictFailsThePrograms(t *testing.T) {
	duringStuckEvict(t, []string{"--supervise"}, func(m *mount, server int, program *process, _ func()) {
		m.signal(syscall.SIGSTOP)
		m.rig.must(syscall.Kill(server, syscall.SIGKILL))
		m.signal(syscall.SIGKILL)
		m.rig.eventually("the program and the server have ended", func() bool { return program.ended() && m.ended() })
	})
}

func TestWatchdogEndsWithItsServer(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		tree := series("%d", 2, kib)
		m := r.mount(r.bucket(tree).name)
		for _, end := range []func(*mount){replace, (*mount).stop} {
			m.expect(tree)
			r.sh(`emberfs evict mnt`)
			var watchdog int
			_, err := fmt.Sscan(r.sh(fmt.Sprintf(`grep -lsx 'PPid:.%d' /proc/[0-9]*/status | cut -d/ -f3`, m.stats().Process.PID)), &watchdog)
			r.must(err)
			end(m)
			r.eventually("the watchdog has ended", func() bool { return !isRunning(watchdog) })
		}
	})
}

func TestShorterTTLAppliesToWhatTheKernelHas(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		r.needRoot()
		src.put(files{"a/changed": []byte("old"), "a/deleted": []byte("old"), "a/scratch/file": {}})
		src.settle()
		m := r.mount(src.name)
		r.sh(`ls -lR mnt; cat mnt/a/changed mnt/a/deleted; mount -t tmpfs none mnt/a/scratch; touch mnt/a/scratch/precious`)
		m.handOver("--metadata-ttl=0s")
		src.put(files{"a/changed": []byte("newer")})
		src.remove("a/deleted")
		r.eventually("the changes show", func() bool {
			return r.startScript(`test "$(cat mnt/a/changed)" = newer; test ! -e mnt/a/deleted`).wait() == 0
		})
		r.sh(`test -e mnt/a/scratch/precious`)
		r.unmount("umount", "mnt/a/scratch")
	})
}
