package cmd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// openLog opens the log file, or returns nil if the log goes to standard error.
func (c *mountConfig) openLog(ctx context.Context, l layout) (*os.File, error) {
	path := c.logFile
	if path == "" && !c.daemon {
		return nil, nil
	}
	if path == "" {
		var err error
		if path, err = patiently(ctx, c.backing.Timeout, "the home directory", defaultLogFile); err != nil {
			return nil, err
		}
	}
	return c.openOutput(ctx, l, "log file", path, "--log-file", os.O_APPEND)
}

func defaultLogFile() (string, error) {
	if os.Geteuid() == 0 && unix.Access("/var/log", unix.W_OK) == nil {
		return "/var/log/emberfs.log", nil
	}
	dir, err := ownDir("XDG_STATE_HOME", ".local/state")
	if err != nil {
		return "", fmt.Errorf("%w; give --log-file", err)
	}
	return filepath.Join(dir, "emberfs.log"), nil
}

// openOutput opens a file that the mount writes to, creating it and its folder if need be.
func (c *mountConfig) openOutput(ctx context.Context, l layout, what, path, flag string, mode int) (*os.File, error) {
	resolved, err := c.resolve(ctx, path)
	if err != nil {
		return nil, err
	}
	if err := l.checkOutput(what, resolved, flag); err != nil {
		return nil, err
	}
	return patiently(ctx, c.backing.Timeout, "the "+what+" "+path, func() (*os.File, error) {
		// The path as given, since /dev/stderr and its kin resolve to no file.
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o600)
		if errors.Is(err, unix.ENOENT) {
			if err = os.MkdirAll(filepath.Dir(resolved), 0o700); err == nil {
				file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o600)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("cannot write the %s %s: %w; give another %s", what, path, cause(err), flag)
		}
		return file, nil
	})
}

func listenForMetrics(ctx context.Context, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; give another --metrics-address", err)
	}
	return listener, nil
}

// A traceFile is emptied only once the mount has started, so that a refused
// command does not wipe an earlier recording, or one that is still being made.
type traceFile struct {
	file    *os.File
	emptied sync.Once
}

func (t *traceFile) begin() {
	t.emptied.Do(func() { _ = t.file.Truncate(0) }) // a pipe has nothing to empty
}

func (t *traceFile) Write(p []byte) (int, error) {
	t.begin()
	return t.file.Write(p)
}
