package fusefs

import (
	"context"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// Suspend leaves all requests, those under way too, to the next server, which
// may start once this process has ended or called exec. If ctx ends first, the mount goes on.
func (m *Mount) Suspend(ctx context.Context) error {
	// Lock would hold up handlers that a notification under way may be waiting for.
	for !m.fs.notifying.TryLock() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-m.fs.Clock.After(time.Millisecond):
		}
	}
	m.fs.workers.suspend()
	m.fs.watchdog.stop()
	m.fs.readAhead.detach()
	return nil
}

// Close lets go of the kernel's connection, as the end of the process would. It is
// for a process that goes on with other mounts. Nobody can take this one over
// afterwards, and the caller must not close the device of Files.
func (m *Mount) Close() error {
	fs := m.fs
	if !fs.workers.suspended.Load() {
		_ = m.Suspend(context.Background()) // only its context can fail it
	}
	defer fs.notifying.Unlock()

	// A late notification may still use the descriptor's number, so that must not
	// pass to another file. The garbage collector closes it when none can come.
	null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(null)
	if err := unix.Dup3(null, fs.device, unix.O_CLOEXEC); err != nil || isClosed(fs.unmounted) {
		return err
	}
	return restartSystemCalls()
}

// restartSystemCalls frees the workers that wait in a read of the device, and so
// keep it open. A signal makes a read start again, with what its descriptor means
// by then. SIGURG is the one that Go sends to its threads anyway.
func restartSystemCalls() error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // it may have ended
	}
	return err
}
