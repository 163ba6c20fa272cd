package flash

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// A refusal is a fault of the directory that the user has to put right.
type refusal struct{ dir, problem string }

func (r refusal) Error() string { return fmt.Sprintf("cache directory %q %s", r.dir, r.problem) }

func (s *Store) refuse(format string, args ...any) error {
	return refusal{s.opts.Dir, fmt.Sprintf(format, args...)}
}

// attach makes sure that the directory exists and is ours. The first time it
// loads the segments; if the directory has been deleted since, it starts afresh.
func (s *Store) attach() error {
	if s.lock != nil && s.stillOurs() {
		return nil
	}
	s.mu.Lock()
	s.attached = false
	if s.lock != nil {
		s.health.warn(errDeleted)
	}
	s.mu.Unlock()
	s.unlock()

	names, err := s.claim()
	if err == nil && !s.loaded {
		err = s.load(names)
		s.loaded = err == nil
	} else if err == nil {
		s.forgetDeleted(names)
	}
	if err != nil {
		s.unlock()
		return err
	}
	s.mu.Lock()
	s.attached = true
	s.mu.Unlock()
	return nil
}

func (s *Store) stillOurs() bool {
	if _, err := os.Lstat(s.path(markerName)); errors.Is(err, fs.ErrNotExist) {
		return false
	}
	held, err1 := s.lock.Stat()
	there, err2 := os.Stat(s.opts.Dir)
	return err1 != nil || err2 != nil || os.SameFile(held, there)
}

func (s *Store) unlock() {
	if s.lock != nil {
		_ = s.lock.Close() // it was opened for reading
		s.lock = nil
	}
}

// claim locks the directory, checks that all in it is ours, marks it, and
// returns the names in it. It changes nothing in a directory that it refuses.
func (s *Store) claim() (names []string, err error) {
	if err = os.MkdirAll(s.opts.Dir, 0o700); err == nil {
		s.lock, err = os.Open(s.opts.Dir)
	}
	if err == nil {
		err = s.flock()
	}
	if err == nil {
		names, err = s.lock.Readdirnames(0)
	}
	if err == nil {
		err = s.checkNames(names)
	}
	if err == nil {
		err = s.makePrivate()
	}
	if err == nil && !slices.Contains(names, markerName) {
		err = s.withFile(markerName, os.O_WRONLY|os.O_CREATE, disk.File.Sync)
	}
	for _, errno := range []syscall.Errno{syscall.EACCES, syscall.EPERM, syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, syscall.ENAMETOOLONG} {
		if errors.Is(err, errno) {
			return nil, s.refuse("cannot be used (%v): choose another with --cache-dir", errno)
		}
	}
	return names, err
}

// flock waits a moment, since a process that was just killed may not have let go yet.
func (s *Store) flock() error {
	for range 20 {
		if err := syscall.Flock(int(s.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return s.refuse("is in use by another emberfs: unmount that one, or choose another with --cache-dir")
}

func (s *Store) checkNames(names []string) error {
	slices.Sort(names)
	for _, name := range names {
		if version, ok := strings.CutPrefix(name, markerPrefix); ok && name != markerName {
			return s.refuse("has format %q, and this emberfs knows only %d: upgrade emberfs, or choose another with --cache-dir", version, formatVersion)
		}
	}
	for _, name := range names {
		if _, _, ok := parseFileName(name); !ok && name != markerName && name != orderName && name != "lost+found" {
			return s.refuse("holds %q, which is not emberfs's: choose an empty directory with --cache-dir", name)
		}
	}
	return nil
}

func (s *Store) makePrivate() error {
	info, err := s.lock.Stat()
	if err != nil {
		return err
	}
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() {
		return s.refuse("belongs to user %d, who could read and alter it: name a new directory inside it or elsewhere with --cache-dir", owner)
	}
	if info.Mode().Perm() == 0o700 {
		return nil
	}
	return s.lock.Chmod(0o700)
}

// forgetDeleted brings the accounts in line with a directory that was emptied or replaced under us.
func (s *Store) forgetDeleted(names []string) {
	there := map[policy.SegmentID]bool{}
	for _, name := range names {
		id, suffix, ok := parseFileName(name)
		s.mu.Lock()
		known := s.segments[id] != nil
		s.mu.Unlock()
		if ok && !known {
			_ = s.deleteFile(name) // a disk that cannot delete will fail the next write too
		}
		there[id] = there[id] || suffix == dataSuffix
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, g := range s.segments {
		if !there[id] {
			s.forget(g)
		}
	}
}
