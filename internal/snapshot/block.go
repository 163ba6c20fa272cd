package snapshot

import (
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/emberfs/emberfs/backing"
)

// A block holds its records by column, since like values compress best together.
// A column is a string that holds one zstd frame. Unpacked, it has for each record:
//
//	keys        | length shared with the key before | rest of the key |
//	sizes       | size |
//	times       | mtime's seconds* | mtime's nanoseconds |
//	versions    | version |
//	versionIDs  | version ID |
//	others      | mode | uid | gid | nlink | rdev | ino* | ctime's seconds less mtime's* | ctime's nanoseconds | target | count | count × (name | value) |
//
// A * is a signed difference in zigzag form, from the record before unless it says otherwise.
const (
	keys = iota
	sizes
	times
	versions
	versionIDs
	others
	columns
)

const (
	// A block ends at either limit. Each lookup decodes one, so they are small.
	blockRecords, blockBytes = 256, 128 << 10
	// maxBlockSize bounds what a reader unpacks. It leaves room for a record with the most extended attributes.
	maxBlockSize = 16 << 20
)

var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		// ETags have no repeats, but use few letters.
		packer, _ := zstd.NewWriter(nil, zstd.WithAllLitEntropyCompression(true), zstd.WithEncoderCRC(false), zstd.WithEncoderConcurrency(1)) // the options are valid
		return packer
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		unpacker, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxBlockSize)) // the option is valid
		return unpacker
	})
)

// A blockWriter's zero value is an empty block.
type blockWriter struct {
	columns           [columns]encoder
	records, bytes    int // the latter with each key in full
	firstKey, lastKey string
	lastMtime         int64
	lastIno           uint64
}

func (w *blockWriter) add(r *Record) {
	key, shared, c := r.key(), 0, &w.columns
	for shared < min(len(key), len(w.lastKey)) && key[shared] == w.lastKey[shared] {
		shared++
	}
	c[keys].number(uint64(shared))
	c[keys].string(key[shared:])
	c[sizes].number(uint64(r.Size))
	c[times].signed(r.Mtime.Unix() - w.lastMtime)
	c[times].number(uint64(r.Mtime.Nanosecond()))
	c[versions].string(r.Version)
	c[versionIDs].string(r.VersionID)

	o := &c[others]
	for _, n := range []uint32{r.Mode, r.UID, r.GID, r.Nlink, r.Rdev} {
		o.number(uint64(n))
	}
	o.signed(int64(r.Ino - w.lastIno))
	o.signed(r.Ctime.Unix() - r.Mtime.Unix())
	o.number(uint64(r.Ctime.Nanosecond()))
	o.string(r.Target)
	o.number(uint64(len(r.Xattrs)))
	for _, x := range r.Xattrs {
		o.string(x.Name)
		o.string(x.Value)
	}

	if w.records == 0 {
		w.firstKey = key
	}
	w.records, w.bytes = w.records+1, w.bytes+len(r.Folder)+r.Weight()
	w.lastKey, w.lastMtime, w.lastIno = key, r.Mtime.Unix(), r.Ino
}

func (w *blockWriter) isFull() bool { return w.records >= blockRecords || w.bytes >= blockBytes }

// finish returns the block, and begins the next.
func (w *blockWriter) finish() []byte {
	var block encoder
	block.number(uint64(w.records))
	columns := w.columns
	for i, column := range columns {
		block.string(string(packer().EncodeAll(column, nil)))
		columns[i] = column[:0]
	}
	*w = blockWriter{columns: columns}
	return block
}

// parseBlock returns at least one record, in the order of their keys.
func parseBlock(data []byte) ([]Record, error) {
	d := decoder{rest: string(data)}
	count := d.number()
	var c [columns]decoder
	for i := range c {
		plain, err := unpacker().DecodeAll([]byte(d.string()), nil)
		if err != nil {
			return nil, errDamaged
		}
		c[i].rest = string(plain)
	}
	if !d.done() || count == 0 || count > blockRecords {
		return nil, errDamaged
	}

	records := make([]Record, count)
	var lastKey string
	var mtime int64
	var ino uint64
	keyBytes := 0
	for i := range records {
		r, o := &records[i], &c[others]
		shared := c[keys].number()
		if shared > uint64(len(lastKey)) {
			return nil, errDamaged
		}
		key := lastKey[:shared] + c[keys].string()
		keyBytes += len(key)
		folder, name, ok := strings.Cut(key, "\x00")
		if !ok || key <= lastKey || keyBytes > maxBlockSize {
			return nil, errDamaged
		}
		lastKey, r.Folder, r.Name = key, folder, name
		mtime += c[times].signed()
		r.Size, r.Mtime = int64(c[sizes].number()), time.Unix(mtime, int64(c[times].number()))
		r.Version, r.VersionID = c[versions].string(), c[versionIDs].string()
		r.Mode, r.UID, r.GID, r.Nlink, r.Rdev = uint32(o.number()), uint32(o.number()), uint32(o.number()), uint32(o.number()), uint32(o.number())
		ino += uint64(o.signed())
		r.Ino, r.Ctime, r.Target = ino, time.Unix(mtime+o.signed(), int64(o.number())), o.string()
		for n := o.number(); n > 0 && !o.broken; n-- {
			r.Xattrs = append(r.Xattrs, backing.Xattr{Name: o.string(), Value: o.string()})
		}
		if r.Size < 0 || r.Name == "." || r.Name == ".." || strings.ContainsAny(r.Name, "/\x00") {
			return nil, errDamaged
		}
	}
	for i := range c {
		if !c[i].done() {
			return nil, errDamaged
		}
	}
	return records, nil
}
