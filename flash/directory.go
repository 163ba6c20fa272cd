package flash

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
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
	if s.dir != nil && s.stillOurs() {
		return nil
	}
	s.lock()
	s.attached = false
	if s.dir != nil {
		s.health.warn(errDeleted)
	}
	s.unlock()
	s.letGo()

	names, err := s.claim()
	if err == nil && !s.loaded {
		err = s.load(names)
		s.loaded = err == nil
	} else if err == nil {
		s.forgetDeleted(names)
		s.lock()
		s.pins.listStale = len(s.pins.list) > 0
		s.unlock()
	}
	if err != nil {
		s.letGo()
		return err
	}
	s.lock()
	s.attached = true
	s.namesChanged.Store(true) // by claim, or by a process that was killed
	s.unlock()
	return nil
}

func (s *Store) stillOurs() bool {
	if _, err := os.Lstat(s.path(markerName)); errors.Is(err, fs.ErrNotExist) {
		return false
	}
	held, err1 := s.dir.Stat()
	there, err2 := os.Stat(s.opts.Dir)
	return err1 != nil || err2 != nil || os.SameFile(held, there)
}

func (s *Store) letGo() {
	if s.dir != nil {
		_ = s.dir.Close() // it was opened for reading
		s.dir = nil
	}
}

// claim locks the directory, checks that all in it is ours, marks it, and
// returns the names in it. It changes nothing in a directory that it refuses.
func (s *Store) claim() (names []string, err error) {
	if err = os.MkdirAll(s.opts.Dir, 0o700); err == nil {
		s.dir, err = os.Open(s.opts.Dir)
	}
	if err == nil {
		err = s.flock()
	}
	if err == nil {
		names, err = s.dir.Readdirnames(0)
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
		if err := syscall.Flock(int(s.dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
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
		if _, _, ok := parseFileName(name); !ok && !slices.Contains(fixedNames, name) {
			return s.refuse("holds %q, which is not emberfs's: choose an empty directory with --cache-dir", name)
		}
	}
	return nil
}

func (s *Store) makePrivate() error {
	info, err := s.dir.Stat()
	if err != nil {
		return err
	}
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() {
		return s.refuse("belongs to user %d, who could read and alter it: name a new directory inside it or elsewhere with --cache-dir", owner)
	}
	if info.Mode().Perm() == 0o700 {
		return nil
	}
	return s.dir.Chmod(0o700)
}

// forgetDeleted brings the accounts in line with a directory that was emptied or replaced under us.
func (s *Store) forgetDeleted(names []string) {
	there := map[policy.SegmentID]bool{}
	for _, name := range names {
		id, suffix, ok := parseFileName(name)
		st := s.rlock()
		known := s.segments[id] != nil
		st.Unlock()
		if ok && !known {
			_ = s.deleteFile(name) // a disk that cannot delete will fail the next write too
		}
		there[id] = there[id] || suffix == dataSuffix
	}
	for _, g := range s.allSegments() {
		if !there[g.id] {
			s.lock()
			s.forget(g)
			s.unlock()
		}
	}
}

func (s *Store) path(name string) string { return filepath.Join(s.opts.Dir, name) }

func (s *Store) withFile(name string, flag int, use func(disk.File) error) error {
	f, err := s.opts.Open(s.path(name), flag, false)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (s *Store) withDir(use func(disk.File) error) error {
	// The final dot lets the directory itself be a symbolic link.
	dir, err := s.opts.Open(s.opts.Dir+"/.", os.O_RDONLY, false)
	if err != nil {
		return err
	}
	return errors.Join(use(dir), dir.Close())
}

// replaceFile has write fill and sync a temporary file, and renames that.
func (s *Store) replaceFile(name, temporary string, write func(disk.File) error) error {
	defer s.namesChanged.Store(true)
	err := s.withFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, write)
	if err == nil {
		err = s.withDir(func(dir disk.File) error { return dir.Rename(temporary, name) })
	}
	if err != nil {
		_ = s.deleteFile(temporary) // or else the next save does
	}
	return err
}

func (s *Store) deleteFile(name string) error {
	defer s.namesChanged.Store(true)
	if err := s.withDir(func(dir disk.File) error { return dir.Remove(name) }); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// syncNames makes creations and deletions durable. The caller holds checkpointing.
func (s *Store) syncNames() error {
	if !s.namesChanged.Swap(false) {
		return nil
	}
	err := s.withDir(disk.File.Sync)
	if err == nil || errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) { // not every file system can
		return nil
	}
	s.namesChanged.Store(true)
	s.trouble(err)
	return err
}
