package fusefs

import (
	"fmt"
	"syscall"
	"testing"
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
		"traced":          {"TracerPid:\t99\n" + status(bit(syscall.SIGINT), 0, 0), false},
		"traced, killed":  {"TracerPid:\t99\n" + status(bit(syscall.SIGKILL), 0, 0), true},
		"not traced":      {"TracerPid:\t0\n" + status(bit(syscall.SIGINT), 0, 0), true},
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
