package meta

import (
	"encoding/binary"
	"slices"

	"github.com/emberfs/emberfs/policy"
)

// What these functions return is handed from one server of a mount to the next,
// which may be of a later release.

// Packed returns the entry in its stored form.
func (e Entry) Packed() string { return e.packed }

// EntryOf is the inverse of Packed.
func EntryOf(packed string) Entry { return Entry{packed} }

// AppendTo appends a copy of the page, in its plain form.
func (p *Page) AppendTo(b []byte) []byte {
	b = slices.Grow(b, 32+len(p.next)+len(p.entries))
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(p.fetched.UnixNano())), uint64(p.chain))
	return append(appendString(b, p.next), p.entries...)
}

// Restore returns the page of a folder that AppendTo copied, for List to go on from, or nil.
func (t *Tree) Restore(_, copied string) *Page { return parsePage(policy.Key{}, copied) }
