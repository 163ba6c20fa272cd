package mounts

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ErrBusy means that a program has a file or its working directory in the mount.
var ErrBusy = errors.New("the mount is busy")

// Dead reports whether the process that served m is gone. To another user than
// the owner, the kernel shows a private mount as alive.
func (m Mount) Dead(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second) // a dead mount answers at once
	defer cancel()
	// Unlike stat, statfs is never answered from the kernel's cache.
	dead, _ := Await(ctx, func() (bool, error) {
		err := unix.Statfs(m.Point, &unix.Statfs_t{})
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED), nil
	})
	return dead
}

// Abort fails the requests to m, whoever holds its connection. It takes root, or
// the owner and a mounted fusectl. m must be the topmost mount at its point.
func (m Mount) Abort() {
	minor, _ := strings.CutPrefix(m.Device, "0:")
	if os.WriteFile("/sys/fs/fuse/connections/"+minor+"/abort", []byte("1"), 0) != nil {
		_ = unix.Unmount(m.Point, unix.MNT_FORCE|unix.UMOUNT_NOFOLLOW) // it aborts even if the mount is busy
	}
}

// Unmount removes the topmost mount at point, or returns ErrBusy.
func Unmount(point string) error { return unmount(point, 0, "-u") }

// Detach removes the topmost mount at point even if it is busy.
func Detach(point string) error { return unmount(point, unix.MNT_DETACH, "-uz") }

func unmount(point string, flags int, helperFlags string) error {
	err := unix.Unmount(point, flags|unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EPERM) {
		err = runFusermount(helperFlags, "--", point)
	}
	switch {
	case errors.Is(err, unix.EBUSY):
		return ErrBusy
	case err != nil:
		return fmt.Errorf("cannot unmount %s: %w", point, err)
	}
	return nil
}

func runFusermount(args ...string) error {
	path, err := fusermount()
	if err != nil {
		return err
	}
	helper := exec.Command(path, args...)
	helper.Dir = "/"
	helper.Env = []string{"LC_ALL=C"}
	helper.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of a second Ctrl-C
	output, err := helper.CombinedOutput()
	message := strings.Join(strings.Fields(string(output)), " ")
	switch {
	case err == nil || message == "":
		return err
	case strings.HasSuffix(message, " busy"):
		return unix.EBUSY
	}
	return errors.New(message)
}

// fusermount finds the helper where go-fuse looks for it.
func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can do without it; install the fuse3 package")
}

// isRoot reports whether the process mounts by itself, without the helper.
func isRoot() bool { return os.Geteuid() == 0 }
