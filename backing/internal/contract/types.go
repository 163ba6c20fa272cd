// Package contract holds the types and errors that package backing exports, and
// the rules for paths, pages and ranges that every source follows.
package contract

import "time"

// An Entry describes one version of a file, folder, link or special file.
type Entry struct {
	Name         string
	Mode         uint32 // type and permissions, as in stat(2)
	UID, GID     uint32
	Nlink, Rdev  uint32
	Ino          uint64 // 0 where the source has no stable inode numbers
	Size         int64
	Mtime, Ctime time.Time
	Version      string // see backing.Entry
	Target       string // of a symbolic link
	Xattrs       []Xattr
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
	VersionID     string // see backing.Range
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
	Requests int64 // sent, retries included
	// Gets, Lists and Heads are the Requests to a bucket, by kind.
	Gets, Lists, Heads int64
	// These three sum the time of the calls that a reader was waiting for.
	LatencyWait    time.Duration // until the first byte, and in failures and their backoff
	LinkWait       time.Duration // in the link's queue, and receiving
	ThrottlingWait time.Duration // in throttling replies, their backoff, and the pace kept after them
	// KeysRefused is true from a reply that refuses the credentials until one that accepts them.
	KeysRefused bool

	Errors  int64         // requests that failed; a missing name is no failure
	Bytes   int64         // file bytes received
	Latency time.Duration // summed over Answers, each until its first byte
	Answers int64         // requests that got a reply
	// HedgedRequests are those of the Requests that duplicated a straggler.
	HedgedRequests int64
	// SecondRequests is the earlier name of HedgedRequests, and equal to it.
	SecondRequests int64
	// Silence is how long calls have been waiting or failing without a single
	// good reply. It is 0 on a source that is idle or making progress.
	Silence time.Duration
	// Down is true from a timeout until the source answers again. Meanwhile
	// calls fail at once, and the source is probed in the background.
	Down bool
}
