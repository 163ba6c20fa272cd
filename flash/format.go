package flash

// The files of a cache directory, format 1. Numbers are little-endian, and a
// sum is the xxHash64 of what precedes it in its record or file.
//
//	emberfs-format-1   empty: the version is in the name, where no flipped bit reaches it
//	emberfs-ID.seg     entries end to end, with zeros up to a page after each write
//	emberfs-ID.idx     a record for each entry added to that segment or removed from it
//	emberfs.order      the segments from the tail of the queue to its head
//	emberfs.order.new  the next order file, until it is whole and renamed
//	emberfs-pins-1     the pinned paths, if there are any; it has a version of its own
//	emberfs-pins-1.new the next of those
//
//	index record   | key 2×u64 | offset u32 | size u32 | sum u64 |
//	order file     | segment ... | sum u64 |
//	segment        | id u32 | class u8 | count u32 | count × (offset u32 | rank u8) |
//	pins file      | pin ... | sum u64 |
//	pin            | length u32 | source | length u32 | path |
//
// ID is eight hex digits. A record of size 0 removes the entry at its offset.
// Each record stands alone, so damage costs only the entries it touches. The
// order file is advice: without it segments are ordered by id. A segment of
// class 255 holds pinned entries.

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/policy"
)

const (
	formatVersion = 1
	markerPrefix  = "emberfs-format-"
	orderName     = "emberfs.order"
	newOrderName  = orderName + ".new"
	pinsName      = "emberfs-pins-1"
	newPinsName   = pinsName + ".new"
	dataSuffix    = ".seg"
	indexSuffix   = ".idx"

	recordSize    = 32
	sumSize       = 8
	rankSize      = 5
	orderHeadSize = 9
)

var (
	le          = binary.LittleEndian
	markerName  = markerPrefix + strconv.Itoa(formatVersion)
	fixedNames  = []string{markerName, orderName, newOrderName, pinsName, newPinsName, "lost+found"}
	segmentName = regexp.MustCompile(`^emberfs-([0-9a-f]{8})(\.seg|\.idx)$`)
)

func fileName(id policy.SegmentID, suffix string) string {
	return fmt.Sprintf("emberfs-%08x%s", id, suffix)
}

func parseFileName(name string) (id policy.SegmentID, suffix string, ok bool) {
	m := segmentName.FindStringSubmatch(name)
	if m == nil {
		return 0, "", false
	}
	n, _ := strconv.ParseUint(m[1], 16, 32)
	return policy.SegmentID(n), m[2], n != 0
}

func intact(summed []byte) bool {
	n := len(summed) - sumSize
	return n >= 0 && le.Uint64(summed[n:]) == xxhash.Sum64(summed[:n])
}

type indexRecord struct {
	key          policy.Key
	offset, size uint32
}

func (r indexRecord) appendTo(b []byte) []byte {
	start := len(b)
	b = le.AppendUint64(le.AppendUint64(b, r.key.Hi), r.key.Lo)
	b = le.AppendUint32(le.AppendUint32(b, r.offset), r.size)
	return le.AppendUint64(b, xxhash.Sum64(b[start:]))
}

// parseIndex returns the entries that are not removed and lie within a segment
// of dataSize bytes, and whether any record was damaged.
func parseIndex(index []byte, dataSize int64) (objects []policy.Object, damaged bool) {
	objects = make([]policy.Object, 0, len(index)/recordSize)
	removed := map[uint32]bool{}
	for ; len(index) >= recordSize; index = index[recordSize:] {
		o := policy.Object{
			Key:    policy.Key{Hi: le.Uint64(index), Lo: le.Uint64(index[8:])},
			Offset: le.Uint32(index[16:]), Size: le.Uint32(index[20:]),
		}
		switch {
		case !intact(index[:recordSize]):
			damaged = true
		case o.Size == 0:
			removed[o.Offset] = true
		case int64(o.Offset)+int64(o.Size) > dataSize:
			damaged = true
		default:
			objects = append(objects, o)
		}
	}
	return slices.DeleteFunc(objects, func(o policy.Object) bool { return removed[o.Offset] }), damaged
}

// appendOrdered appends one segment of the order file, with those of its objects that have a rank.
func appendOrdered(b []byte, g policy.Segment, objects iter.Seq[policy.Object]) []byte {
	b = le.AppendUint32(append(le.AppendUint32(b, uint32(g.ID)), g.Class), 0)
	start := len(b)
	for o := range objects {
		if o.Rank != 0 {
			b = append(le.AppendUint32(b, o.Offset), o.Rank)
		}
	}
	le.PutUint32(b[start-4:], uint32((len(b)-start)/rankSize))
	return b
}

// An orderedSegment is one segment of the order file, and where in that file its ranks are.
type orderedSegment struct {
	policy.Segment
	ranksAt, ranksSize int64
}

// parseOrder reads an order file of size bytes. It returns nil for a damaged one.
func parseOrder(file io.Reader, size int64) (order []orderedSegment) {
	r, sum := bufio.NewReaderSize(file, orderChunk), xxhash.New()
	summed := io.TeeReader(r, sum)
	var head [orderHeadSize]byte
	for at := int64(0); at < size-sumSize; {
		if _, err := io.ReadFull(summed, head[:]); err != nil {
			return nil
		}
		o := orderedSegment{
			policy.Segment{ID: policy.SegmentID(le.Uint32(head[:])), Class: head[4]},
			at + orderHeadSize, int64(le.Uint32(head[5:])) * rankSize,
		}
		if _, err := io.CopyN(io.Discard, summed, o.ranksSize); err != nil {
			return nil
		}
		order, at = append(order, o), o.ranksAt+o.ranksSize
	}
	if _, err := io.ReadFull(r, head[:sumSize]); err != nil || le.Uint64(head[:]) != sum.Sum64() {
		return nil
	}
	return order
}

// applyRanks gives the objects their ranks. Both are in the order of their offsets.
func applyRanks(objects []policy.Object, ranks []byte) {
	for i := range objects {
		for len(ranks) >= rankSize && le.Uint32(ranks) < objects[i].Offset {
			ranks = ranks[rankSize:]
		}
		if len(ranks) >= rankSize && le.Uint32(ranks) == objects[i].Offset {
			objects[i].Rank = ranks[4]
		}
	}
}

func encodePins(list []PinnedPath) (b []byte) {
	for _, p := range list {
		b = append(le.AppendUint32(b, uint32(len(p.Source))), p.Source...)
		b = append(le.AppendUint32(b, uint32(len(p.Path))), p.Path...)
	}
	return le.AppendUint64(b, xxhash.Sum64(b))
}

func parsePins(b []byte) (list []PinnedPath, ok bool) {
	if !intact(b) {
		return nil, false
	}
	for b = b[:len(b)-sumSize]; len(b) > 0; {
		var fields [2]string
		for i := range fields {
			if len(b) < 4 || int64(le.Uint32(b)) > int64(len(b)-4) {
				return nil, false
			}
			end := 4 + int(le.Uint32(b))
			fields[i], b = string(b[4:end]), b[end:]
		}
		list = append(list, PinnedPath{fields[0], fields[1]})
	}
	return list, true
}
