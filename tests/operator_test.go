package tests

// What stats, the log and the exit statuses tell whoever runs a mount.

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
	"github.com/emberfs/emberfs/internal/stats"
)

func TestStatsSayWhatWaitedAndWhatItCost(t *testing.T) {
	r, cold, warm := newRig(t), series("cold/%d", 2, 100*kib), series("warm/%d", 6, 100*kib)
	m := r.mount(r.bucket(cold, warm).name, "--prefetch=off", "--hedge=off", "--metadata-ttl=1h")
	before, sentBefore := m.stats().Source, r.s3.Counts()
	r.emberfs("warm", m.path("warm")).succeeds()
	m.expect(join(cold, warm))

	s, sent := m.stats(), r.s3.Counts().Sub(sentBefore)
	if s.Reads.Bytes < cold.size()+warm.size() || s.Reads.WaitedBytes < 1 || s.Reads.WaitedBytes > cold.size() {
		r.Errorf("%+v, of which only the %d cold bytes can have waited", s.Reads, cold.size())
	}
	if got := (s3test.Counts{Gets: s.Source.Gets - before.Gets, Heads: s.Source.Heads - before.Heads, Lists: s.Source.Lists - before.Lists, Bytes: s.Source.Bytes}); got != sent {
		r.Errorf("stats count %+v, and the store %+v", got, sent)
	}
	r.expectMention(r.sh(`emberfs stats mnt`), "did not wait for the source", "8 GET", "TTL 1h", s.Process.Version)
}

// Each cause adds a second or more, where all others add milliseconds.
func TestStatsNameWhatProgramsWaitedFor(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flag    string
		strain  func(*s3test.Server)
		seconds func(stats.Waits) float64
	}{
		"latency": {"--hedge=off", func(s *s3test.Server) { s.SetLatency(time.Second) }, func(w stats.Waits) float64 { return w.LatencySeconds }},
		"link":    {"--hedge=off", func(s *s3test.Server) { s.SetRate(256 * kib) }, func(w stats.Waits) float64 { return w.LinkSeconds }},
		"limit":   {"--max-bandwidth=192KiB", func(*s3test.Server) {}, func(w stats.Waits) float64 { return w.MaxBandwidthSeconds }},
		"throttling": {"--hedge=off", func(s *s3test.Server) {
			s.SetFault(s3test.When(s3test.IsGet, s3test.First(2, func(w http.ResponseWriter, req *http.Request, next http.HandlerFunc) {
				time.Sleep(time.Second)
				s3test.Status(http.StatusServiceUnavailable, "SlowDown")(w, req, next)
			})))
		}, func(w stats.Waits) float64 { return w.ThrottlingSeconds }},
	} {
		t.Run(name, func(t *testing.T) {
			r, tree := newRig(t), files{"file": noise("file", 768*kib)}
			m := r.mount(r.bucket(tree).name, "--prefetch=off", c.flag)
			r.sh(`ls -l mnt`)
			before := c.seconds(m.stats().Waits)
			c.strain(r.s3)
			m.expect(tree)
			if waits := m.stats().Waits; c.seconds(waits)-before < 0.5 {
				r.Errorf("the wait was put down to something else: %+v", waits)
			}
		})
	}
}

func TestEveryFailureIsCountedAndLogged(t *testing.T) {
	r := newRig(t)
	src := r.bucket(files{"changing": noise("old", 2*mib), "refused": noise("refused", kib), "unlisted/file": {1}, "replaced": {1}, "twice": {1}, "restless": {1}})
	m := r.mount(src.name, "--prefetch=off")
	counted := int64(0)
	expectFailure := func(path, cause string, got, want error) {
		r.Helper()
		r.expectError(path, got, want)
		now := m.stats().Reads.Errors
		if now <= counted {
			r.Errorf("the failure of %s was not counted", path)
		}
		counted = now
		r.eventually("a log line about "+path, func() bool { return mentionsOnOneLine(m.log(), path, cause) })
	}

	_, err := os.Stat(m.path("absent"))
	r.expectError("a missing name", err, syscall.ENOENT)
	r.expectAtMost("errors after a missing name", m.stats().Reads.Errors, 0)

	r.sh(`ls -l mnt`)
	src.put(files{"replaced": {2, 2}})
	m.expect(files{"replaced": {2, 2}})
	r.expectAtMost("errors after an open that found a newer version", m.stats().Reads.Errors, 0)
	runtime.LockOSThread() // so that the second open could pass for a retry of the first
	for _, version := range []string{"second", "third"} {
		src.put(files{"twice": noise(version, mib+len(version))})
		file, err := os.Open(m.path("twice"))
		r.must(err)
		file.Close()
	}
	runtime.UnlockOSThread()
	r.expectAtMost("errors after opens that found a newer version", m.stats().Reads.Errors, 0)
	var gets atomic.Int32
	r.s3.SetFault(s3test.When(s3test.IsGet, func(w http.ResponseWriter, req *http.Request, next http.HandlerFunc) {
		src.put(files{"restless": noise("restless", kib+int(gets.Add(1)))})
		next(w, req)
	}))
	_, err = os.Open(m.path("restless"))
	expectFailure("restless", "changed", err, syscall.ESTALE)
	r.s3.SetFault(nil)

	file, err := os.Open(m.path("changing"))
	r.must(err)
	defer file.Close()
	_, err = file.Read(make([]byte, kib))
	r.must(err)
	src.put(files{"changing": noise("new", 2*mib)})
	_, err = io.Copy(io.Discard, file)
	expectFailure("changing", "changed", err, syscall.ESTALE)

	r.s3.SetFault(s3test.Status(http.StatusForbidden, "AccessDenied"))
	_, err = os.ReadFile(m.path("refused"))
	expectFailure("refused", "AccessDenied", err, syscall.EACCES)
	_, err = os.ReadDir(m.path("unlisted"))
	expectFailure("unlisted", "AccessDenied", err, syscall.EACCES)
	if source := m.stats().Source; !source.Reachable || source.KeysRefused {
		r.Errorf("a policy that refuses some paths made the source unhealthy: %+v", source)
	}
}

func TestRevokedKeysAreNotHealthy(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	m := r.mount(r.bucket(tree).name, "--prefetch=off")
	r.sh(`ls mnt`)
	r.s3.SetFault(s3test.Status(http.StatusForbidden, "InvalidAccessKeyId"))
	r.startScript(`cat mnt/0`).refuses("Permission denied")
	if source := m.stats().Source; source.Reachable || !source.KeysRefused {
		r.Errorf("with revoked keys: %+v", source)
	}
	r.expectMention(r.sh(`emberfs stats mnt`), "REFUSES THE CREDENTIALS")

	r.s3.SetFault(nil)
	m.expect(files{"1": tree["1"]})
	if source := m.stats().Source; !source.Reachable || source.KeysRefused {
		r.Errorf("with the keys restored: %+v", source)
	}
}

func TestRefreshShowsChangesAndKeepsTheRest(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		kept, changes := series("set/kept/%d", 3, 300*kib), files{"set/changed": noise("new", 5*kib), "set/deep/added": noise("added", 3*kib)}
		src.put(join(kept, files{"set/changed": noise("old", 4*kib), "set/gone": {1}, "set/deep/old": {}}))
		src.settle()
		m := r.mount(src.name, "--metadata-ttl=forever", "--prefetch=off")
		r.sh(`find mnt -type f -exec cat {} + > /dev/null; ! test -e mnt/set/deep/added`)
		before := m.fetched()

		src.put(changes)
		src.remove("set/gone")
		src.settle()
		r.emberfs("warm", m.point).wait() // which leaves names alone that are trusted for ever
		r.sh(`test -e mnt/set/gone`)
		r.expectMention(r.sh(`emberfs refresh mnt/set`), "refreshed 6 files")
		r.sh(`test ! -e mnt/set/gone`) // before a listing, which would tell the kernel too
		m.expect(changes)
		m.expectTree(join(kept, changes, files{"set/deep/old": {}}))
		r.expectFetchedOnce("what changed", m.fetched()-before, changes.size())
	})
}

func TestRefreshAndWarmSeeALinkThatHasMoved(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"v1/file": []byte("1"), "v2/file": []byte("2")})
	r.sh(`ln -s v1 src/latest`)
	r.mount(src.name, "--metadata-ttl=1h")
	r.expectText("the versions", r.sh(`cat mnt/latest/file
		ln -sfn v2 src/latest; emberfs refresh mnt/latest/file > /dev/null; cat mnt/latest/file
		ln -sfn v1 src/latest; emberfs warm mnt/latest > /dev/null; cat mnt/latest/file`), "121")
	r.expectMention(r.sh(`emberfs refresh mnt/typo 2>&1`), "mnt/typo does not exist")
}

func TestRefreshFailsWhileTheSourceIsAway(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	m := r.mount(r.bucket(tree).name, "--timeout=1s")
	m.expectTree(tree)
	r.s3.SetFault(s3test.Reset())
	r.emberfs("refresh", m.point).refuses("not answering")
	m.expectTree(tree)
}

func TestWarmSeesNewFiles(t *testing.T) {
	r, added := newRig(t), series("set/new%d", 2, 10*kib)
	src := r.bucket(series("set/old%d", 2, 10*kib))
	m := r.mount(src.name, "--metadata-ttl=1h")
	r.sh(`ls mnt/set`)
	src.put(added)
	r.emberfs("warm", m.point).succeeds()
	r.s3.SetFault(s3test.When(s3test.IsGet, s3test.Status(http.StatusForbidden, "AccessDenied")))
	m.expect(added)
}

func TestCachedHasAStatusForScripts(t *testing.T) {
	r := newRig(t)
	r.mount(r.bucket(series("set/%d", 2, 300*kib)).name, "--prefetch=off")
	for _, step := range []struct{ command, statuses string }{
		{"true", "0 3 3"}, {"emberfs warm mnt/set/0", "0 3 3"}, {"emberfs warm mnt/set", "0 0 3"},
		{"emberfs pin mnt/set/0", "0 0 3"}, {"emberfs pin mnt/set", "0 0 0"},
	} {
		r.expectText("the statuses after "+step.command, r.sh(fmt.Sprintf(`%s > /dev/null
			for flag in --json --require=cached '--require=Pinned'; do emberfs cached $flag mnt/set > /dev/null 2>&1 && echo 0 || echo $?; done | xargs`, step.command)), step.statuses)
	}
	if status := r.emberfs("cached", "--require=cached", "mnt/absent").wait(); status != 1 {
		r.Errorf("a missing path gave the status %d", status)
	}
}

func TestAFlashSizeBeyondTheDiskIsWarnedOf(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.sh(`mkdir mnt-cache; mount -t tmpfs -o size=32M tmpfs mnt-cache`)
	m := r.mount(r.bucket().name, "--flash-size=64M")
	r.expectMention(m.stdout.String(), "--flash-size is 64 MiB, but its disk has room for only 32 MiB")
}
