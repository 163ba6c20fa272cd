package tests

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

const (
	timeout = 3 * time.Second
	// slack is what a loaded machine may add to a wait.
	slack = 5 * time.Second
)

func (r *rig) within(limit time.Duration, what string, work func()) {
	r.Helper()
	start := time.Now()
	work()
	if took := time.Since(start); took > limit {
		r.Errorf("%s took %v, want at most %v", what, took, limit)
	}
}

// An outage returns what to mount, and the ways to take it down and bring it back.
type outage func(r *rig, tree files) (source string, begin, end func())

func s3Outage(fault s3test.Fault) outage {
	return func(r *rig, tree files) (string, func(), func()) {
		return r.bucket(tree).name, func() { r.s3.SetFault(fault) }, func() { r.s3.SetFault(nil) }
	}
}

func hungShare(r *rig, tree files) (string, func(), func()) {
	r.directory(tree).settle()
	server := r.mountShare()
	return r.path("share"), func() { server.signal(syscall.SIGSTOP) }, func() { server.signal(syscall.SIGCONT) }
}

// droppedShare leaves an empty folder where the files were.
func droppedShare(r *rig, tree files) (string, func(), func()) {
	r.directory(tree).settle()
	server := r.mountShare()
	drop := func() {
		r.sh(`fusermount3 -uz share`)
		server.signal(syscall.SIGKILL)
		server.wait()
	}
	return r.path("share"), drop, func() { r.mountShare() }
}

func TestOutage(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]outage{
		"s3 503":        s3Outage(s3test.Status(http.StatusServiceUnavailable, "SlowDown")),
		"s3 hung":       s3Outage(s3test.Hang()),
		"share hung":    hungShare,
		"share dropped": droppedShare,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			cached := series("cached/folder%d/file", 12, 40*kib)
			// Too large, and too deep, to be prefetched.
			cold := files{"cold.bin": noise("cold", 2*mib), "unseen/a/b/c/d/file": {1}}
			source, begin, end := setUp(r, join(cached, cold))
			m := r.mount(source, "--metadata-ttl=1s", "--timeout", timeout.String())
			m.expect(cached)
			const survey = `ls mnt; find mnt/cached | sort`
			listing := r.sh(survey)

			begin()
			time.Sleep(time.Second) // all that is cached expires
			check := func() {
				r.Helper()
				r.within(timeout+slack, "reading the cached files", func() { m.expect(cached) })
				r.expectText("the cached listings", r.sh(survey), listing)
				r.within(timeout+slack, "failing", func() {
					_, err := os.ReadFile(m.path("cold.bin"))
					r.expectError("a file that is not cached", err, syscall.EIO)
					_, err = os.ReadDir(m.path("unseen/a/b/c/d"))
					r.expectError("a folder that is not cached", err, syscall.EIO)
				})
				r.eventually("stats show the outage", func() bool { return !m.stats().Source.Reachable })
				m.awaitLog("stale")
			}
			check()
			m = m.restart()
			check()

			end()
			r.eventually("the source is back", func() bool { return m.compare("cold.bin", cold["cold.bin"]) == nil && m.stats().Source.Reachable })
			m.expectTree(join(cached, cold))
		})
	}
}

func TestFirstReadOfAnOutageFailsWithinTheTimeout(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(files{"file": noise("file", 4*mib)}).name, "--timeout", timeout.String())
	f := r.open(m.path("file"))
	r.s3.SetFault(s3test.When(s3test.IsGet, s3test.Hang())) // listings still answer
	r.within(timeout+slack, "failing", func() {
		_, err := f.ReadAt(make([]byte, 128*kib), 2*mib) // the open has fetched the start
		r.expectError("the read", err, syscall.EIO)
	})
}

func TestPassingFaultsAreRetried(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]s3test.Fault{
		"500":          s3test.Every(4, s3test.Status(http.StatusInternalServerError, "InternalError")),
		"throttling":   s3test.Every(4, s3test.Status(http.StatusServiceUnavailable, "SlowDown")),
		"resets":       s3test.Every(4, s3test.Reset()),
		"cut bodies":   s3test.When(s3test.IsGet, s3test.CutBody(200*kib)),
		"stalled body": s3test.When(s3test.IsGet, s3test.First(1, s3test.StallBody(10*kib))),
		"no reply":     s3test.When(s3test.IsGet, s3test.First(1, s3test.Hang())),
	} {
		t.Run(name, func(t *testing.T) {
			r, tree := newRig(t), sampleTree()
			m := r.mount(r.bucket(tree).name, "--timeout=10m")
			r.s3.SetFault(fault)
			r.within(patience, "reading", func() { m.expectTree(tree) })
		})
	}
}

func TestPermanentErrorsComeAtOnce(t *testing.T) {
	r, tree := newRig(t), series("file%d", 3, 2*mib)
	m := r.mount(r.bucket(tree).name, "--timeout=10m")
	r.sh(`ls mnt`)
	r.within(patience, "failing", func() {
		r.s3.SetFault(s3test.When(s3test.IsGet, s3test.Status(http.StatusForbidden, "AccessDenied")))
		r.expectError("a denied object", m.compare("file0", nil), syscall.EACCES)
		r.s3.SetFault(nil)
		r.s3.Delete("file1")
		if _, err := os.ReadFile(m.path("file1")); !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ESTALE) {
			r.Errorf("an object that is gone: error %v, want ENOENT or ESTALE", err)
		}
	})
	m.expect(files{"file2": tree["file2"]})
}

func TestWaitingReaderCanBeKilled(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"read":        `exec cat mnt/file`,
		"direct read": `exec dd if=mnt/file iflag=direct bs=64k`,
		"page fault":  `exec python3 -c 'import mmap; f = open("mnt/file"); mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ)[0]'`,
		"lookup":      `exec stat mnt/folder/file`,
		"listing":     `exec ls mnt/folder`,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.bucket(files{"file": noise("file", mib), "folder/file": {1}})
			for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
				m := r.mount(bucket, "--timeout=10m", "--flash-size=0")
				r.sh(`ls -l mnt`)
				r.s3.SetFault(s3test.Hang())
				before := r.s3.Counts()
				reader := r.startScript(script)
				r.eventually("the reader waits for the source", func() bool { return r.s3.Counts() != before })
				reader.signal(sig)
				if r.eventually("the reader is dead", reader.ended); reader.wait() != -1 {
					r.Errorf("the reader was not ended by %v: %v", sig, reader.cmd.ProcessState)
				}
				m.stop() // with the source still hung
				r.s3.SetFault(nil)
			}
		})
	}
}

// interruptedReader calls the C library itself, since Python would hide an EINTR by trying again.
const interruptedReader = `
import ctypes, mmap, os, signal, sys, zlib
libc = ctypes.CDLL(None, use_errno=True)
def call(result):
    if result < 0:
        sys.exit(os.strerror(ctypes.get_errno()))
    return result
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
size = 64 << 10
buffer = mmap.mmap(-1, size)
address = ctypes.byref(ctypes.c_char.from_buffer(buffer))
for name, flags in (b"/plain/file", 0), (b"/direct/file", os.O_DIRECT):
    print(call(libc.read(call(libc.open(os.fsencode(sys.argv[1]) + name, flags)), address, size)), zlib.crc32(buffer))
print(zlib.crc32(mmap.mmap(os.open(sys.argv[1] + "/mapped/file", 0), 0, prot=mmap.PROT_READ)))
print(os.listdir(sys.argv[1] + "/listed"))
signal.setitimer(signal.ITIMER_REAL, 0)
`

func TestHarmlessSignalsCauseNoError(t *testing.T) {
	r, tree := newRig(t), files{}
	for _, folder := range []string{"plain", "direct", "mapped", "listed"} {
		tree[folder+"/file"] = noise(folder, 64*kib)
	}
	r.directory(tree)
	r.mount(r.bucket(tree).name)
	r.s3.SetLatency(200 * time.Millisecond)
	r.must(os.WriteFile(r.path("reader.py"), []byte(interruptedReader), 0o644))
	r.expectText("under a rain of signals", r.sh(`python3 reader.py mnt`), r.sh(`python3 reader.py src`))
}

func TestCachedFilesAreReadableBehindStuckReaders(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		stalls func(*http.Request) bool
		size   int
	}{"all requests": {s3test.Any, 200 * kib}, "only reads": {s3test.IsGet, 200 * kib}, "single pages": {s3test.Any, 1000}} {
		t.Run(name, func(t *testing.T) {
			r, cached, cold := newRig(t), series("cached/%d", 4, mib), series("cold/%03d", 100, c.size)
			m := r.mount(r.bucket(cached, cold).name, "--timeout=10m")
			m.expect(cached)
			r.sh(`ls -l mnt/cold`)

			release := sync.OnceFunc(r.hold(c.stalls))
			defer time.AfterFunc(patience, release).Stop() // so that a failure is not a hang
			var stuck errgroup.Group
			for name, want := range cold {
				stuck.Go(func() error { return m.compare(name, want) })
			}
			before := r.s3.Counts()
			r.eventually("the readers are stuck", func() bool { return r.s3.Counts().Sub(before).Gets >= 10 })
			time.Sleep(500 * time.Millisecond) // the rest cannot be seen: they queue in the kernel
			r.within(patience/2, "reading cached files", func() { m.expect(cached) })
			release()
			r.must(stuck.Wait())
		})
	}
}

func TestReadersStuckOnAHungShare(t *testing.T) {
	r, cached, cold := newRig(t), series("cached/%d", 4, 300*kib), series("cold/%03d", 100, 20*kib)
	source, begin, end := hungShare(r, join(cached, cold))
	m := r.mount(source, "--timeout=10m", "--metadata-ttl=1s")
	m.expect(cached)
	r.sh(`ls -l mnt/cold`)

	begin()
	defer time.AfterFunc(2*patience, end).Stop() // so that a failure is not a hang
	defer end()
	victim := r.startScript(`echo started; exec cat mnt/cold/050`)
	var stuck errgroup.Group
	for name, want := range cold {
		stuck.Go(func() error { return m.compare(name, want) })
	}
	victim.awaitReady()
	r.eventually("stats show the outage", func() bool { return !m.stats().Source.Reachable })
	time.Sleep(time.Second) // all that is cached expires
	r.within(patience/2, "reading cached files", func() { m.expect(cached) })
	victim.signal(syscall.SIGKILL)
	r.eventually("a waiting reader is dead", victim.ended)
	end()
	r.must(stuck.Wait())
}

func TestStalledFileDoesNotStopOthers(t *testing.T) {
	r, others := newRig(t), series("other/%d", 3, mib)
	m := r.mount(r.bucket(others, files{"stalled": noise("stalled", mib)}).name, "--timeout", timeout.String())
	r.s3.SetFault(s3test.When(func(request *http.Request) bool { return strings.HasPrefix(s3test.Key(request), "stalled") }, s3test.Hang()))
	r.expectError("the stalled file", m.compare("stalled", nil), syscall.EIO)
	m.expect(others)
	m.awaitLog("stalled")
}
