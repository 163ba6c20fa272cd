package csi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// Files in the run directory, which is the only one that both processes see. The
// plugin creates them. The server may only read there, which is enough for flock.
const (
	// An upgrade starts the next plugin and server before it stops the old ones. Each stands by until it gets its lock.
	pluginLock = "plugin.lock"
	serverLock = "server.lock"
	// leaveLock is taken by a process that is about to end on purpose, and held until it has.
	leaveLock = "leave.lock"

	linkSocket = "plugin.sock" // on which the plugin waits for the server
)

// pollInterval is how often a process looks again for a lock, or for the other process.
const pollInterval = 20 * time.Millisecond

// createRunDir opens the run directory to this process's group, which the server must be in.
func createRunDir(dir string) error {
	err := errors.Join(os.MkdirAll(dir, 0o750), os.Chown(dir, -1, os.Getegid()), os.Chmod(dir, 0o750))
	for _, name := range []string{leaveLock, pluginLock, serverLock} {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), nil, 0o640)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot use the run directory: %w", err)
	}
	return nil
}

// lock returns once it has a file lock, and calls onBusy each time that another
// process has it. The lock lasts until it is released, or the process ends or calls exec.
func lock(ctx context.Context, path string, onBusy func()) (release func(), err error) {
	// Not an os.File, which the garbage collector would close.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	for err == nil {
		err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return func() { unix.Close(fd) }, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			onBusy()
			err = pause(ctx, pollInterval)
		}
	}
	unix.Close(fd)
	return nil, err
}

// waitUntilSafeToExit returns, with leaveLock, once isSafe finds that the other process has all the mounts.
//
// An upgrade tells both processes to stop at once. If each saw the other alive and
// then ended, the mounts would be lost. But a process that answers while we hold the
// lock is not leaving. When its turn comes we are gone, so it waits for our successor.
func waitUntilSafeToExit(runDir string, log *slog.Logger, isSafe func() bool) {
	for warnAt := time.Now().Add(10 * time.Second); ; time.Sleep(5 * pollInterval) {
		release, err := lock(context.Background(), filepath.Join(runDir, leaveLock), func() {})
		if err != nil {
			log.Warn("leaving without the lock that keeps the other process here", "error", err)
			release = func() {}
		}
		if isSafe() {
			return
		}
		release()
		if time.Now().After(warnAt) {
			log.Warn("staying, since no other process holds the pods' mounts yet")
			warnAt = time.Now().Add(time.Minute)
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
