package tests

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// mountOnCache mounts the bucket's folder of the same name, on the one cache directory of the test.
func (r *rig) mountOnCache(name string, flags ...string) *mount {
	r.Helper()
	return r.mountAt(name, bucket+"/"+name, append(flags, "--cache-dir="+r.path("cache"))...)
}

// folders fills a folder of the bucket for each name, and returns each one's files.
func (r *rig) folders(count, size int, names ...string) map[string]files {
	all := map[string]files{}
	for _, name := range names {
		all[name] = files{}
		for i := range count {
			data := noise(fmt.Sprint(name, i), size)
			all[name][fmt.Sprint(i)] = data
			r.s3.Put(fmt.Sprint(name, "/", i), data)
		}
	}
	return all
}

// expectOneServer returns the ID of the process that serves all the mounts, each with the flash tier.
func (r *rig) expectOneServer(mounts ...*mount) int {
	r.Helper()
	pid := mounts[0].stats().Process.PID
	for _, m := range mounts {
		if s := m.stats(); s.Process.PID != pid || s.Flash.CapacityBytes == 0 {
			r.Fatalf("%s is served by %d with %d bytes of flash, and %s by %d", m.name, s.Process.PID, s.Flash.CapacityBytes, mounts[0].name, pid)
		}
	}
	return pid
}

func TestMountsShareOneCache(t *testing.T) {
	r := newRig(t)
	data := r.folders(8, mib, "a", "b")
	a, b := r.mountOnCache("a"), r.mountOnCache("b")
	r.expectMention(b.stdout.String(), "shared with other mounts")
	r.expectOneServer(a, b)
	a.expectTree(data["a"])
	r.expectAtMost("bytes counted for the idle mount", b.fetched()+b.stats().Reads.Bytes, 0)
	b.expectTree(data["b"])
	r.eventually("flash has both", func() bool { return a.stats().Flash.UsedBytes >= 16*mib })

	// A second mount of one source has its blocks.
	twin := r.mountAt("twin", a.source, "--cache-dir="+r.path("cache"))
	twin.expectTree(data["a"])
	r.expectAtMost("bytes fetched by a twin", twin.fetched(), 32)
}

func TestMountsThatStartTogetherFindOneServer(t *testing.T) {
	r := newRig(t)
	data := r.folders(1, kib, "a", "b", "c", "d")
	var all []*mount
	for name := range data {
		all = append(all, &mount{name: name, point: r.path(name), process: r.emberfs("mount", "--cache-dir=cache", "--flash-size=64M", bucket+"/"+name, name)})
	}
	for _, m := range all {
		m.awaitReady()
		m.expect(data[m.name])
	}
	r.expectOneServer(all...)
	for _, m := range all {
		m.signal(syscall.SIGTERM)
	}
	for _, m := range all {
		m.succeeds()
	}
	r.expectNothingMounted()
}

func TestTheOthersGoOnHoweverTheFirstMountEnds(t *testing.T) {
	t.Parallel()
	for how, end := range map[string]func(*mount){
		"signal":  (*mount).stop,
		"unmount": func(m *mount) { m.rig.unmount("emberfs unmount", m.point); m.succeeds() },
		"crash":   (*mount).crash,
	} {
		for _, supervise := range []string{"on", "off"} {
			t.Run(how+" with supervise "+supervise, func(t *testing.T) {
				r := newRig(t).with("EMBERFS_SUPERVISE=" + supervise)
				data := r.folders(2, mib, "a", "b", "c")
				a, b, c := r.mountOnCache("a"), r.mountOnCache("b"), r.mountOnCache("c")
				r.emberfs("pin", b.path("0")).succeeds()
				open := r.open(c.path("1"))
				defer open.Close()
				first := r.expectOneServer(a, b, c)
				end(a)
				r.eventually("the first server is gone", func() bool { return !isRunning(first) })

				r.expectOneServer(b, c)
				if got, err := readRest(open); err != nil || !slices.Equal(got, data["c"]["1"]) {
					r.Errorf("the open file: %d bytes, %v", len(got), err)
				}
				r.expectAtMost("pinned bytes that are missing", mib-b.stats().Flash.PinnedBytes, 0)
				if crashes := b.stats().Process.Crashes; how != "crash" && crashes > 0 {
					r.Errorf("%d crashes are counted", crashes)
				}
			})
		}
	}
}

func TestADaemonStaysForTheOtherMounts(t *testing.T) {
	inBothModes := func(r *rig) {
		data := r.folders(1, mib, "a", "b")
		r.emberfs("mount", "--daemon", "--log-file=log", "--cache-dir=cache", "--ram-size=16MiB", "--flash-size=256MiB", bucket+"/a", "a").succeeds()
		b := r.mountOnCache("b")
		b.expect(data["b"])
		before, supervisor := b.stats(), r.stats(r.path("a")).Process.SupervisorPID
		r.unmount("emberfs unmount a")
		r.eventually("its supervisor is gone", func() bool { return !isRunning(supervisor) })
		if after := b.stats(); after.Process.PID != before.Process.PID || after.Reads != before.Reads {
			r.Errorf("the other mount was disturbed: %+v, and before %+v", after.Process, before.Process)
		}

		b.handOver("--ram-size=8M")
		r.expectAtMost("the RAM tier after a restart", b.stats().RAM.CapacityBytes, 8*mib)
		last := b.stats().Process.PID
		b.stop()
		r.eventually("no server is left", func() bool { return !isRunning(before.Process.PID) && !isRunning(last) })
	}
	t.Parallel()
	t.Run("alone", func(t *testing.T) { inBothModes(newRig(t)) })
	t.Run("supervised", func(t *testing.T) { inBothModes(newRig(t).with("EMBERFS_SUPERVISE=on")) })
}

func TestAServerLetsGoOfAMountThatEndsWhileItIsBusy(t *testing.T) {
	r := newRig(t)
	r.folders(1, mib, "a", "b")
	a := r.mountOnCache("a")
	descriptors := func() int64 {
		links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", a.cmd.Process.Pid))
		return int64(len(slices.DeleteFunc(links, func(link string) bool {
			target, _ := os.Readlink(link)
			return target != "/dev/fuse" && !strings.Contains(target, "memfd")
		})))
	}
	before := descriptors()
	b := r.mountOnCache("b")
	open := r.open(b.path("0"))
	defer open.Close()
	b.stop()
	// A call that nobody answers would hang here for as long as the first mount lasts.
	r.eventually("the connection has ended", func() bool { _, err := readRest(open); return err != nil })
	r.eventually("the server's workers have left the device", func() bool { return threadsReadingDevices(a.cmd.Process.Pid) == 1 })
	r.eventually("its descriptors are closed", func() bool { return descriptors() <= before })
	r.expectAtMost("restarts of the first mount", a.stats().Process.Restarts, 0)
}

// threadsReadingDevices counts the different descriptors on which a process's threads wait for the kernel's requests.
func threadsReadingDevices(pid int) int {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	descriptors := map[string]bool{}
	for _, thread := range threads {
		sleepsIn, _ := os.ReadFile(thread + "/wchan")
		call, _ := os.ReadFile(thread + "/syscall")
		if fields := strings.Fields(string(call)); strings.HasPrefix(string(sleepsIn), "fuse_dev") && len(fields) > 1 {
			descriptors[fields[1]] = true
		}
	}
	return len(descriptors)
}

func TestARestartOfAnyMountCoversTheCache(t *testing.T) {
	r := newRig(t)
	data := r.folders(2, mib, "a", "b", "c")
	all := []*mount{r.mountOnCache("a"), r.mountOnCache("b"), r.mountOnCache("c")}
	pid := r.expectOneServer(all...)
	for i, asked := range all[:2] {
		size := int64(i+1) * 4 * mib
		asked.handOver(fmt.Sprint("--ram-size=", size), "--prefetch=files")
		for j, m := range all {
			s := m.stats()
			if s.RAM.CapacityBytes != size || (s.Prefetch.Mode == "files") != (j <= i) || s.Process.Restarts != int64(i+1) || s.Process.PID != pid {
				r.Errorf("%s after a restart of %s: %d bytes of RAM, prefetch %s, %+v", m.name, asked.name, s.RAM.CapacityBytes, s.Prefetch.Mode, s.Process)
			}
			m.expect(data[m.name])
		}
	}

	// One that passes its trial and then fails takes them all back.
	r.sh(`mkdir occupied; touch occupied/file`)
	for _, asked := range all[:2] {
		r.emberfs("restart", "--cache-dir=occupied", asked.point).refuses("goes on as it was", "occupied")
		r.expectOneServer(all...)
		r.expectText("the cache directory", all[2].stats().Flash.Directory, r.path("cache"))
	}

	// The settings outlive the server that took them up.
	all[0].stop()
	r.expectAtMost("the RAM tier under the next server", all[2].stats().RAM.CapacityBytes, 8*mib)
}

func TestEachMountOnACacheHasItsOwnKeys(t *testing.T) {
	r := newRig(t)
	data := r.folders(3, kib, "a", "b")
	var revoked atomic.Bool
	r.s3.SetFault(s3test.When(func(q *http.Request) bool {
		owner := "key-a"
		if strings.Contains(q.URL.String(), "/b/") || strings.Contains(q.URL.String(), "prefix=b") {
			owner = "key-b"
		}
		return !strings.Contains(q.Header.Get("Authorization"), "="+owner+"/") || owner == "key-b" && revoked.Load()
	}, s3test.Status(http.StatusForbidden, "InvalidAccessKeyId")))
	a := r.with("AWS_ACCESS_KEY_ID=key-a").mountOnCache("a", "--prefetch=off")
	r.with("AWS_ACCESS_KEY_ID=key-a").emberfs("mount", "--cache-dir=cache", bucket+"/b", "b").refuses("key")
	// These keys are in a file that only its own working directory has.
	r.sh(`mkdir home; printf '[default]\naws_access_key_id=key-b\naws_secret_access_key=secret\n' > home/keys`)
	b := &mount{point: r.path("b"), process: r.startScript(`cd home; unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY
		AWS_SHARED_CREDENTIALS_FILE=keys exec emberfs mount --cache-dir=../cache --prefetch=off ` + bucket + `/b ../b`)}
	b.awaitReady()
	r.must(b.compare("0", data["b"]["0"]))
	a.handOver()
	r.must(b.compare("1", data["b"]["1"]))

	revoked.Store(true)
	r.expectError("a read with revoked keys", b.compare("2", data["b"]["2"]), syscall.EACCES)
	a.handOver()
	a.expect(data["a"])
	revoked.Store(false)
	a.stop()
	b.expect(data["b"])
	b.stop()
}

func TestAMountThatCannotShareTheCacheIsRefused(t *testing.T) {
	r := newRig(t)
	data := r.folders(1, kib, "a/folder", "b")
	a := r.mountOnCache("a", "--ram-size=0")
	join := func(args ...string) *process {
		return r.emberfs(append([]string{"mount", "--cache-dir=cache"}, args...)...)
	}
	join("--flash-size=1G", bucket+"/b", "b").refuses("--flash-size 256 MiB", "1 GiB", "restart")
	join("--compression=zstd", bucket+"/b", "b").refuses("--compression s2")
	join("--trace=/dev/fd/9", bucket+"/b", "b").refuses("/dev/fd/9", "give --trace a file")
	join("a/folder", "b").refuses("inside the other")
	inner := r.mountAt("inner", a.path("folder"))
	r.emberfs("restart", "--cache-dir=cache", "--ram-size=0", "inner").refuses("inside the other")
	inner.stop()
	join("no-such-directory", "b").refuses("no-such-directory")
	for i := range 3 {
		r.mountAt(fmt.Sprint("more-", i), bucket+"/b", "--cache-dir=cache", "--ram-size=0")
	}
	join(bucket+"/b", "b").refuses("4 mounts", "--ram-size")
	if points := r.mounted(); len(points) != 4 {
		r.Errorf("mounted: %q", points)
	}
	r.must(a.compare("folder/0", data["a/folder"]["0"]))
}

func TestAMountMayNotReadThroughOneThatIsStillStarting(t *testing.T) {
	r := newRig(t)
	r.folders(1, kib, "a")
	var asked atomic.Int32
	release := r.hold(func(q *http.Request) bool { return strings.Contains(q.URL.RawQuery, "prefix=a") && asked.Add(1) > 0 })
	a := &mount{point: r.path("a"), process: r.emberfs("mount", "--cache-dir=cache", "--flash-size=64M", "--timeout=1h", bucket+"/a", "a")}
	r.eventually("its check waits", func() bool { return asked.Load() > 0 })
	r.emberfs("mount", "--cache-dir=cache", "a", "b").refuses("inside the other")
	release()
	a.awaitReady()
	a.stop()
}

// The kernel gives a new mount the lowest device number that is free, so this runs alone.
func TestARefusedMountLeavesItsDeviceNumbersNextOwnerAlone(t *testing.T) {
	r := newSerialRig(t)
	data := r.folders(1, kib, "a", "other")
	r.mountOnCache("a")
	var asked atomic.Int32
	gate := make(chan struct{})
	r.s3.SetFault(s3test.When(func(q *http.Request) bool { return strings.Contains(q.URL.RawQuery, "prefix=b") }, func(w http.ResponseWriter, q *http.Request, next http.HandlerFunc) {
		asked.Add(1)
		<-gate
		s3test.Status(http.StatusNotFound, "NoSuchBucket")(w, q, next)
	}))
	refused := r.emberfs("mount", "--cache-dir=cache", bucket+"/b", "b")
	r.eventually("its check waits", func() bool { return asked.Load() > 0 })
	refused.signal(syscall.SIGSTOP)
	close(gate)
	r.eventually("the server has unmounted it", func() bool { return len(r.mounted()) == 1 })
	other := r.mountAt("other", bucket+"/other")
	refused.signal(syscall.SIGCONT)
	refused.refuses("bucket")
	other.expect(data["other"])
}

func TestAMountThatWaitsForItsSourceHoldsUpNoRestart(t *testing.T) {
	r := newRig(t)
	data := r.folders(1, kib, "a", "b")
	a := r.mountOnCache("a")
	var asked atomic.Int32
	release := r.hold(func(q *http.Request) bool { return strings.Contains(q.URL.RawQuery, "prefix=b") && asked.Add(1) > 0 })
	b := &mount{point: r.path("b"), process: r.emberfs("mount", "--cache-dir=cache", "--timeout=1h", bucket+"/b", "b")}
	r.eventually("its check waits", func() bool { return asked.Load() > 0 })
	a.handOver()
	a.expect(data["a"])
	release()
	b.awaitReady()
	b.expect(data["b"])
	b.stop()
}

func TestMemoryOfMountsThatShareACache(t *testing.T) {
	r := newSerialRig(t)
	var err error
	r.binary, err = plainBinary()
	r.must(err)
	names := []string{"a", "b", "c", "d", "e"}
	data := r.folders(16, 2*mib, names...)
	r.s3.SetLatency(300 * time.Millisecond)
	var all []*mount
	for _, name := range names {
		all = append(all, r.mountOnCache(name))
	}
	var readers sync.WaitGroup
	for _, m := range all {
		for name := range data[m.name] {
			readers.Go(func() {
				f := r.open(m.path(name))
				defer f.Close()
				if n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{f}, make([]byte, mib)); n != 2*mib {
					r.Errorf("%d bytes, %v", n, err)
				}
			})
		}
	}
	readers.Wait()
	peak := all[0].memory("VmHWM")
	for _, m := range all[1:] {
		peak += m.memory("RssAnon")
	}
	t.Logf("peak memory: %d MiB", peak/mib)
	r.expectAtMost("peak memory", peak, 16*mib+192*mib)
}

func TestSoakOfMountsOnOneCache(t *testing.T) {
	r := newSerialRig(t)
	names := []string{"a", "b", "c", "visitor"}
	data := r.folders(6, 3*mib, names...)
	r.s3.SetLatency(2 * time.Millisecond)
	flags := []string{"--supervise", "--flash-size=24MiB", "--metadata-ttl=300ms"}
	visitor := r.mountOnCache("visitor", flags...) // which is the first host
	var all []*mount
	for _, name := range names[:3] {
		all = append(all, r.mountOnCache(name, flags...))
	}

	var workers sync.WaitGroup
	var stop atomic.Bool
	var calls atomic.Int64
	defer workers.Wait()
	defer stop.Store(true)
	for seed := range uint64(6) {
		workers.Go(func() {
			m, random := all[seed%3], rand.New(rand.NewPCG(seed, 4))
			for ; !stop.Load() && !t.Failed(); calls.Add(1) {
				name := fmt.Sprint(random.IntN(6))
				if err := readSome(m.path(name), data[m.name][name], random); err != nil {
					t.Error(err)
				}
			}
		})
	}
	random, events := rand.New(rand.NewPCG(2, 1)), 0
	for end := time.Now().Add(*soakFor); (time.Now().Before(end) || events < 9) && !t.Failed(); events++ {
		time.Sleep(time.Duration(200+random.IntN(400)) * time.Millisecond)
		switch m := all[random.IntN(3)]; events % 3 {
		case 0:
			visitor = visitor.restart()
			visitor.expect(files{"0": data["visitor"]["0"]})
		case 1:
			m.killServer()
		case 2:
			m.handOver()
		}
		r.expectOneServer(append(all, visitor)...)
	}
	stop.Store(true)
	workers.Wait()
	t.Logf("%d calls were right through %d events", calls.Load(), events)
}
