package frame

import (
	"encoding/binary"
	"sync"
)

// A Reader returns n stored bytes from offset. It is asked for a packed block's
// header first, which must stay valid while it is asked for frames.
type Reader func(offset, n int) ([]byte, error)

// A layout says where the frames of one stored block are.
type layout struct {
	Block
	codec   Codec
	lengths []byte // from the header; nil in a raw block
}

// layout reads and checks the header, if there is one.
func (b Block) layout(size int, read Reader) (layout, error) {
	if size == RawSize(b.Length) {
		return layout{Block: b}, nil
	}
	if size < b.headerSize() {
		return layout{}, ErrDamaged
	}
	header, err := read(0, b.headerSize())
	if err != nil {
		return layout{}, err
	}
	l := layout{b, Codec(header[sumSize]), header[sumSize+1:]}
	if !b.holds(headerNumber, header) || l.start(b.frames()) != size {
		return layout{}, ErrDamaged
	}
	return l, nil
}

// size is the stored size of frame i, with its sum.
func (l layout) size(i int) int {
	if l.lengths == nil {
		return sumSize + l.frameLength(i)
	}
	return sumSize + int(binary.LittleEndian.Uint16(l.lengths[2*i:]))
}

// start is the stored offset of frame i.
func (l layout) start(i int) (offset int) {
	if l.lengths != nil {
		offset = l.headerSize()
	}
	for before := range i {
		offset += l.size(before)
	}
	return offset
}

func readerOf(stored []byte) Reader {
	return func(offset, n int) ([]byte, error) { return stored[offset : offset+n], nil }
}

// Verify checks every sum of a stored block.
func (b Block) Verify(stored []byte) error {
	l, err := b.layout(len(stored), readerOf(stored))
	if err != nil {
		return err
	}
	return l.verify(stored[l.start(0):], 0, b.frames())
}

// verify checks the frames from first up to end, with which stored begins.
func (l layout) verify(stored []byte, first, end int) error {
	for i := first; i < end; i++ {
		if !l.holds(int64(i), stored[:l.size(i)]) {
			return ErrDamaged
		}
		stored = stored[l.size(i):]
	}
	return nil
}

// Slices appends to out the len(dest) plain bytes from offset of a stored block
// that has been verified. They point into stored where it is raw, and into dest
// where they had to be decompressed.
func (b Block) Slices(out [][]byte, stored, dest []byte, offset int) ([][]byte, error) {
	l, err := b.layout(len(stored), readerOf(stored))
	if err != nil {
		return out, err
	}
	stored = stored[l.start(offset/Size):]
	if l.lengths != nil {
		return append(out, dest), l.unpack(stored, dest, offset)
	}
	for skip, left := offset%Size, len(dest); left > 0; skip = 0 {
		n := min(Size-skip, left)
		out = append(out, stored[sumSize+skip:][:n])
		stored, left = stored[sumSize+skip+n:], left-n
	}
	return out, nil
}

// Copy fills dest with the plain bytes from offset of a block that is size
// bytes as stored. It reads and verifies only the frames that they lie in.
func (b Block) Copy(dest []byte, offset, size int, read Reader) error {
	l, err := b.layout(size, read)
	if err != nil {
		return err
	}
	first, end := offset/Size, (offset+len(dest)+Size-1)/Size
	stored, err := read(l.start(first), l.start(end)-l.start(first))
	if err != nil {
		return err
	}
	if err := l.verify(stored, first, end); err != nil {
		return err
	}
	return l.unpack(stored, dest, offset)
}

// CopyFrom is Copy from a block that is in memory.
func (b Block) CopyFrom(dest []byte, offset int, stored []byte) error {
	return b.Copy(dest, offset, len(stored), readerOf(stored))
}

// Unpack verifies a stored block and returns all its plain bytes.
func (b Block) Unpack(stored []byte) ([]byte, error) {
	plain := make([]byte, b.Length)
	return plain, b.CopyFrom(plain, 0, stored)
}

var wholeFrames = sync.Pool{New: func() any { return new([Size]byte) }}

// unpack fills dest from stored, which begins with the frame that holds offset.
func (l layout) unpack(stored, dest []byte, offset int) error {
	for i, skip := offset/Size, offset%Size; len(dest) > 0; i, skip = i+1, 0 {
		payload, length := stored[sumSize:l.size(i)], l.frameLength(i)
		part := dest[:min(length-skip, len(dest))]
		var err error
		switch length {
		case len(payload):
			copy(part, payload[skip:])
		case len(part):
			err = l.codec.decompress(part, payload)
		default:
			whole := wholeFrames.Get().(*[Size]byte)
			err = l.codec.decompress(whole[:length], payload)
			copy(part, whole[skip:])
			wholeFrames.Put(whole)
		}
		if err != nil {
			return err
		}
		stored, dest = stored[l.size(i):], dest[len(part):]
	}
	return nil
}
