package fusefs

import (
	"fmt"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func bit(s syscall.Signal) uint64 { return 1 << (s - 1) }

func status(pending, blocked, caught uint64) string {
	return fmt.Sprintf("Name:\tcat\nPid:\t100\nSigPnd:\t%016x\nShdPnd:\t%016x\nSigBlk:\t%016x\nSigIgn:\t0\nSigCgt:\t%016x\n", 0, pending, blocked, caught)
}

func TestHasFatalSignal(t *testing.T) {
	for name, c := range map[string]struct {
		status string
		want   bool
	}{
		"none":            {status(0, 0, 0), false},
		"kill":            {status(bit(syscall.SIGKILL), 0, 0), true},
		"quit":            {status(bit(syscall.SIGQUIT), 0, 0), true},
		"caught":          {status(bit(syscall.SIGINT), 0, bit(syscall.SIGINT)), false},
		"blocked":         {status(bit(syscall.SIGTERM), bit(syscall.SIGTERM), 0), false},
		"stop and resize": {status(bit(syscall.SIGTSTP)|bit(syscall.SIGWINCH), 0, 0), false},
	} {
		if got := hasFatalSignal(c.status); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

// A program chooses its own name, but the kernel escapes line breaks in it.
func FuzzHasFatalSignal(f *testing.F) {
	f.Add("SigPnd: 100")
	f.Fuzz(func(t *testing.T, name string) {
		hasFatalSignal(name)
		if hasFatalSignal(fmt.Sprintf("Name:\t%q\n", name) + status(0, 0, 0)) {
			t.Fatal("a name passed for a signal")
		}
	})
}

func TestActivityIn(t *testing.T) {
	openat := func(flags int) string {
		return fmt.Sprintf("%d 0xffffff9c 0x7ffc %#x 0x0 0x0 0x0 0x7ffd 0x7f3a\n", unix.SYS_OPENAT, flags)
	}
	for call, want := range map[string]activity{
		openat(unix.O_RDONLY | unix.O_CLOEXEC):        opening,
		openat(unix.O_PATH):                           looking,
		openat(unix.O_DIRECTORY):                      looking,
		openat(unix.O_RDWR):                           looking,
		fmt.Sprint(unix.SYS_EXECVE, " 0x1 0x2 0x3\n"): opening,
		fmt.Sprint(unix.SYS_STATX, " 0x0 0x0 0x0\n"):  looking,
		"running":            looking,
		"-1 0x7ffd 0x7f3a\n": looking,
		"":                   unseen,
	} {
		if got := activityIn(call); got != want {
			t.Errorf("%q: got %d, want %d", call, got, want)
		}
	}
	if got := activityOf(0); got != unseen {
		t.Errorf("a thread of another PID namespace: got %d", got)
	}
}

func TestIsAtLeast(t *testing.T) {
	for release, want := range map[string]bool{"4.18.0-553.el8": false, "5.6.19": false, "5.7": true, "5.15.0-91-generic": true, "6.1.0": true, "": false} {
		if got := isAtLeast(release, 5, 7); got != want {
			t.Errorf("%q: got %v", release, got)
		}
	}
}
