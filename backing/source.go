// Package backing reads the slow store behind a mount: a directory or an S3
// bucket. It owns retries, deadlines and the verdict that a source is down.
// It caches no data and never writes.
//
// A path is relative to the source's root, with "/" between its names and ""
// for the root itself.
//
// Open returns one of two sources, whose files start with s3 and dir. Both run
// each operation as a call (call.go) under a guard (guard.go).
package backing

import (
	"context"
	"errors"
	"time"
)

// Errors that callers act on. Any other error is permanent, and wraps the
// syscall.Errno that fits it: ENOENT only where the source said that the name
// does not exist.
var (
	// ErrChanged means that the file is no longer the version asked for.
	ErrChanged = errors.New("the file changed at the source")
	// ErrUnavailable means that the source made no progress within the timeout, or is known to be down.
	ErrUnavailable = errors.New("the source is unavailable")
	// ErrStuck comes together with another error, from a Read that has left a system call behind.
	ErrStuck = errors.New("a system call is stuck")
)

// An Entry describes one version of a file, folder, link or special file.
type Entry struct {
	Name         string
	Mode         uint32 // type and permissions, as in stat(2)
	UID, GID     uint32
	Nlink, Rdev  uint32
	Ino          uint64 // 0 where the source has no stable inode numbers
	Size         int64
	Mtime, Ctime time.Time
	// Version is opaque. It changes whenever the content may have, and is the
	// same from Stat and List, after a restart, and on other machines. The
	// exception is a directory's file that has only just changed: its version
	// differs at each look, and Read accepts them all. A folder's changes only
	// if the folder is replaced, and is "" where that cannot be told.
	Version string
	Target  string // of a symbolic link
	Xattrs  []Xattr
}

// An Xattr is an extended attribute. POSIX ACLs are among them.
type Xattr struct{ Name, Value string }

// A Page is a part of a folder's listing: about 1,000 entries and 256 KiB at
// most, in any order. A name appears on one page only.
type Page struct {
	Entries []Entry
	Next    string // the cursor of the next page, or "" on the last
}

// A Range names bytes of one version of a file.
type Range struct {
	Path, Version string
	FileSize      int64
	Offset        int64
}

// A Source is safe for concurrent use. Each call retries by itself, and
// returns ErrUnavailable once it has made no progress for the timeout.
type Source interface {
	// Traits does no I/O.
	Traits() Traits
	// Check verifies, before mounting, that the source exists and may be read;
	// its error names the cause and the cure. The anchor says where the source
	// was found. Given the anchor of an earlier run, Check tells a network
	// mount that has dropped away from an empty folder. After ErrUnavailable
	// the source is down, and may be used: it recovers by itself.
	Check(ctx context.Context, earlier string) (anchor string, err error)
	// Stat describes one name, without following a link.
	Stat(ctx context.Context, path string) (Entry, error)
	// List returns the page of a folder at cursor, "" being the first. A cursor
	// may be used more than once, and after a restart.
	List(ctx context.Context, folder, cursor string) (Page, error)
	// Read fills the buffers, in order, with consecutive bytes from r.Offset.
	// It calls filled(i) on the caller's goroutine as soon as buffer i is whole
	// and known to be of r.Version, and does not touch that buffer again. After
	// ErrStuck the other buffers may still be written to, and must not be reused.
	Read(ctx context.Context, r Range, buffers [][]byte, filled func(i int)) error
	// Health is cheap and does no I/O.
	Health() Health
	Close() error
}

// Traits are the fixed facts of a source.
type Traits struct {
	// ID tells this source from every other. It holds no secret. Like a Version,
	// it goes into stored cache keys, so its form is fixed (identity_test.go).
	ID string
	// POSIX is true of a directory: entries have owners, modes and extended
	// attributes of their own, and one Stat is much cheaper than one List.
	POSIX bool
}

// Health is what a source has seen since it was opened.
type Health struct {
	Requests int64         // sent, retries included
	Errors   int64         // requests that failed; a missing name is no failure
	Bytes    int64         // file bytes received
	Latency  time.Duration // summed over Answers, each until its first byte
	Answers  int64         // requests that got a reply
	// Silence is how long calls have been waiting or failing without a single
	// good reply. It is 0 on a source that is idle or making progress.
	Silence time.Duration
	// Down is true from a timeout until the source answers again. Meanwhile
	// calls fail at once, and the source is probed in the background.
	Down bool
}
