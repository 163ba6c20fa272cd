// Package snapshot keeps a source's names, sizes, times and versions in one file, and
// serves a mount from that. take.go makes a snapshot, source.go stands in for the
// listing half of a source, and diff.go compares two.
//
// The file is a sorted table, like an SSTable. A record's key is its folder's path, a
// NUL and its name, so each folder's listing lies together. Format 1 is
//
//	file   | magic | format u32 | block ... | index | index length u64 | index checksum u64 | magic |
//	block  | records uvarint | column ... |     see block.go
//	index  | source | flags | taken | at | files | folders | bytes | root | blocks | blocks × (first key | length | checksum) |
//
// Fixed numbers are little-endian. In the index, numbers are unsigned varints, times are
// Unix nanoseconds or 0, a string is its length and its bytes, and root is a string that
// holds a block of one record. Checksums are XXH64. The index holds those of the
// blocks, so a block of another snapshot never passes for one of this.
package snapshot

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing"
)

const (
	magic  = "emberfs snapshot"
	format = 1

	headSize = int64(len(magic) + 4)
	tailSize = int64(16 + len(magic))
)

var errDamaged = errors.New("is damaged")

// A Record is a file, folder, link or special file.
//
// One without a Name says that its folder could not be listed.
type Record struct {
	Folder string
	backing.Entry
	VersionID string // the store's name for this version of an object; "" if there is none
}

func keyOf(folder, name string) string { return folder + "\x00" + name }

func (r *Record) key() string { return keyOf(r.Folder, r.Name) }

// compare is the order of the keys.
func compare(a, b *Record) int {
	if order := strings.Compare(a.Folder, b.Folder); order != 0 { // as NUL is below any byte of a path
		return order
	}
	return strings.Compare(a.Name, b.Name)
}

// Path is relative to the source's root.
func (r *Record) Path() string {
	if r.Folder == "" || r.Name == "" {
		return r.Folder + r.Name
	}
	return r.Folder + "/" + r.Name
}

func split(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// IsFolder is false of a link to one.
func (r *Record) IsFolder() bool { return r.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsFile is true of a regular file.
func (r *Record) IsFile() bool { return r.Mode&syscall.S_IFMT == syscall.S_IFREG }

// IsDenial reports whether the record says that its folder could not be listed.
func (r *Record) IsDenial() bool { return r.Name == "" }

// Info describes a snapshot.
type Info struct {
	ID         string // the same for snapshots of one source that hold the same records, whenever they were taken; it is not stored
	Source     string // its Traits.ID
	POSIX      bool   // as in its Traits; otherwise owners are not recorded
	VersionIDs bool   // are recorded
	Taken      time.Time
	At         time.Time // the time that was asked for with --at; zero without it

	Files, Folders, Bytes int64 // links and special files count as files, without bytes
}

type index struct {
	Info
	root   []byte
	blocks []blockRef
}

type blockRef struct {
	firstKey       string
	offset, length int64
	checksum       uint64
}

const (
	flagPOSIX = 1 << iota
	flagVersionIDs
)

func (x *index) encode() []byte {
	var e encoder
	var flags uint64
	if x.POSIX {
		flags |= flagPOSIX
	}
	if x.VersionIDs {
		flags |= flagVersionIDs
	}
	e.string(x.Source)
	e.number(flags)
	for _, t := range []time.Time{x.Taken, x.At} {
		if t.IsZero() {
			e.number(0)
		} else {
			e.number(uint64(t.UnixNano()))
		}
	}
	for _, n := range []int64{x.Files, x.Folders, x.Bytes} {
		e.number(uint64(n))
	}
	e.string(string(x.root))
	e.number(uint64(len(x.blocks)))
	for _, b := range x.blocks {
		e.string(b.firstKey)
		e.number(uint64(b.length))
		e.number(b.checksum)
	}
	return e
}

// parseIndex takes the offset at which the blocks must end.
func parseIndex(data []byte, end int64) (x index, err error) {
	d := decoder{rest: string(data)}
	x.Source = d.string()
	flags := d.number()
	x.POSIX, x.VersionIDs = flags&flagPOSIX != 0, flags&flagVersionIDs != 0
	for _, t := range []*time.Time{&x.Taken, &x.At} {
		if n := d.number(); n != 0 {
			*t = time.Unix(0, int64(n))
		}
	}
	x.Files, x.Folders, x.Bytes = int64(d.number()), int64(d.number()), int64(d.number())
	x.root = []byte(d.string())
	offset := headSize
	for n := d.number(); n > 0 && !d.broken; n-- {
		b := blockRef{firstKey: d.string(), offset: offset, length: int64(d.number()), checksum: d.number()}
		if b.length <= 0 || b.length > maxBlockSize || len(x.blocks) > 0 && b.firstKey <= x.blocks[len(x.blocks)-1].firstKey {
			return index{}, errDamaged
		}
		x.blocks, offset = append(x.blocks, b), offset+b.length
	}
	if !d.done() || offset != end {
		return index{}, errDamaged
	}
	return x, nil
}

func (x *index) id() string {
	content := index{Info: Info{Source: x.Source}, root: x.root, blocks: x.blocks}
	sum := sha256.Sum256(content.encode())
	return hex.EncodeToString(sum[:16])
}
