package setup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"sync"

	"golang.org/x/sys/unix"
)

// OpenLog opens the log file, or returns nil if the log goes to standard error.
func (c *Config) OpenLog(ctx context.Context, l Layout) (*os.File, error) {
	path := c.LogFile
	if path == "" && !c.Daemon {
		return nil, nil
	}
	if path == "" {
		var err error
		if path, err = patiently(ctx, c.Backing.Timeout, "the home directory", defaultLogFile); err != nil {
			return nil, err
		}
	}
	return c.openOutput(ctx, l, "log file", path, "--log-file")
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

var descriptorPath = regexp.MustCompile(`^/(dev/(fd/|std(in|out|err)$|tty$)|proc/(self|thread-self)/)`)

// openOutput opens a file that the mount appends to, creating it and its folder if need be.
func (c *Config) openOutput(ctx context.Context, l Layout, what, path, flag string) (*os.File, error) {
	if c.Guest && descriptorPath.MatchString(filepath.Clean(path)) {
		return nil, fmt.Errorf("a mount that shares another's cache cannot write to %s; give %s a file", path, flag)
	}
	resolved, err := c.Resolve(ctx, path)
	if err != nil {
		return nil, err
	}
	if err := l.checkOutput(what, resolved, flag); err != nil {
		return nil, err
	}
	return patiently(ctx, c.Backing.Timeout, "the "+what+" "+path, func() (*os.File, error) {
		// The path as given, since /dev/stderr and its kin resolve to no file.
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if errors.Is(err, unix.ENOENT) {
			if err = os.MkdirAll(filepath.Dir(resolved), 0o700); err == nil {
				file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("cannot write the %s %s: %w; give another %s", what, path, Cause(err), flag)
		}
		return file, nil
	})
}

// ListenForMetrics opens the port of --metrics-address.
func ListenForMetrics(ctx context.Context, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; give another --metrics-address", err)
	}
	return listener, nil
}

// OpenTrace opens the trace file. With resume, what is in it stays.
func (c *Config) OpenTrace(ctx context.Context, l Layout, resume bool) (*OutputFile, error) {
	return c.openEmptied(ctx, l, "trace file", c.TraceFile, "--trace", resume)
}

func (c *Config) openEmptied(ctx context.Context, l Layout, what, path, flag string, resume bool) (*OutputFile, error) {
	file, err := c.openOutput(ctx, l, what, path, flag)
	if err != nil {
		return nil, err
	}
	t := &OutputFile{file: file}
	if resume {
		t.emptied.Do(func() {})
	}
	return t, nil
}

// An OutputFile is emptied only once the mount has started, so that a refused
// command does not wipe an earlier recording, or one that is still being made.
type OutputFile struct {
	file    *os.File
	emptied sync.Once
}

// Begin empties the file, unless that has been done.
func (t *OutputFile) Begin() {
	t.emptied.Do(func() { _ = t.file.Truncate(0) }) // a pipe has nothing to empty
}

func (t *OutputFile) Write(p []byte) (int, error) {
	t.Begin()
	return t.file.Write(p)
}

func (t *OutputFile) Close() error { return t.file.Close() }

// checkReplaceable refuses a path at which there is something else than an empty file, or one of its kind.
func checkReplaceable(path, kind string, isOfKind func(*os.File) bool) error {
	info, err := os.Stat(path)
	if err != nil || info.Mode().IsRegular() && info.Size() == 0 {
		return nil //nolint:nilerr // writing to it will tell what is wrong
	}
	if info.Mode().IsRegular() {
		file, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("cannot replace %s: %w", path, Cause(err))
		}
		defer file.Close()
		if isOfKind(file) {
			return nil
		}
	}
	return fmt.Errorf("%s is there already, and is no %s; give another file", path, kind)
}
