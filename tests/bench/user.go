package main

import (
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"
)

const nobody = 65534

// asOrdinaryUser runs f, and whatever it starts, without privileges. Under root
// it gives one thread another user and a private mount namespace, in which
// /dev/fuse is open to all, as on most machines. The machine's own stays as it is.
// f must do its file I/O on the calling goroutine.
func (t *trial) asOrdinaryUser(f func()) {
	if os.Geteuid() != 0 {
		f()
		return
	}
	for _, dir := range []string{t.home, t.root, t.cache} {
		check(os.Chown(dir, nobody, nobody))
	}
	parallel(1, func(int) {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		check(unix.Unshare(unix.CLONE_NEWNS))
		check(unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
		var fuse unix.Stat_t
		check(unix.Stat("/dev/fuse", &fuse))
		dev := filepath.Join(t.home, "dev")
		node := filepath.Join(dev, "fuse")
		check(os.Mkdir(dev, 0o700))
		check(unix.Mount("tmpfs", dev, "tmpfs", 0, "")) // the disk may be mounted nodev
		check(unix.Mknod(node, unix.S_IFCHR, int(fuse.Rdev)))
		check(os.Chmod(node, 0o666))
		check(unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""))

		// The wrappers for these calls would change every thread.
		for _, call := range [][2]uintptr{{unix.SYS_SETGROUPS, 0}, {unix.SYS_SETRESGID, nobody}, {unix.SYS_SETRESUID, nobody}} {
			if _, _, errno := unix.RawSyscall(call[0], call[1], call[1], call[1]); errno != 0 {
				failf("giving up root: %w", errno)
			}
		}
		defer t.unmount()
		f()
	})
}

// Keeping the main goroutine on the main thread, which cannot end, keeps asOrdinaryUser off it.
func init() { runtime.LockOSThread() }
