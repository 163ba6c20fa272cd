// Package backing reads the slow store behind a mount: a directory or an S3
// bucket. It owns retries, deadlines and the verdict that a source is down.
// It caches no data and never writes.
//
// A path is relative to the source's root, with "/" between its names and ""
// for the root itself.
//
// Open returns one of two sources, internal/s3 or internal/dir. Both run each
// operation as a call under a guard (internal/guard).
package backing

import (
	"context"

	"github.com/emberfs/emberfs/backing/internal/contract"
)

// Errors that callers act on. Any other error is permanent, and wraps the
// syscall.Errno that fits it: ENOENT only where the source said that the name
// does not exist.
var (
	// ErrChanged means that the file is no longer the version asked for.
	ErrChanged = contract.ErrChanged
	// ErrUnavailable means that the source made no progress within the timeout, or is known to be down.
	ErrUnavailable = contract.ErrUnavailable
	// ErrStuck comes together with another error, from a Read that has left a system call behind.
	ErrStuck = contract.ErrStuck
)

// An Entry describes one version of a file, folder, link or special file. It has
// a Name; Mode, UID, GID, Nlink, Rdev, Ino, Size, Mtime and Ctime as in stat(2);
// a link's Target; Xattrs; and a Version.
//
// The Version is opaque. It changes whenever the content may have, and is the
// same from Stat and List, after a restart, and on other machines. The
// exception is a directory's file that is racily clean, having changed so lately
// that it could change again within the same timestamp: its version
// differs at each look, and Read accepts them all. A folder's changes only
// if the folder is replaced, and is "" where that cannot be told.
type Entry = contract.Entry

// An Xattr is the Name and Value of an extended attribute. POSIX ACLs are among them.
type Xattr = contract.Xattr

// A Page is a part of a folder's listing: about 1,000 Entries and 256 KiB at
// most. Next is the cursor of the next page, or "" on the last.
//
// Nothing is known of the order, within a page or between pages, so a name is
// missing only if it is on none. A name appears on one page only, except on an
// S3 store that does not sort: there it may come again, as a file and as a
// folder too, and then the folder counts. A source that can vouch for an order
// also has the methods of internal/ranges.
type Page = contract.Page

// A Range names the bytes from Offset on in one Version of the file at Path,
// which has FileSize bytes. VersionID is what a versioned bucket calls that
// version. It may be "", and only saves looking for a version that has been replaced.
type Range = contract.Range

// Traits are the fixed facts of a source. ID tells it from every other, holds
// no secret, and goes into stored cache keys. POSIX is true of a directory:
// entries have owners, modes and extended attributes of their own, and one Stat
// is much cheaper than one List.
type Traits = contract.Traits

// Health is what a source has seen since it was opened: the counts of its
// Requests, HedgedRequests, Errors, Bytes and Answers, their summed Latency, the
// Silence for which calls have gone without a good reply, and whether it is Down.
// A bucket also counts Gets, Lists and Heads, and says whether it has KeysRefused.
// LatencyWait, LinkWait and ThrottlingWait divide the time of the calls that readers waited for.
type Health = contract.Health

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
