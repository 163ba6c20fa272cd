package meta

import (
	"encoding/binary"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

// MaxStored is the stored size of the largest page that is kept on flash.
const MaxStored = 320 << 10

// maxPlain guards against a damaged length.
const maxPlain = 8 << 20

// A Page is one answer from the source, and never changes: a part of a folder's
// listing sorted by name, or the result of a Stat, with one entry or none.
//
// On flash, in format 1, it is a block of frames behind its plain length:
//
//	stored  | length u32 | frames of plain |
//	plain   | fetched | chain | next | entry ... |
//
// The fields of plain are encoded as an Entry's are, the first two as Unix nanoseconds.
type Page struct {
	key     policy.Key
	fetched time.Time // when the request was sent
	chain   int64     // when the first page of the same listing was fetched
	next    string    // the cursor of the next page, or ""
	entries string
	starts  []uint32 // of each entry in entries, and then their end
}

func newPage(key policy.Key, fetched time.Time, chain int64, from backing.Page) *Page {
	p := &Page{key: key, fetched: fetched.Round(0), chain: chain, next: from.Next, starts: make([]uint32, 1, len(from.Entries)+1)}
	order := make([]*backing.Entry, len(from.Entries))
	for i := range order {
		order[i] = &from.Entries[i]
	}
	slices.SortFunc(order, func(a, b *backing.Entry) int { return strings.Compare(a.Name, b.Name) })
	b := make([]byte, 0, 112*len(order))
	for _, e := range order {
		b = appendEntry(b, e)
		p.starts = append(p.starts, uint32(len(b)))
	}
	p.entries = string(b)
	return p
}

// Len is the number of entries.
func (p *Page) Len() int { return len(p.starts) - 1 }

// Entry returns the i-th entry by name.
func (p *Page) Entry(i int) Entry { return Entry{p.entries[p.starts[i]:p.starts[i+1]]} }

// Stamp is the same for the pages of one listing of a folder, and never 0.
func (p *Page) Stamp() int64 { return p.chain }

// IsLast reports whether the listing ends with this page.
func (p *Page) IsLast() bool { return p.next == "" }

// IsFirst reports whether the listing begins with this page.
func (p *Page) IsFirst() bool { return p.chain == p.fetched.UnixNano() }

// search returns the index of a name, or -1.
func (p *Page) search(name string) int {
	if i, ok := sort.Find(p.Len(), func(i int) int { return strings.Compare(name, p.Entry(i).Name()) }); ok {
		return i
	}
	return -1
}

func (p *Page) memory() int { return 320 + len(p.next) + len(p.entries)*9/8 + 4*cap(p.starts) }

func (p *Page) encode() [][]byte {
	plain := make([]byte, 0, 32+len(p.next)+len(p.entries))
	plain = binary.AppendUvarint(binary.AppendUvarint(plain, uint64(p.fetched.UnixNano())), uint64(p.chain))
	plain = append(appendString(plain, p.next), p.entries...)

	block, parts := frame.Block{Key: p.key, Length: len(plain)}, [][]byte{binary.LittleEndian.AppendUint32(nil, uint32(len(plain)))}
	if len(plain) > 512 {
		if packed := (&frame.Packer{Codec: frame.S2}).Pack(block, plain); packed != nil {
			return append(parts, packed)
		}
	}
	return append(parts, block.Raw(plain)...)
}

// decodePage returns nil for damaged bytes.
func decodePage(key policy.Key, stored []byte) *Page {
	if len(stored) < 4 {
		return nil
	}
	length := binary.LittleEndian.Uint32(stored)
	if length == 0 || length > maxPlain {
		return nil
	}
	plain, err := frame.Block{Key: key, Length: int(length)}.Unpack(stored[4:])
	if err != nil {
		return nil
	}
	return parsePage(key, string(plain))
}

func parsePage(key policy.Key, plain string) *Page {
	d := decoder{rest: plain}
	p := &Page{key: key, fetched: time.Unix(0, int64(d.number())), chain: int64(d.number()), starts: []uint32{0}}
	p.next = strings.Clone(d.string()) // an index keeps cursors longer than pages
	for p.entries = d.rest; d.rest != ""; {
		d.entry()
		p.starts = append(p.starts, uint32(len(p.entries)-len(d.rest)))
	}
	if d.broken {
		return nil
	}
	return p
}
