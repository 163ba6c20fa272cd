package tests

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// handOver restarts the server in place.
func (m *mount) handOver(flags ...string) {
	m.rig.Helper()
	var restart *process
	m.rig.eventually("no slow disk holds up the restart", func() bool {
		restart = m.rig.emberfs(append([]string{"restart", m.point}, flags...)...)
		return restart.wait() == 0 || !strings.Contains(restart.stderr.String(), "try again when they answer")
	})
	restart.succeeds()
}

// killServer returns once the next has answered.
func (m *mount) killServer() {
	m.rig.Helper()
	pid := m.stats().Process.PID
	m.rig.must(syscall.Kill(pid, syscall.SIGKILL))
	m.rig.eventually("another server runs", func() bool { return m.stats().Process.PID != pid })
}

// inBothWays runs a test with restarts on request, and with crashes under a supervisor.
func inBothWays(t *testing.T, test func(r *rig, replace func(*mount))) {
	t.Parallel()
	t.Run("restart", func(t *testing.T) { test(newRig(t), func(m *mount) { m.handOver() }) })
	t.Run("crash", func(t *testing.T) { test(newRig(t).with("EMBERFS_SUPERVISE=on"), (*mount).killServer) })
}

// installed returns a rig whose binary is a copy that a test may replace.
func (r *rig) installed() *rig {
	other := *r
	other.binary = r.path("bin/emberfs")
	r.sh(`mkdir bin; cp "$(command -v emberfs)" bin/`)
	return &other
}

func readRest(f *os.File) ([]byte, error) {
	if err := dropPages(f); err != nil {
		return nil, err
	}
	return io.ReadAll(f)
}

func isRunning(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && !strings.Contains(string(status), "zombie")
}

func TestOpenFilesKeepTheirVersionThroughARestart(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		old := series("a/%d", 2, 600*kib)
		src := r.bucket(old)
		m := r.mount(src.name, "--metadata-ttl=0s", "--prefetch=off")
		cached, unread := r.open(m.path("a/0")), r.open(m.path("a/1"))
		r.emberfs("warm", m.path("a/0")).succeeds()
		changed := files{"a/0": noise("new 0", 600*kib), "a/1": noise("new 1", 600*kib)}
		_, err := unread.ReadAt(make([]byte, 1), 0)
		r.must(err)
		src.put(changed)
		replace(m)

		m.expect(changed)
		if got, err := readRest(cached); err != nil || !bytes.Equal(got, old["a/0"]) {
			r.Errorf("the cached version: %d bytes, %v", len(got), err)
		}
		_, err = readRest(unread)
		r.expectError("the version that was not cached", err, syscall.ESTALE)
	})
}

func TestRequestsUnderWayAreAnsweredByTheNextServer(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		tree := join(series("known/%d", 2, 100*kib), series("unknown/%d", 3, kib))
		m := r.mount(r.bucket(tree).name, "--prefetch=off")
		r.sh(`ls -l mnt/known`)
		var waiting atomic.Int32
		release := r.hold(func(q *http.Request) bool { return strings.Contains(q.URL.String(), "known") && waiting.Add(1) > 0 })
		programs := r.startScript(`cat mnt/known/0 > 0 & dd if=mnt/known/1 of=1 iflag=direct bs=1M 2> log & ls mnt/unknown; wait`)
		r.eventually("three requests wait", func() bool { return waiting.Load() >= 3 })
		replace(m)
		replace(m)
		release()
		r.expectText("the listing", programs.succeeds(), "0\n1\n2")
		for _, name := range []string{"0", "1"} {
			if !bytes.Equal(r.read(r.path(name)), tree["known/"+name]) {
				r.Errorf("known/%s has wrong bytes", name)
			}
		}
	})
}

func TestHalfReadFolderGoesOnThroughARestartAndAChange(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		const count = 2500
		src := r.bucket(series("folder/z%04d", count, 0))
		m := r.mount(src.name, "--flash-size=0")
		folder := r.open(m.path("folder"))
		names, err := folder.Readdirnames(1200)
		r.must(err)
		src.put(series("folder/a%d", 7, 0)) // moves every entry on
		replace(m)
		rest, err := folder.Readdirnames(0)
		r.must(err)
		names = append(names, rest...)
		if different := slices.Compact(slices.Sorted(slices.Values(names))); len(names) != count || len(different) != count {
			r.Errorf("%d names, %d of them different, want %d", len(names), len(different), count)
		}
	})
}

func TestKernelsListingExpiresAfterARestart(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		src := r.bucket(files{"held/0": {}, "closed/0": {}})
		m := r.mount(src.name, "--flash-size=0")
		held := r.open(m.path("held"))
		r.readDirents(held)
		r.sh(`ls mnt/closed`)
		src.put(files{"held/1": {}, "closed/1": {}})
		replace(m)
		_, err := held.Seek(0, io.SeekStart)
		r.must(err)
		if got := r.readDirents(held); len(got) != 4 {
			r.Errorf("the open folder lists %v", got)
		}
		r.expectText("the other folder", r.sh(`ls mnt/closed`), "0\n1")
	})
}

func TestInodesAreCountedThroughRestarts(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		r.needRoot()
		m := r.mount(r.bucket(series("a/b/%04d", 3000, 0)).name)
		for range 2 {
			r.sh(`ls -lR mnt > /dev/null`)
			replace(m)
			if got := m.stats().Process.Inodes; got != 3003 {
				r.Errorf("%d inodes", got)
			}
		}
		r.must(unix.Mount("", m.point, "", unix.MS_REMOUNT|unix.MS_RDONLY, "")) // drops the names that are not in use
		r.eventually("only the root is left", func() bool { return m.stats().Process.Inodes == 1 })
	})
}

func TestCoveredSourceOutlivesARestart(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		tree := series("a/%d", 3, kib)
		m := r.mountAt("src", r.directory(tree).name)
		replace(m)
		m.expectTree(tree)
	})
}

func TestRestartChangesSettingsAndKeepsTheCache(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	r.bucket(tree)
	r.sh(`emberfs mount --daemon --log-file log --cache-dir cache --flash-size 64M --ram-policy clfus --trace trace s3://data mnt; cat mnt/large.bin`)
	ended := r.adopt("mnt", r.path("log"))
	before, fetched := r.stats("mnt"), r.s3.Counts().Bytes
	r.sh(`cd /; EMBERFS_FLASH_SIZE=1G EMBERFS_COMPRESSION=zstd emberfs restart --ram-size 24M --policy s3fifo "$HOME/mnt"; cd; emberfs restart mnt --log-file log2`)
	s := r.stats("mnt")
	got := fmt.Sprint(s.Process.PID, s.Process.Restarts, s.Process.Crashes, s.RAM.CapacityBytes, s.Flash.CapacityBytes, " ", s.RAM.Policy, " ", s.Compression.Codec, " ", s.Flash.Directory)
	r.expectText("the settings", got, fmt.Sprint(before.Process.PID, 2, 0, 24*mib, 64*mib, " s3fifo zstd ", r.path("cache")))
	(&mount{point: r.path("mnt"), process: &process{rig: r}}).expect(files{"large.bin": tree["large.bin"]})
	r.expectAtMost("bytes fetched", r.s3.Counts().Bytes, fetched)
	r.expectMention(string(r.read(r.path("log2"))), "restarted")
	r.sh(`test -s trace`)
	r.unmount("emberfs", "unmount", "mnt")
	r.eventually("the daemon has ended", ended)
}

func TestRestartRunsTheBinaryNowInstalled(t *testing.T) {
	r := newRig(t)
	m := r.installed().mount(r.bucket().name, "--supervise")
	running := func() string {
		return r.sh(fmt.Sprintf(`stat -L -c %%i /proc/%[1]d/exe; cat /proc/%[1]d/comm`, m.stats().Process.PID))
	}
	old := running()
	installed := r.sh(`cp bin/emberfs bin/new; mv bin/new bin/emberfs; stat -c %i bin/emberfs; echo emberfs`)
	m.killServer()
	r.expectText("the binary after a crash", running(), old)
	m.handOver("--ram-size=20M")
	r.expectText("the binary after a restart", running(), installed)
	m.killServer()
	r.expectText("the binary after another crash", running(), installed)
	if s := m.stats(); s.RAM.CapacityBytes != 20*mib || s.Process.Restarts != 3 || s.Process.Crashes != 2 || s.Process.SupervisorPID != m.cmd.Process.Pid {
		r.Errorf("%+v with %d bytes of RAM", s.Process, s.RAM.CapacityBytes)
	}
	m.awaitLog("died", "killed", "restarts=3")
}

func TestBadRestartLeavesTheMountAlone(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	m := r.installed().mount(r.bucket(tree).name)
	m.rig = r // whose binary stays good
	for flag, word := range map[string]string{
		"--ram-size=lots": "--ram-size", "--flash-size=1M": "too small", "--block-size=5K": "--block-size", "--allow-other": "cannot change",
		"--log-file=mnt/log": "inside the mount", "--shared-cache=ftp://127.0.0.1": "redis", "--binary=/bin/true": "not an emberfs",
	} {
		r.emberfs("restart", m.point, flag).refuses(word)
	}
	for install, word := range map[string]string{
		`echo junk > new`: "cannot run", `printf '#!/bin/sh\necho sorry >&2; exit 3' > new`: "sorry", `ln -s nowhere new`: "cannot open",
	} {
		r.sh(`cd bin; ` + install + `; chmod +x new || true; mv new emberfs`)
		r.emberfs("restart", m.point).refuses(word)
	}
	if got := m.stats().Process.Restarts; got != 0 {
		r.Errorf("%d restarts", got)
	}

	// Only the real start can tell that this directory is no cache.
	r.sh(`mkdir other; touch other/precious`)
	r.emberfs("restart", m.point, "--binary", r.binary, "--cache-dir=other").refuses("goes on as it was", "other")
	if s := m.stats(); s.Flash.Directory != m.cache || s.Process.PID != m.cmd.Process.Pid {
		r.Errorf("process %d has the cache %s", s.Process.PID, s.Flash.Directory)
	}
	m.expectTree(tree)
}

func TestAStopOutlivesARestartThatFails(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(files{"recording": []byte("emberfs recording 1\n")}).name)
	var asked atomic.Int32
	release := r.hold(func(q *http.Request) bool { // the trial reads it first
		return q.Method == http.MethodGet && strings.HasSuffix(q.URL.Path, "/recording") && asked.Add(1) > 1
	})
	r.sh(`mkdir other; touch other/precious`)
	var restart *process
	r.eventually("the new server is starting", func() bool {
		if restart == nil || restart.ended() { // a slow disk may have it refused
			asked.Store(0)
			restart = r.emberfs("restart", m.point, "--replay="+bucket+"/recording", "--cache-dir=other")
		}
		return asked.Load() > 1
	})
	m.signal(syscall.SIGTERM)
	time.Sleep(200 * time.Millisecond) // nothing shows that the signal has arrived
	release()
	if server, command := m.wait(), restart.wait(); server != 1 || command == 0 {
		t.Errorf("the server ended with %d, and the restart with %d", server, command)
	}
	m.awaitLog(r.path("other"))
	r.expectNothingMounted()
}

func TestServerThatKeepsDyingEndsTheMount(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(files{"file": []byte("text")}).name, "--supervise")
	r.sh(`ls -l mnt`)
	var asked atomic.Int32
	defer r.hold(func(q *http.Request) bool { return strings.HasSuffix(q.URL.Path, "/file") && asked.Add(1) > 0 })()
	reader := r.startScript(`cat mnt/file`)
	r.eventually("the read waits", func() bool { return asked.Load() > 0 })
	r.eventually("the supervisor gives up", func() bool {
		if p := r.emberfs("stats", "--json", m.point); p.wait() == 0 {
			_ = syscall.Kill(decode[struct{ Process struct{ PID int } }](r, p.stdout.String()).Process.PID, syscall.SIGKILL) // the last may still be dying
		}
		return m.ended()
	})
	if m.wait() != 1 || reader.wait() != 1 {
		r.Errorf("the mount ended with %d, and its reader with %d", m.wait(), reader.wait())
	}
	m.awaitLog("in a row")
	r.expectNothingMounted()
}

func TestKilledSupervisorLeavesNothing(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	m := r.mount(r.bucket(tree).name, "--supervise")
	m.handOver()
	server, open := m.stats().Process.PID, r.open(m.path("0"))
	m.crash()
	r.eventually("the server has ended", func() bool { return !isRunning(server) })
	r.expectNothingMounted()
	_, err := readRest(open)
	r.expectError("a read", err, syscall.ENOTCONN)
}

func TestSupervisedDaemon(t *testing.T) {
	r := newRig(t)
	user := r.as(nobody)
	r.directory(files{"file": []byte("text")})
	user.emberfs("mount", "--daemon", "--supervise", "missing", "mnt").refuses("missing")
	user.sh(`emberfs mount --daemon --supervise --log-file log --log-format json src mnt`)
	m := &mount{point: r.path("mnt"), process: &process{rig: user}}
	r.adopt("mnt", r.path("log"))
	supervisor := m.stats().Process.SupervisorPID
	m.killServer()
	m.handOver()
	r.expectText("the file", user.sh(`cat mnt/file; emberfs unmount mnt`), "text")
	r.eventually("the supervisor has ended", func() bool { return !isRunning(supervisor) })
	r.expectMention(string(r.read(r.path("log"))), `"msg":"the server died`)
}

func TestMountPointIsADescriptor(t *testing.T) {
	r, tree := newRig(t), series("a/%d", 3, 100*kib)
	user := r.as(nobody)
	r.bucket(tree)
	user.emberfs("mount", bucket, "/dev/fd/0").refuses("not an open /dev/fuse")
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	r.must(err)
	defer device.Close()
	start := func() (string, error) {
		cmd := exec.Command(r.binary, "mount", "--daemon", "--supervise", "--log-file=log", bucket, "/dev/fd/3")
		cmd.Dir, cmd.Env, cmd.ExtraFiles, cmd.SysProcAttr = r.dir, r.env, []*os.File{device}, &syscall.SysProcAttr{Credential: user.user}
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	out, _ := start()
	r.expectMention(out, "nothing is mounted")

	m := &mount{point: r.path("mnt"), process: &process{rig: r}}
	r.must(os.Mkdir(m.point, 0o755))
	r.must(unix.Mount("helper", m.point, "fuse", 0, fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=0,allow_other", device.Fd(), nobody)))
	if out, err := start(); err != nil {
		r.Fatal(out)
	}
	r.must(device.Close())
	inside := &mount{point: "/dev/fd/3", process: &process{rig: user}} // as where the mount cannot be seen
	supervisor := inside.stats().Process.SupervisorPID
	m.expectTree(tree)
	r.expectError("a write", os.Remove(m.path("a/0")), syscall.EROFS)
	inside.killServer()
	inside.handOver()
	m.expectTree(tree)
	r.unmount("umount", "mnt")
	r.eventually("the daemon has ended", func() bool { return !isRunning(supervisor) })
}
