package meta

import (
	"encoding/binary"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing"
)

// An Entry is a backing.Entry in its stored form, which is compact enough to
// keep one for each of the kernel's inodes. Equal Entries are the same version
// of a name. One that comes from a Page shares its memory.
//
//	| name | mode | size | uid | gid | nlink | rdev | ino | mtime | ctime | version | target | count | count × (name | value) |
//
// Numbers are unsigned varints, a string is its length and its bytes, and a
// time is Unix seconds (two's complement) and nanoseconds.
type Entry struct{ packed string }

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendEntry(b []byte, e *backing.Entry) []byte {
	b = appendString(b, e.Name)
	for _, n := range []uint64{
		uint64(e.Mode), uint64(e.Size), uint64(e.UID), uint64(e.GID), uint64(e.Nlink), uint64(e.Rdev), e.Ino,
		uint64(e.Mtime.Unix()), uint64(e.Mtime.Nanosecond()), uint64(e.Ctime.Unix()), uint64(e.Ctime.Nanosecond()),
	} {
		b = binary.AppendUvarint(b, n)
	}
	b = appendString(appendString(b, e.Version), e.Target)
	b = binary.AppendUvarint(b, uint64(len(e.Xattrs)))
	for _, x := range e.Xattrs {
		b = appendString(appendString(b, x.Name), x.Value)
	}
	return b
}

// A decoder yields zeros once it has run off the end, and remembers that it did.
type decoder struct {
	rest   string
	broken bool
}

func (d *decoder) number() (n uint64) {
	for shift := 0; shift < 64 && d.rest != ""; shift += 7 {
		b := d.rest[0]
		d.rest, n = d.rest[1:], n|uint64(b&0x7f)<<shift
		if b < 0x80 {
			return n
		}
	}
	d.rest, d.broken = "", true
	return 0
}

func (d *decoder) string() (s string) {
	n := d.number()
	if n > uint64(len(d.rest)) {
		d.rest, d.broken = "", true
		return ""
	}
	s, d.rest = d.rest[:n], d.rest[n:]
	return s
}

func (d *decoder) time() time.Time { return time.Unix(int64(d.number()), int64(d.number())) }

func (d *decoder) entry() (e backing.Entry) {
	e.Name, e.Mode, e.Size = d.string(), uint32(d.number()), int64(d.number())
	e.UID, e.GID, e.Nlink, e.Rdev = uint32(d.number()), uint32(d.number()), uint32(d.number()), uint32(d.number())
	e.Ino, e.Mtime, e.Ctime, e.Version, e.Target = d.number(), d.time(), d.time(), d.string(), d.string()
	for n := d.number(); n > 0 && !d.broken; n-- {
		e.Xattrs = append(e.Xattrs, backing.Xattr{Name: d.string(), Value: d.string()})
	}
	return e
}

// skipEntry is entry without the work of building one.
func (d *decoder) skipEntry() {
	d.string()
	for range 11 {
		d.number()
	}
	d.string()
	d.string()
	for n := d.number(); n > 0 && !d.broken; n-- {
		d.string()
		d.string()
	}
}

// Unpack returns the entry's fields. Its strings share the Entry's memory.
func (e Entry) Unpack() backing.Entry { return (&decoder{rest: e.packed}).entry() }

// Clone returns an Entry that does not keep a Page alive.
func (e Entry) Clone() Entry { return Entry{strings.Clone(e.packed)} }

// Name is the last part of the entry's path.
func (e Entry) Name() string { return (&decoder{rest: e.packed}).string() }

func (e Entry) typeAndSize() (uint32, int64) {
	d := decoder{rest: e.packed}
	d.string()
	return uint32(d.number()) & syscall.S_IFMT, int64(d.number())
}

// IsFolder reports whether the entry is a folder, and not a link to one.
func (e Entry) IsFolder() bool {
	kind, _ := e.typeAndSize()
	return kind == syscall.S_IFDIR
}

// IsLink reports whether the entry is a symbolic link.
func (e Entry) IsLink() bool {
	kind, _ := e.typeAndSize()
	return kind == syscall.S_IFLNK
}

func isFolder(e *backing.Entry) bool { return e.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// Replaces reports whether a folder is known to be another one than an earlier entry of its name.
func (e Entry) Replaces(earlier Entry) bool {
	now, then := e.Unpack(), earlier.Unpack()
	return now.Ino != then.Ino || now.Version != then.Version && now.Version != "" && then.Version != ""
}

// FileSize returns the size of a regular file, and false for anything else.
func (e Entry) FileSize() (int64, bool) {
	kind, size := e.typeAndSize()
	return size, kind == syscall.S_IFREG
}
