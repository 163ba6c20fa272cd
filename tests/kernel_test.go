package tests

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestFileHandleGivesTheSameFileOrNone(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	m := r.mount(r.bucket(files{"a": []byte("A"), "b": []byte("B")}).name)
	held := r.open(m.path("a"))
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.path("a"), 0)
	r.must(err)
	read := func() (string, error) {
		root := r.open(m.point)
		defer root.Close()
		fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
		if err != nil {
			return "", err
		}
		f := os.NewFile(uintptr(fd), "by handle")
		defer f.Close()
		data, err := readRest(f)
		return string(data), err
	}
	m.handOver()
	text, err := read()
	r.must(err)
	r.expectText("the handle after a restart", text, "A")

	r.must(held.Close())
	m = m.restart()
	r.open(m.path("b"))
	_, err = read()
	r.expectError("the handle after a remount", err, syscall.ESTALE)
}

func TestEvictKeepsFoldersInUse(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		r.needRoot()
		src.put(files{"a/b/file": []byte("old"), "a/scratch/file": {}})
		r.mount(src.name)
		r.sh(`mount -t tmpfs none mnt/a/scratch; echo precious > mnt/a/scratch/data`)
		inside := r.startScript(`cd mnt/a/b; cat file > /dev/null; echo inside; until [ -e "$HOME/changed" ]; do test ! -e added; sleep 0.05; done
			emberfs evict ../../a > /dev/null; cat added file ../scratch/data; /bin/pwd -P`)
		inside.awaitReady()
		src.put(files{"a/b/file": []byte("new\n"), "a/b/added": []byte("added\n")})
		r.sh(`touch changed`)
		r.expectText("what is seen after evict", inside.succeeds(), "inside\nadded\nnew\nprecious\n"+r.path("mnt/a/b"))
		r.unmount("umount", "mnt/a/scratch")
	})
}

func TestRacilyCleanFileStaysReadableUnderAnOverlay(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	src := r.directory()
	m := r.mount(src.name, "--metadata-ttl=0s")
	r.sh(`mkdir empty over; mount -t overlay -o lowerdir=mnt:empty overlay over`)
	src.put(files{"read": prose("read", 3*mib), "listed": []byte("text")})
	r.sh(`for look in 1 2; do cmp over/read src/read; ls -l over; done`)
	src.settle()
	r.sh(`cmp over/read src/read; cmp over/listed src/listed`)
	r.unmount("umount", "over")
	m.stop()
}

func TestRacilyCleanFileThatChangedUnnoticedGetsANewInode(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.directory(files{"file": []byte("old")}).name, "--metadata-ttl=0s")
	// Only the first write through a mapping moves the times, and a time just ahead keeps the file racily clean.
	writer, err := os.OpenFile(r.path("src/file"), os.O_RDWR, 0)
	r.must(err)
	defer writer.Close()
	mapped, err := unix.Mmap(int(writer.Fd()), 0, 3, unix.PROT_WRITE, unix.MAP_SHARED)
	r.must(err)
	defer func() { r.must(unix.Munmap(mapped)) }()
	copy(mapped, "one")
	r.sh(`touch -d '+2 minutes' src/file`)
	held := r.open(m.path("file"))
	_, err = held.Read(make([]byte, 1))
	r.must(err)
	copy(mapped, "two")
	r.expectText("a new open", string(r.read(m.path("file"))), "two")
	rest, err := readRest(held)
	r.must(err)
	r.expectText("the rest of the open file", string(rest), "ne")
}

func TestNoChildInheritsTheMount(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		m := r.mount(r.bucket().name)
		replace(m)
		r.expectText("the mount's descriptors that stay open at exec", r.sh(fmt.Sprintf(`cd /proc/%d/fdinfo
			for n in *; do flags=$(sed -n 's/^flags:\s*//p' $n) || continue; [ $((flags & %d)) != 0 ] || readlink ../fd/$n; done |
			grep -e fuse -e memfd -e socket || true`,
			m.stats().Process.PID, unix.O_CLOEXEC)), "")
	})
}

func TestLinkSizeAndIoctl(t *testing.T) {
	r := newRig(t)
	r.directory(files{"file": {}})
	m := r.mount(r.path("src"))
	_, err := unix.IoctlGetTermios(int(r.open(m.path("file")).Fd()), unix.TCGETS)
	r.expectError("an ioctl", err, syscall.ENOTTY)

	// The links in /proc give no size.
	proc := r.mountAt("proc", fmt.Sprintf("/proc/%d/ns", os.Getpid()))
	target, err := os.Readlink(proc.path("mnt"))
	r.must(err)
	if info, err := os.Lstat(proc.path("mnt")); err != nil || info.Size() != int64(len(target)) || !strings.HasPrefix(target, "mnt:") {
		r.Errorf("the link to %q: %+v, %v", target, info, err)
	}
}

func TestKernelReadsAheadAMebibyte(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.mount(r.bucket().name)
	r.expectText("read_ahead_kb", r.sh(`ls mnt; cat /sys/class/bdi/$(mountpoint -d mnt)/read_ahead_kb`), "1024")
}

func TestFileThatIsBoundAloneOpensAsItsNewVersion(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		r.needRoot()
		names := []string{"longer", "shorter", "superseded", "failed"}
		before, after := files{}, files{"longer": noise("new", mib), "shorter": {1}, "superseded": noise("new", kib), "failed": noise("new", kib)}
		for _, name := range names {
			before[name] = noise("old", 600*kib)
		}
		src.put(before)
		src.settle()
		m := r.mount(src.name, "--prefetch=off")
		r.sh(`for f in ` + strings.Join(names, " ") + `; do touch $f; mount --bind mnt/$f $f; done`)
		held := r.open(r.path("failed"))
		src.put(after)
		src.settle()
		m.handOver()
		for _, name := range []string{"longer", "shorter", "superseded"} {
			if name == "superseded" {
				r.sh(`emberfs evict mnt/superseded; cat mnt/superseded > /dev/null`)
			}
			if got := r.read(r.path(name)); !bytes.Equal(got, after[name]) {
				r.Errorf("%s: %d bytes that are not the new version", name, len(got))
			}
		}

		// While a program has the old version open, the inode keeps it.
		_, err := os.ReadFile(r.path("failed"))
		r.expectError("another open", err, syscall.ESTALE)
		if info, err := held.Stat(); err != nil || info.Size() != 600*kib {
			r.Errorf("the open file is now %+v, %v", info, err)
		}
		r.must(held.Close())
		r.eventually("the new version opens", func() bool { // the kernel tells the mount of a close afterwards
			got, _ := os.ReadFile(r.path("failed"))
			return bytes.Equal(got, after["failed"])
		})
	})
}

func TestAutoUnmountLeavesNoDeadMount(t *testing.T) {
	r := newRig(t)
	r.mount(r.bucket().name, "-o", "auto_unmount").crash()
	r.eventually("nothing is mounted", func() bool { return len(r.mounted()) == 0 })
}

// No policy knows this label, so the test is the same with SELinux and without.
func TestSELinuxContextsReachTheKernel(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	const labels = `context="u:r:t:s0:c1,c2",fscontext=u:r:t,DefContext="u:r:t",rootcontext=u:r:t`
	r.start("strace", "-f", "-o", "calls", "-s", "999", "-e", "trace=mount", r.binary, "mount", "--flash-size=0", "-o", labels, r.bucket().name, "mnt").refuses("SELinux")
	r.expectMention(strings.ReplaceAll(string(r.read(r.path("calls"))), `\"`, `"`), `,context="u:r:t:s0:c1,c2",fscontext="u:r:t",defcontext="u:r:t",rootcontext="u:r:t",`)
	r.expectNothingMounted()
}

func TestDebuggersInterruptDoesNotFailAnOpen(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.mount(r.bucket(files{"folder/file": []byte("text")}).name, "--prefetch=off")
	var asked atomic.Bool
	release := r.hold(func(*http.Request) bool { asked.Store(true); return true })
	program := r.startScript(`cat mnt/folder/file > read & echo $!; wait $!`)
	program.awaitReady()
	r.eventually("the open waits", asked.Load)
	var pid int
	_, err := fmt.Sscan(program.stdout.String(), &pid)
	r.must(err)

	runtime.LockOSThread() // the tracer is a thread
	defer runtime.UnlockOSThread()
	r.must(unix.PtraceSeize(pid))
	r.must(unix.Kill(pid, unix.SIGTERM))
	time.Sleep(500 * time.Millisecond) // for the mount to hear of it
	release()
	_, err = unix.Wait4(pid, nil, unix.WALL, nil)
	r.must(err)
	r.must(unix.PtraceDetach(pid)) // which discards the signal
	program.succeeds()
	r.expectText("what the program read", string(r.read(r.path("read"))), "text")
}

// Linux 6.1 unlinks a folder whose lookup fails. Recent kernels do not, and pass this in any case.
func TestPassingRefusalKeepsFoldersInUse(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.mount(r.bucket(files{"a/b/file": []byte("text"), "a/scratch/file": {}}).name, "--metadata-ttl=0s")
	r.sh(`mount -t tmpfs none mnt/a/scratch; touch mnt/a/scratch/precious`)
	r.s3.SetFault(s3test.Status(http.StatusForbidden, "AccessDenied"))
	r.startScript(`cat mnt/a/scratch/../b/file`).refuses("Permission denied")
	r.s3.SetFault(nil)
	r.sh(`test -e mnt/a/scratch/precious`)
	r.unmount("umount", "mnt/a/scratch")
}
