package handover

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// stuckAfter is how long a thread must sleep in one call to count as stuck.
	stuckAfter = time.Second
	// StuckPollInterval is how often to ask whether a process CannotDie.
	StuckPollInterval = 500 * time.Millisecond
)

// Stuck reports whether a process has a thread that a dead disk or file system
// holds in the kernel. Such a process can finish neither exec nor dying, and keeps its files open.
func Stuck(pid int) bool {
	held := heldThreads(pid)
	for start := time.Now(); len(held) > 0 && time.Since(start) < stuckAfter; {
		time.Sleep(10 * time.Millisecond)
		now := heldThreads(pid)
		held = slices.DeleteFunc(held, func(thread string) bool { return !slices.Contains(now, thread) })
	}
	return len(held) > 0
}

// heldThreads names each thread that may be unkillable, in a way that changes when it has run.
func heldThreads(pid int) (held []string) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	for _, thread := range threads {
		status := readStatus(thread)
		sleepsIn, _ := os.ReadFile(thread + "/wchan")
		if strings.HasPrefix(status["State"], "D") || string(sleepsIn) == "request_wait_answer" { // of a FUSE source
			held = append(held, thread+" "+status["voluntary_ctxt_switches"])
		}
	}
	return held
}

// Dying reports whether a process has been killed, or has begun to exit or exec.
func Dying(pid int) bool {
	status := readStatus(fmt.Sprint("/proc/", pid))
	pending, _ := strconv.ParseUint(status["SigPnd"], 16, 64)
	return strings.HasPrefix(status["State"], "Z") || pending&(1<<(syscall.SIGKILL-1)) != 0
}

// CannotDie reports whether a process is dying and stuck. Stuck takes time, in which an exec may finish, so it asks again.
func CannotDie(pid int) bool { return Dying(pid) && Stuck(pid) && Dying(pid) }

// WaitUnlessStuck returns true once a child has ended, and false if it CannotDie.
// Only after true may the caller read the child's ProcessState and output.
func WaitUnlessStuck(child *exec.Cmd) bool {
	ended := make(chan struct{})
	go func() {
		_ = child.Wait() // the caller reads its state
		close(ended)
	}()
	for {
		select {
		case <-ended:
			return true
		case <-time.After(StuckPollInterval):
			if CannotDie(child.Process.Pid) {
				return false
			}
		}
	}
}

func readStatus(dir string) map[string]string {
	text, _ := os.ReadFile(dir + "/status") // it may have ended
	fields := map[string]string{}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(line, ":")
		fields[name] = strings.TrimSpace(value)
	}
	return fields
}
