package snapshot

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"sort"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/internal/lru"
)

const (
	// maxIndexSize is that of some billions of files.
	maxIndexSize = 1 << 30
	// cacheSize holds the blocks of a few listings. The layers above keep what is in use.
	cacheSize = 2 << 20
	// recordMemory is about what a decoded Record takes, without its strings.
	recordMemory = 224
)

var (
	errNoSnapshot = errors.New("is not an emberfs snapshot")
	errCutShort   = errors.New("is cut short")
)

// A Reader keeps only the index in memory, and is safe for concurrent use. No
// block is used before its checksum holds. Each error is a sentence about the file.
type Reader struct {
	Info
	name  string // for errors
	file  io.ReaderAt
	index index
	root  Record
	cache *lru.Map[int, []Record]
}

// Open reads the index of a file, which stays the caller's.
func Open(file *os.File, name string) (*Reader, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file; a snapshot must be one, since it is read in any order", name)
	}
	return newReader(file, info.Size(), name)
}

func newReader(file io.ReaderAt, size int64, name string) (*Reader, error) {
	r := &Reader{name: name, file: file, cache: lru.New[int, []Record](cacheSize)}
	if err := r.readIndex(size); err != nil {
		return nil, r.explain(err)
	}
	return r, nil
}

// IsSnapshot reports whether a file begins as one does, of any format.
func IsSnapshot(file io.ReaderAt) bool {
	head := make([]byte, len(magic))
	_, err := file.ReadAt(head, 0)
	return err == nil && string(head) == magic
}

func (r *Reader) readIndex(size int64) error {
	head, err := r.read(0, min(headSize, size))
	switch {
	case err != nil:
		return err
	case size == 0 || !strings.HasPrefix(magic, string(head[:min(len(head), len(magic))])):
		return errNoSnapshot
	case size < headSize+tailSize:
		return errCutShort
	}
	le := binary.LittleEndian
	if version := le.Uint32(head[len(magic):]); version != format {
		return formatError(version)
	}
	tail, err := r.read(size-tailSize, tailSize)
	if err != nil {
		return err
	}
	length, checksum := le.Uint64(tail), le.Uint64(tail[8:])
	if string(tail[16:]) != magic {
		return errCutShort
	}
	if length > uint64(min(size-tailSize-headSize, maxIndexSize)) {
		return errDamaged
	}
	start := size - tailSize - int64(length)
	data, err := r.read(start, int64(length))
	if err != nil {
		return err
	}
	if xxhash.Sum64(data) != checksum {
		return errDamaged
	}
	r.index, err = parseIndex(data, start)
	if err != nil {
		return err
	}
	root, err := parseBlock(r.index.root)
	if err != nil {
		return err
	}
	r.Info, r.root = r.index.Info, root[0]
	r.ID = r.index.id()
	return nil
}

type formatError uint32

func (e formatError) Error() string {
	return fmt.Sprintf("has format %d, and this version of emberfs reads format %d", uint32(e), format)
}

func (r *Reader) explain(err error) error {
	if _, newer := errors.AsType[formatError](err); newer {
		return fmt.Errorf("the snapshot %s %w; upgrade, or take it again", r.name, err)
	}
	switch {
	case errors.Is(err, errNoSnapshot):
		return fmt.Errorf("%s %w; 'emberfs snapshot SOURCE FILE' makes one", r.name, err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return r.explain(errCutShort)
	case errors.Is(err, errCutShort), errors.Is(err, errDamaged):
		return fmt.Errorf("the snapshot %s %w; copy it or take it again", r.name, err)
	}
	return fmt.Errorf("cannot read the snapshot %s: %v", r.name, err) // not wrapped: its errno is not about any name in the mount
}

func (r *Reader) read(offset, length int64) ([]byte, error) {
	data := make([]byte, length)
	if n, err := r.file.ReadAt(data, offset); n < len(data) {
		return nil, err
	}
	return data, nil
}

// Verify checks every block's checksum, in one pass over the file.
func (r *Reader) Verify() error {
	in := bufio.NewReaderSize(io.NewSectionReader(r.file, headSize, 1<<62), 1<<20)
	var data []byte
	for _, b := range r.index.blocks {
		data = slices.Grow(data[:0], int(b.length))[:b.length]
		if _, err := io.ReadFull(in, data); err != nil {
			return r.explain(err)
		}
		if xxhash.Sum64(data) != b.checksum {
			return r.explain(errDamaged)
		}
	}
	return nil
}

func (r *Reader) readBlock(number int) ([]Record, error) {
	b := r.index.blocks[number]
	data, err := r.read(b.offset, b.length)
	if err != nil {
		return nil, r.explain(err)
	}
	if xxhash.Sum64(data) != b.checksum {
		return nil, r.explain(errDamaged)
	}
	records, err := parseBlock(data)
	if err != nil {
		return nil, r.explain(err)
	}
	overlaps := number+1 < len(r.index.blocks) && records[len(records)-1].key() >= r.index.blocks[number+1].firstKey
	if records[0].key() != b.firstKey || overlaps {
		return nil, r.explain(errDamaged)
	}
	return records, nil
}

func (r *Reader) cachedBlock(number int) ([]Record, error) {
	if records := r.cache.Get(number); records != nil {
		return records, nil
	}
	records, err := r.readBlock(number)
	if err != nil {
		return nil, err
	}
	memory := 0
	for i := range records {
		memory += recordMemory + len(records[i].Folder) + records[i].Weight()
	}
	return r.cache.Add(number, records, memory), nil
}

// All yields the records by folder, and within one by name. After an error it ends. The caller must not change a record.
func (r *Reader) All() iter.Seq2[*Record, error] { return r.from("", "", r.readBlock) }

// from yields the records from a name on, to the end of the snapshot.
func (r *Reader) from(folder, name string, block func(int) ([]Record, error)) iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		start := &Record{Folder: folder}
		start.Name = name
		key, blocks := start.key(), r.index.blocks
		after := sort.Search(len(blocks), func(i int) bool { return blocks[i].firstKey > key })
		for number := max(after-1, 0); number < len(blocks); number++ {
			records, err := block(number)
			if err != nil {
				yield(nil, err)
				return
			}
			for i := sort.Search(len(records), func(i int) bool { return compare(&records[i], start) >= 0 }); i < len(records); i++ {
				if !yield(&records[i], nil) {
					return
				}
			}
		}
	}
}

// find returns nil if there is no such record.
func (r *Reader) find(folder, name string) (*Record, error) {
	for record, err := range r.from(folder, name, r.cachedBlock) {
		if err == nil && record.Folder == folder && record.Name == name {
			return record, nil
		}
		return nil, err
	}
	return nil, nil
}
