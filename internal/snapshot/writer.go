package snapshot

import (
	"bufio"
	"encoding/binary"
	"io"

	"github.com/cespare/xxhash/v2"
)

// A writer takes records in the order of their keys.
type writer struct {
	out   *bufio.Writer // which remembers an error
	index index
	block blockWriter
}

func newWriter(out io.Writer, info Info, root Record) *writer {
	w := &writer{out: bufio.NewWriterSize(out, 256<<10), index: index{Info: info}}
	root.Folder, root.Name = "", ""
	w.block.add(&root)
	w.index.root = w.block.finish()
	_, _ = w.out.Write(binary.LittleEndian.AppendUint32([]byte(magic), format))
	return w
}

func (w *writer) add(r *Record) error {
	switch {
	case r.IsDenial():
	case r.IsFolder():
		w.index.Folders++
	case r.IsFile():
		w.index.Files, w.index.Bytes = w.index.Files+1, w.index.Bytes+r.Size
	default:
		w.index.Files++
	}
	w.block.add(r)
	if w.block.isFull() {
		return w.endBlock()
	}
	return nil
}

func (w *writer) endBlock() error {
	firstKey := w.block.firstKey
	data := w.block.finish()
	w.index.blocks = append(w.index.blocks, blockRef{firstKey: firstKey, length: int64(len(data)), checksum: xxhash.Sum64(data)})
	_, err := w.out.Write(data)
	return err
}

func (w *writer) finish() error {
	if w.block.records > 0 {
		_ = w.endBlock() // Flush reports it
	}
	_, _ = w.out.Write(withTail(w.index.encode()))
	return w.out.Flush()
}

func withTail(index []byte) []byte {
	le := binary.LittleEndian
	return append(le.AppendUint64(le.AppendUint64(index, uint64(len(index))), xxhash.Sum64(index)), magic...)
}
