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
)

// A refusal is a fault of the directory that the user has to put right.
type refusal struct{ dir, problem string }

func (r refusal) Error() string { return fmt.Sprintf("cache directory %q %s", r.dir, r.problem) }

func (s *Store) refuse(format string, args ...any) error {
	return refusal{s.opts.Dir, fmt.Sprintf(format, args...)}
}

// attach makes sure that the directory exists, is ours and has been loaded. If its
// name has come to lead to another one, because it was deleted or a disk was
// mounted over it, the store lets go of what it had and loads what is there.
func (s *Store) attach() error {
	if s.dir != nil {
		if s.stillOurs() {
			return nil
		}
		s.stopWriting()
		s.unload()
		s.trouble(errReplaced)
	}
	names, err := s.claim()
	if err == nil {
		err = s.load(names)
	}
	if err != nil {
		s.letGo()
		return err
	}
	s.lock()
	s.attached, s.pins.loaded, s.loadedBefore = true, true, true
	s.lost, s.health.failing = nil, false // those were of the directory before
	s.namesChanged.Store(true)            // by claim, or by a process that was killed
	s.unlock()
	return nil
}

func (s *Store) stillOurs() bool {
	_, missing := os.Lstat(s.path(markerName))
	_, err := s.checkDir()
	return !errors.Is(missing, fs.ErrNotExist) && !errors.Is(err, errReplaced)
}

// A claimedDir is the directory that the store has locked.
type claimedDir struct {
	file *os.File
	info fs.FileInfo
}

// checkDir returns the directory that was claimed, and fails unless its name still leads there.
func (s *Store) checkDir() (*os.File, error) {
	claimed := s.claimed.Load()
	if claimed == nil {
		return nil, errDetached
	}
	there, err := os.Stat(s.opts.Dir)
	if err == nil && !os.SameFile(claimed.info, there) {
		return nil, errReplaced
	}
	return claimed.file, err
}

// openInDir goes by the claimed directory's descriptor, so it never touches one that has
// taken its place. The check keeps the store from writing on where nobody will look.
func (s *Store) openInDir(name string, flag int, direct bool) (disk.File, error) {
	dir, err := s.checkDir()
	if err != nil {
		return nil, err
	}
	return s.opts.Open(dir, name, flag, direct)
}

func (s *Store) letGo() {
	s.claimed.Store(nil)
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
	var info fs.FileInfo
	if err == nil {
		info, err = s.dir.Stat()
	}
	if err == nil {
		err = s.makePrivate(info)
		s.claimed.Store(&claimedDir{s.dir, info})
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
	return s.refuse("is in use by an emberfs that cannot share it, being of an earlier release or in another container: unmount that one, or choose another with --cache-dir")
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

func (s *Store) makePrivate(info fs.FileInfo) error {
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() {
		return s.refuse("belongs to user %d, who could read and alter it: name a new directory inside it or elsewhere with --cache-dir", owner)
	}
	if info.Mode().Perm() == 0o700 {
		return nil
	}
	return s.dir.Chmod(0o700)
}

func (s *Store) path(name string) string { return filepath.Join(s.opts.Dir, name) }

func (s *Store) withFile(name string, flag int, use func(disk.File) error) error {
	f, err := s.openInDir(name, flag, false)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (s *Store) withDir(use func(disk.File) error) error { return s.withFile(".", os.O_RDONLY, use) }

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
