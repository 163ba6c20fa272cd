package fusefs

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// What /proc tells of the thread behind a request.

// waitsForPage is false of a thread that cannot be seen.
func waitsForPage(thread uint32) bool {
	sleepsIn, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", thread))
	return strings.HasPrefix(string(sleepsIn), "folio_wait_bit") || strings.HasPrefix(string(sleepsIn), "wait_on_page_bit")
}

// isDying is false of a thread that cannot be seen, as in another PID
// namespace; its wait ends with the timeout.
func isDying(thread uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return err == nil && hasFatalSignal(string(status))
}

// hasFatalSignal reports whether a thread's status shows a pending signal that will end it.
func hasFatalSignal(status string) bool {
	var pending, spared uint64
	for _, harmless := range []syscall.Signal{
		syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGSTOP, syscall.SIGTSTP,
		syscall.SIGTTIN, syscall.SIGTTOU, syscall.SIGURG, syscall.SIGWINCH,
	} {
		spared |= 1 << (harmless - 1)
	}
	for line := range strings.Lines(status) {
		field, value, _ := strings.Cut(line, ":")
		mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64) // other fields are not masks
		switch field {
		case "SigPnd", "ShdPnd":
			pending |= mask
		case "SigBlk", "SigIgn", "SigCgt":
			spared |= mask
		case "TracerPid": // a debugger gets every other signal first, and may discard it
			if mask != 0 {
				spared |= ^uint64(1 << (syscall.SIGKILL - 1))
			}
		}
	}
	return pending&^spared != 0
}

// isAlive is false of a process that has ended, whether or not its parent has waited for it.
func isAlive(process int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", process))
	return err == nil && !strings.Contains(string(status), "\nState:\tZ")
}

// isRoot is false of a thread that cannot be seen, if the mount allows ID mapping: the kernel then names no user.
func isRoot(c fuse.Caller) bool {
	if c.Uid != math.MaxUint32 {
		return c.Uid == 0
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.Pid))
	return strings.Contains(string(status), "\t0\nGid:") // fsuid is the last field of the Uid line, which precedes Gid
}
