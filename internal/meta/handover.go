package meta

import (
	"math"
	"strings"

	"github.com/emberfs/emberfs/policy"
)

// What a process hands over is read by the one that replaces it, which may be of
// the next release. An Entry goes as it is stored. A Page goes with its reader's place:
//
//	| 1 | ranged | from | number | held since | count | count × held entry | page as on flash |
const handoverFormat = 1

// Packed returns an Entry's bytes, for EntryOf.
func (e Entry) Packed() string { return e.packed }

// EntryOf is the inverse of Packed. The Entry shares the string's memory.
func EntryOf(packed string) Entry { return Entry{packed} }

// AppendTo appends a copy of a page from List, for Restore.
func (p *Page) AppendTo(b []byte) []byte {
	b = appendString(appendNumbers(b, handoverFormat, bit(p.ranged)), p.from)
	b = appendNumbers(b, uint64(p.number), uint64(p.heldSince), uint64(len(p.held)))
	for _, e := range p.held {
		b = appendString(b, e.packed)
	}
	return p.appendStored(b)
}

// Restore returns a page with which List goes on where another
// process was, or nil if the copy is unreadable.
func Restore(copied string) *Page {
	d := decoder{rest: strings.Clone(copied)}
	format, ranged, from, number, heldSince := d.number(), d.number() != 0, d.string(), d.number(), d.number()
	var held []Entry
	for n := d.number(); n > 0 && !d.broken; n-- {
		held = append(held, Entry{d.string()})
	}
	p := parsePage(policy.Key{}, d.rest)
	if p == nil || format != handoverFormat || number > math.MaxInt32 {
		return nil
	}
	p.ranged, p.from, p.number, p.held, p.heldSince = ranged, from, int(number), held, int64(heldSince)
	return p
}
