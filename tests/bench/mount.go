package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/stats"
)

// A mount is a running file system.
type mount struct {
	process *os.Process
	exited  chan struct{}
}

func (t *trial) logFile() string { return filepath.Join(t.home, "log") }

// command runs in an environment that has dummy keys and no way to find others.
func (t *trial) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.ctx, args[0], args[1:]...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.home, "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=bench", "AWS_SECRET_ACCESS_KEY=benchsecret", "AWS_EC2_METADATA_DISABLED=true"}
	cmd.Dir = t.home
	return cmd
}

// remount starts the system anew, with its cache directory on the disk and none of it in the page cache.
func (t *trial) remount() {
	check(t.ctx.Err())
	t.unmount()
	if t.system == local {
		dropPages(t.root)
		return
	}
	dropPages(t.cache)
	log, err := os.Create(t.logFile())
	check(err)
	defer log.Close()
	cmd := t.command(t.mountCommand()...)
	cmd.Stdout, cmd.Stderr = log, log
	check(cmd.Start())
	m := &mount{process: cmd.Process, exited: make(chan struct{})}
	t.mounted = m
	go func() {
		_ = cmd.Wait()
		close(m.exited)
	}()
	for !t.isMounted() {
		select {
		case <-m.exited:
			failf("the mount ended at once: %v", cmd.ProcessState)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// mountEmpty is remount with nothing cached.
func (t *trial) mountEmpty() {
	t.unmount()
	check(os.RemoveAll(t.cache))
	check(os.Mkdir(t.cache, 0o700))
	t.remount()
}

func (t *trial) isMounted() bool {
	var root, home unix.Stat_t
	return unix.Stat(t.root, &root) == nil && unix.Stat(t.home, &home) == nil && root.Dev != home.Dev
}

func (t *trial) unmount() {
	m := t.mounted
	if m == nil {
		return
	}
	t.mounted = nil
	_ = m.process.Signal(syscall.SIGTERM)
	kill := time.AfterFunc(time.Minute, func() { _ = m.process.Kill() })
	defer kill.Stop()
	<-m.exited
	if unix.Unmount(t.root, unix.MNT_DETACH) == unix.EPERM { // in case it left a dead mount behind
		_ = exec.Command("fusermount3", "-uzq", t.root).Run()
	}
}

// eachFile visits the regular files under dir, apart from those that vanish meanwhile.
func eachFile(dir string, visit func(path string)) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			visit(path)
		}
		return nil
	})
}

func dropPages(dir string) {
	eachFile(dir, func(path string) {
		fd := open(path, 0)
		defer unix.Close(fd)
		check(unix.Fdatasync(fd)) // dirty pages would stay
		check(unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED))
	})
}

// recordMemory records the mount's peak resident size.
func (t *trial) recordMemory() {
	if t.system == local {
		return
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", t.mounted.process.Pid))
	check(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var peak float64
	_, err = fmt.Sscan(rest, &peak)
	check(err)
	t.record("peak memory", "MiB", peak*kib/mib)
}

// cpuSeconds returns the user and system time that the mount has taken.
func (t *trial) cpuSeconds() float64 {
	const ticksPerSecond = 100 // USER_HZ
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", t.mounted.process.Pid))
	check(err)
	var user, system float64
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	check(err)
	return (user + system) / ticksPerSecond
}

// recordDisk records the most space that the cache directory is seen to take while f runs.
func (t *trial) recordDisk(f func()) {
	done := make(chan struct{})
	var peak int64
	parallel(2, func(worker int) {
		if worker == 0 {
			defer close(done)
			f()
			return
		}
		for {
			var used int64
			eachFile(t.cache, func(path string) {
				var st unix.Stat_t
				if unix.Lstat(path, &st) == nil {
					used += st.Blocks * 512
				}
			})
			peak = max(peak, used)
			select {
			case <-done:
				return
			case <-time.After(250 * time.Millisecond):
			}
		}
	})
	t.record(fmt.Sprintf("peak disk, of %d allowed", t.size(t.disk)/mib), "MiB", float64(peak)/mib)
}

func (t *trial) stats() (s stats.Snapshot) {
	out, err := t.command(t.emberfs(), "stats", "--json", t.root).Output()
	check(err)
	check(json.Unmarshal(out, &s))
	return s
}

// awaitPacked waits until so many bytes have been compressed for good.
func (t *trial) awaitPacked(bytes int64) {
	for t.stats().Compression.PlainBytes < bytes {
		time.Sleep(200 * time.Millisecond)
	}
}
