// Package frame owns the stored form of a block, which is the same on flash,
// in the shared tier and, for a packed block, in RAM.
//
// A block is a row of frames of 16 KiB, the last one shorter. Each is
// compressed and checksummed on its own, so a small read costs one frame.
// Numbers are little-endian.
//
//	raw block     frame frame ...
//	packed block  header frame frame ...
//
//	frame         | sum u64 | payload |
//	header        | sum u64 | codec u8 | payload length u16, for each frame |
//
// A payload as long as its frame is the plain bytes; a shorter one is
// compressed. A block is packed only if that takes it under 90% of its length,
// so the stored size tells the two forms apart.
//
// A sum is the 64-bit XXH3 of the bytes after it, XORed with that of the block's
// key, the block's length and the frame's number (2^32-1 for the header).
// Whole, healthy bytes from another place therefore fail like any other damage.
package frame

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/xxh3"

	"github.com/emberfs/emberfs/policy"
)

// Size is the number of plain bytes in a frame.
const Size = 16 << 10

const (
	sumSize      = 8
	headerNumber = math.MaxUint32
)

// ErrDamaged means that stored bytes are not the block's.
var ErrDamaged = errors.New("checksum mismatch")

// A Block says which bytes are meant. Length is the plain length, at least 1.
type Block struct {
	Key    policy.Key
	Length int
}

// RawSize is the stored size of length bytes that are not packed. No stored form is larger.
func RawSize(length int) int { return length + sumSize*Block{Length: length}.frames() }

func (b Block) frames() int { return (b.Length + Size - 1) / Size }

func (b Block) frameLength(i int) int { return min(Size, b.Length-i*Size) }

func (b Block) headerSize() int { return sumSize + 1 + 2*b.frames() }

func (b Block) sum(number int64, data []byte) uint64 {
	var place [24]byte
	binary.LittleEndian.PutUint64(place[0:], b.Key.Hi)
	binary.LittleEndian.PutUint64(place[8:], b.Key.Lo)
	binary.LittleEndian.PutUint32(place[16:], uint32(b.Length))
	binary.LittleEndian.PutUint32(place[20:], uint32(number))
	return xxh3.Hash(data) ^ xxh3.Hash(place[:])
}

// holds reports whether summed, a sum and the bytes after it, is intact.
func (b Block) holds(number int64, summed []byte) bool {
	return binary.LittleEndian.Uint64(summed) == b.sum(number, summed[sumSize:])
}

// Raw returns the raw form of plain as parts to be laid end to end. They point into plain.
func (b Block) Raw(plain []byte) [][]byte {
	parts := make([][]byte, 0, 2*b.frames())
	sums := make([]byte, 0, sumSize*b.frames())
	for i := range b.frames() {
		payload := plain[i*Size:][:b.frameLength(i)]
		sums = binary.LittleEndian.AppendUint64(sums, b.sum(int64(i), payload))
		parts = append(parts, sums[i*sumSize:], payload)
	}
	return parts
}

// A Packer compresses blocks. It reuses its buffers and tables, so it serves
// one goroutine at a time. Those of ZstdBest take 36 MiB.
type Packer struct {
	Codec   Codec
	encoder *zstd.Encoder
	scratch []byte
}

// PackedLimit is the largest packed form that is worth keeping.
func (b Block) PackedLimit() int { return (b.Length*9 - 1) / 10 }

// Pack returns the packed form of plain, or nil if that would not be worth it.
func (p *Packer) Pack(b Block, plain []byte) []byte {
	return p.PackInto(make([]byte, b.PackedLimit()), b, plain)
}

// PackInto is Pack into the start of a buffer of PackedLimit bytes.
func (p *Packer) PackInto(buffer []byte, b Block, plain []byte) []byte {
	if p.Codec == None || b.headerSize() > len(buffer) || b.frames() >= 8 && !p.Promising(plain) {
		return nil
	}
	out := buffer[:b.headerSize()]
	out[sumSize] = byte(p.Codec)
	for i := range b.frames() {
		payload := p.payload(plain[i*Size:][:b.frameLength(i)])
		if len(out)+sumSize+len(payload) > len(buffer) {
			return nil
		}
		binary.LittleEndian.PutUint16(out[sumSize+1+2*i:], uint16(len(payload)))
		out = binary.LittleEndian.AppendUint64(out, b.sum(int64(i), payload))
		out = append(out, payload...)
	}
	binary.LittleEndian.PutUint64(out, b.sum(headerNumber, out[sumSize:b.headerSize()]))
	return out
}

// Promising tries up to three short samples, to give up early on noise.
func (p *Packer) Promising(plain []byte) bool {
	sample := min(Size/2, len(plain))
	for _, at := range []int{(len(plain) - sample) / 2, 0, len(plain) - sample} {
		if len(p.payload(plain[at:at+sample])) < sample*19/20 {
			return true
		}
		if len(plain) <= 2*sample {
			break
		}
	}
	return false
}

// payload is valid until the next call.
func (p *Packer) payload(plain []byte) []byte {
	if compressed := p.compress(plain); len(compressed) < len(plain) {
		return compressed
	}
	return plain
}
