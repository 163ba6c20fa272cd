package frame

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// A Codec is a level of compression. Its number is stored in packed blocks.
type Codec uint8

// The codecs, from the cheapest to the most expensive.
const (
	None Codec = iota
	S2
	Zstd
	ZstdBest
)

var codecNames = []string{"none", "s2", "zstd", "zstd-best"}

// ParseCodec returns the codec with this name.
func ParseCodec(name string) (Codec, error) {
	i := slices.Index(codecNames, strings.ToLower(strings.TrimSpace(name)))
	if i < 0 {
		return None, fmt.Errorf("unknown compression %q: use %s", name, strings.Join(codecNames, ", "))
	}
	return Codec(i), nil
}

func (c Codec) String() string { return codecNames[c] }

// Memory is what the codec's tables occupy once it is in use, where that is more than a few MiB.
func (c Codec) Memory() int64 {
	if c == ZstdBest {
		return 36 << 20
	}
	return 0
}

// The options below are constants, so the constructors cannot fail.
var (
	fastEncoder = sync.OnceValue(func() *zstd.Encoder { return newEncoder(zstd.SpeedFastest, min(runtime.NumCPU(), 8)) })
	bestEncoder = sync.OnceValue(func() *zstd.Encoder { return newEncoder(zstd.SpeedBestCompression, 1) })
	decoder     = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(min(runtime.NumCPU(), 8)), zstd.WithDecoderMaxMemory(4*Size))
		return d
	})
)

func newEncoder(level zstd.EncoderLevel, concurrency int) *zstd.Encoder {
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(concurrency),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(2*Size), zstd.WithLowerEncoderMem(true))
	return e
}

// compress returns plain compressed, in scratch if that has the capacity.
func (c Codec) compress(scratch, plain []byte) []byte {
	switch c {
	case S2:
		return s2.Encode(scratch[:cap(scratch)], plain)
	case Zstd:
		return fastEncoder().EncodeAll(plain, scratch[:0])
	case ZstdBest:
		return bestEncoder().EncodeAll(plain, scratch[:0])
	default:
		return plain
	}
}

// decompress fills plain exactly, or fails.
func (c Codec) decompress(plain, payload []byte) error {
	var out []byte
	var err error
	switch c {
	case S2:
		if n, err := s2.DecodedLen(payload); err != nil || n != len(plain) {
			return ErrDamaged
		}
		out, err = s2.Decode(plain, payload)
	case Zstd, ZstdBest:
		// The capacity is clipped because the decoder scribbles on any that is spare.
		out, err = decoder().DecodeAll(payload, plain[:0:len(plain)])
	default:
		return ErrDamaged
	}
	if err != nil || len(out) != len(plain) {
		return ErrDamaged
	}
	if &out[0] != &plain[0] {
		copy(plain, out)
	}
	return nil
}
