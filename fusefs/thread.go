package fusefs

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// What /proc tells of the thread behind a request.

// An activity is why a thread has a name looked up.
type activity uint8

const (
	unseen  activity = iota // it is in another PID namespace, or we may not trace it
	opening                 // to read or run the file
	looking                 // for anything else
)

// Before Linux 5.7, reading a thread's system call waits for its execve, which may be waiting for us.
var seesSystemCalls = sync.OnceValue(func() bool {
	var name unix.Utsname
	return unix.Uname(&name) == nil && isAtLeast(unix.ByteSliceToString(name.Release[:]), 5, 7)
})

func isAtLeast(release string, major, minor int) bool {
	var has [2]int
	_, _ = fmt.Sscanf(release, "%d.%d", &has[0], &has[1]) // what is missing counts as 0
	return slices.Compare(has[:], []int{major, minor}) >= 0
}

// systemCallOf returns the number and arguments of the call in which a thread sleeps, "running", or "" if it cannot be seen.
func systemCallOf(thread uint32) string {
	if !seesSystemCalls() {
		return ""
	}
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/syscall", thread), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	var text [256]byte
	n, _ := unix.Read(fd, text[:]) // a refusal leaves nothing
	return strings.TrimSpace(string(text[:max(n, 0)]))
}

func activityOf(thread uint32) activity {
	call := systemCallOf(thread)
	// It has sent the request, and may need a turn on a processor to fall asleep.
	for tries := 0; call == "running" && tries < 100; tries++ {
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 1000 << min(tries, 10)}, nil)
		call = systemCallOf(thread)
	}
	return activityIn(call)
}

func activityIn(call string) activity {
	fields := strings.Fields(call)
	if len(fields) == 0 {
		return unseen
	}
	field := func(i int) uint64 {
		if i >= len(fields) {
			return 0
		}
		n, _ := strconv.ParseUint(fields[i], 0, 64) // a thread outside any call has -1
		return n
	}
	var flags uint64
	switch number := field(0); {
	case number == 2 && runtime.GOARCH == "amd64": // open, which later architectures lack
		flags = field(2)
	case number == unix.SYS_OPENAT:
		flags = field(3)
	case number != unix.SYS_OPENAT2 && number != unix.SYS_EXECVE && number != unix.SYS_EXECVEAT:
		return looking
	}
	if flags&(unix.O_ACCMODE|unix.O_PATH|unix.O_DIRECTORY) != unix.O_RDONLY {
		return looking
	}
	return opening
}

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
		}
	}
	return pending&^spared != 0
}
