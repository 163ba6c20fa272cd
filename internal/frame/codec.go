package frame

import (
	"fmt"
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

// The options here and in compress are constants, so the constructors cannot fail.
var decoders = sync.Pool{New: func() any {
	d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(4*Size))
	return d
}}

// compress returns plain compressed, in the packer's scratch.
func (p *Packer) compress(plain []byte) []byte {
	if p.scratch == nil {
		p.scratch = make([]byte, 2*Size)
	}
	if p.Codec == S2 {
		return s2.Encode(p.scratch, plain)
	}
	if p.encoder == nil {
		level := zstd.SpeedFastest
		if p.Codec == ZstdBest {
			level = zstd.SpeedBestCompression
		}
		p.encoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(2*Size), zstd.WithLowerEncoderMem(true))
	}
	return p.encoder.EncodeAll(plain, p.scratch[:0])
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
		decoder := decoders.Get().(*zstd.Decoder)
		out, err = decoder.DecodeAll(payload, plain[:0:len(plain)])
		decoders.Put(decoder)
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
