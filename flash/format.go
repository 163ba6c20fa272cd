package flash

// The files of a cache directory, format 1. Numbers are little-endian, and a
// sum is the xxHash64 of what precedes it in its record or file.
//
//	emberfs-format-1   empty: the version is in the name, where no flipped bit reaches it
//	emberfs-ID.seg     entries end to end, with zeros up to a page after each write
//	emberfs-ID.idx     a record for each entry added to that segment or removed from it
//	emberfs.order      the segments from the tail of the queue to its head
//
//	index record   | key 2×u64 | offset u32 | size u32 | sum u64 |
//	order file     | segment ... | sum u64 |
//	segment        | id u32 | class u8 | count u32 | count × (offset u32 | rank u8) |
//
// ID is eight hex digits. A record of size 0 removes the entry at its offset.
// Each record stands alone, so damage costs only the entries it touches. The
// order file is advice: without it segments are ordered by id.

import (
	"encoding/binary"
	"fmt"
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
	dataSuffix    = ".seg"
	indexSuffix   = ".idx"

	recordSize = 32
	sumSize    = 8
	rankSize   = 5
)

var (
	le          = binary.LittleEndian
	markerName  = markerPrefix + strconv.Itoa(formatVersion)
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

// An orderedSegment is one segment of the order file.
type orderedSegment struct {
	policy.Segment
	ranks []byte // as stored
}

func (o *orderedSegment) addRank(object policy.Object) {
	o.ranks = append(le.AppendUint32(o.ranks, object.Offset), object.Rank)
}

func (o *orderedSegment) applyRanks(objects []policy.Object) {
	ranks := make(map[uint32]uint8, len(o.ranks)/rankSize)
	for r := range slices.Chunk(o.ranks, rankSize) {
		ranks[le.Uint32(r)] = r[4]
	}
	for i := range objects {
		objects[i].Rank = ranks[objects[i].Offset]
	}
}

func encodeOrder(order []orderedSegment) (b []byte) {
	for _, o := range order {
		b = append(le.AppendUint32(b, uint32(o.ID)), o.Class)
		b = append(le.AppendUint32(b, uint32(len(o.ranks)/rankSize)), o.ranks...)
	}
	return le.AppendUint64(b, xxhash.Sum64(b))
}

// parseOrder returns nil for a damaged file.
func parseOrder(b []byte) (order []orderedSegment) {
	const fixed = 9
	if !intact(b) {
		return nil
	}
	for b = b[:len(b)-sumSize]; len(b) > 0; {
		if len(b) < fixed || int64(len(b)-fixed) < int64(le.Uint32(b[5:]))*rankSize {
			return nil
		}
		end := fixed + int(le.Uint32(b[5:]))*rankSize
		order = append(order, orderedSegment{policy.Segment{ID: policy.SegmentID(le.Uint32(b)), Class: b[4]}, b[fixed:end]})
		b = b[end:]
	}
	return order
}
