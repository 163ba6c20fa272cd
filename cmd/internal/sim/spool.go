package sim

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/policy"
)

// A Trace is a source of requests that can be replayed once.
type Trace struct {
	each  func(visit func(request)) error
	spool *os.File // nil unless measured

	// Unsized counts the requests that had no size, once the trace has been read.
	Unsized int64
}

// NewTrace returns the trace that r holds: lines of KEY or KEY SIZE, plain or
// compressed with gzip or zstd. It reads nothing yet.
func NewTrace(r io.Reader) *Trace {
	t := &Trace{}
	t.each = func(visit func(request)) (err error) {
		t.Unsized, err = readTrace(r, visit)
		return err
	}
	return t
}

// A WorkingSet is the size of the cache that would evict nothing.
type WorkingSet struct{ Objects, Bytes int64 }

const spooledRequest = 20 // bytes: the key, then the size

// Measure reads the whole trace for its working set, which is exact up to
// maxSampled objects and an estimate beyond. Since a pipe cannot be read twice, it
// keeps the requests in a temporary file until Close.
func (t *Trace) Measure() (WorkingSet, error) {
	const hint = "cannot keep a copy of the trace: %w; set TMPDIR to a folder with room, or give sizes in bytes"
	spool, err := os.CreateTemp("", "emberfs-trace-")
	if err != nil {
		return WorkingSet{}, fmt.Errorf(hint, err)
	}
	os.Remove(spool.Name())
	t.spool = spool

	out := bufio.NewWriterSize(spool, 64<<10)
	sample := sampler{sizes: map[uint64]int64{}}
	var buf [spooledRequest]byte
	err = t.each(func(r request) {
		sample.add(r)
		binary.LittleEndian.PutUint64(buf[0:], r.key.Hi)
		binary.LittleEndian.PutUint64(buf[8:], r.key.Lo)
		binary.LittleEndian.PutUint32(buf[16:], uint32(r.size))
		_, _ = out.Write(buf[:]) // Flush reports the error
	})
	if err != nil {
		return WorkingSet{}, err
	}
	if err := out.Flush(); err != nil {
		return WorkingSet{}, fmt.Errorf(hint, err)
	}
	t.each = t.readSpool
	return sample.estimate(), nil
}

func (t *Trace) readSpool(visit func(request)) error {
	if _, err := t.spool.Seek(0, io.SeekStart); err != nil {
		return err
	}
	in := bufio.NewReaderSize(t.spool, 64<<10)
	var buf [spooledRequest]byte
	for {
		if _, err := io.ReadFull(in, buf[:]); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		key := policy.Key{Hi: binary.LittleEndian.Uint64(buf[0:]), Lo: binary.LittleEndian.Uint64(buf[8:])}
		visit(request{key, int64(binary.LittleEndian.Uint32(buf[16:]))})
	}
}

// Close frees what Measure took. It does not close the trace's reader.
func (t *Trace) Close() {
	if t.spool != nil {
		t.spool.Close()
	}
}

const maxSampled = 1 << 18

// A sampler keeps the keys whose hash ends in shift zero bits, and raises shift
// whenever they grow too many.
type sampler struct {
	sizes map[uint64]int64
	shift uint
}

func (s *sampler) skips(hash uint64) bool { return hash&(1<<s.shift-1) != 0 }

func (s *sampler) add(r request) {
	// Both halves count: the blocks of a file differ only in the low one.
	var key [16]byte
	binary.LittleEndian.PutUint64(key[:], r.key.Hi)
	binary.LittleEndian.PutUint64(key[8:], r.key.Lo)
	hash := xxhash.Sum64(key[:])
	if s.skips(hash) || s.sizes[hash] != 0 {
		return
	}
	s.sizes[hash] = r.size
	if len(s.sizes) > maxSampled {
		s.shift++
		maps.DeleteFunc(s.sizes, func(hash uint64, _ int64) bool { return s.skips(hash) })
	}
}

func (s *sampler) estimate() WorkingSet {
	var bytes int64
	for _, size := range s.sizes {
		bytes += size
	}
	return WorkingSet{int64(len(s.sizes)) << s.shift, bytes << s.shift}
}
