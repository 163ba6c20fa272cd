package frame

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/policy"
)

// mixed returns stretches of text and of noise, the given share being noise.
func mixed(seed uint64, length int, noise float64) []byte {
	random, b := rand.New(rand.NewPCG(seed, 1)), make([]byte, length)
	for at := 0; at < length; {
		noisy := random.Float64() < noise
		for end := min(length, at+1+random.IntN(3*Size)); at < end; at++ {
			if b[at] = "a stitch in time "[at%17]; noisy {
				b[at] = byte(random.Uint32())
			}
		}
	}
	return b
}

func store(b Block, codec Codec, plain []byte) []byte {
	if packed := (&Packer{Codec: codec}).Pack(b, plain); packed != nil {
		return packed
	}
	return bytes.Join(b.Raw(plain), nil)
}

func drawBlock(t *rapid.T) (b Block, plain, stored []byte) {
	b.Key = policy.Key{Hi: rapid.Uint64().Draw(t, "hi"), Lo: rapid.Uint64().Draw(t, "lo")}
	b.Length = max(1, Size*rapid.IntRange(0, 9).Draw(t, "frames")+rapid.IntRange(-2, 3000).Draw(t, "rest"))
	plain = mixed(b.Key.Lo, b.Length, rapid.Float64Range(0, 1).Draw(t, "noise"))
	return b, plain, store(b, Codec(rapid.IntRange(0, int(ZstdBest)).Draw(t, "codec")), plain)
}

func TestAnyRangeComesBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b, plain, stored := drawBlock(t)
		offset := rapid.IntRange(0, b.Length-1).Draw(t, "offset")
		want := plain[offset:][:rapid.IntRange(1, b.Length-offset).Draw(t, "n")]

		room := make([]byte, len(want)+64)
		dest := room[:len(want)]
		slices, err := b.Slices(nil, stored, dest, offset)
		if err != nil || b.Verify(stored) != nil || !bytes.Equal(bytes.Join(slices, nil), want) {
			t.Fatalf("Slices gave other bytes, or %v", err)
		}
		clear(dest)
		if err := b.Copy(dest, offset, len(stored), readerOf(stored)); err != nil || !bytes.Equal(dest, want) {
			t.Fatalf("Copy gave other bytes, or %v", err)
		}
		if !bytes.Equal(room[len(want):], make([]byte, 64)) {
			t.Fatal("bytes past dest were written")
		}
	})
}

func TestAnyDamageIsCaught(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b, _, stored := drawBlock(t)
		switch at := rapid.IntRange(0, len(stored)-1).Draw(t, "at"); rapid.IntRange(0, 2).Draw(t, "damage") {
		case 0:
			stored[at] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		case 1:
			stored = stored[:at]
		case 2:
			b.Key.Lo++ // the neighbouring block's bytes
		}
		if _, err := b.Unpack(stored); !errors.Is(err, ErrDamaged) || b.Verify(stored) == nil {
			t.Fatalf("damage passed: %v", err)
		}
	})
}

func TestSwappedFramesAreCaught(t *testing.T) {
	b := Block{Length: 2 * Size}
	parts := b.Raw(mixed(1, b.Length, 1))
	if b.Verify(bytes.Join(append(parts[2:], parts[:2]...), nil)) == nil {
		t.Fatal("frames passed in the wrong order")
	}
}

func TestSmallReadCostsOneFrame(t *testing.T) {
	for codec := range ZstdBest + 1 {
		b := Block{Length: 16 * Size}
		stored, read := store(b, codec, mixed(1, b.Length, 0.4)), 0
		err := b.Copy(make([]byte, 4096), 5*Size+4096, len(stored), func(offset, n int) ([]byte, error) {
			read += n
			return stored[offset : offset+n], nil
		})
		if err != nil || read > b.headerSize()+RawSize(Size) {
			t.Errorf("%v: read %d bytes, error %v", codec, read, err)
		}
	}
}

func TestOnlyWhatShrinksIsPacked(t *testing.T) {
	b := Block{Length: 16 * Size}
	for _, codec := range []Codec{S2, Zstd, ZstdBest} {
		p := Packer{Codec: codec}
		if text := p.Pack(b, mixed(1, b.Length, 0)); text == nil || len(text) > b.Length/10 {
			t.Errorf("%v packed text into %d bytes", codec, len(text))
		}
		if p.Pack(b, mixed(1, b.Length, 1)) != nil {
			t.Errorf("%v packed noise", codec)
		}
	}
}

func TestParseCodec(t *testing.T) {
	if c, err := ParseCodec(" ZSTD-Best "); c != ZstdBest || err != nil {
		t.Errorf("got %v, %v", c, err)
	}
	if _, err := ParseCodec("lz4"); err == nil {
		t.Error("lz4 was accepted")
	}
}

// The fuzzer cannot guess a sum, so the target puts right those it can find.
func FuzzUnpack(f *testing.F) {
	for codec := range ZstdBest + 1 {
		f.Add(uint16(Size+99), store(Block{Length: Size + 100}, codec, mixed(1, Size+100, 0)))
	}
	f.Fuzz(func(t *testing.T, length uint16, stored []byte) {
		b := Block{Length: int(length) + 1}
		stored = bytes.Clone(stored)
		seal := func(number int64, summed []byte) {
			for i, sum := 0, b.sum(number, summed[sumSize:]); i < sumSize; i++ {
				summed[i] = byte(sum >> (8 * i))
			}
		}
		if len(stored) >= b.headerSize() && len(stored) != RawSize(b.Length) {
			seal(headerNumber, stored[:b.headerSize()])
		}
		if l, err := b.layout(len(stored), readerOf(stored)); err == nil {
			for i := range b.frames() {
				seal(int64(i), stored[l.start(i):][:l.size(i)])
			}
		}
		plain, err := b.Unpack(stored)
		if err != nil {
			return
		}
		slices, err := b.Slices(nil, stored, make([]byte, b.Length), 0)
		if err != nil || !bytes.Equal(bytes.Join(slices, nil), plain) {
			t.Fatalf("the two ways of reading differ: %v", err)
		}
	})
}
