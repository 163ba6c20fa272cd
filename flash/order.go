package flash

import (
	"io"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// orderChunk is how much of the order file is written or read at a time.
const orderChunk = 256 << 10

// saveOrder replaces the order file, if it is stale. Ranks take a pass over
// every entry, so only the final save has them.
func (s *Store) saveOrder(final bool) error {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	s.lock()
	stale := s.orderStale
	s.orderStale = false
	s.unlock()
	if !stale && !final {
		return nil
	}
	if err := s.replaceFile(orderName, newOrderName, func(f disk.File) error { return s.writeOrder(f, final) }); err != nil {
		s.lock()
		s.orderStale = true
		s.unlock()
		s.trouble(err)
		return err
	}
	return s.syncNames()
}

func (s *Store) writeOrder(f disk.File, ranks bool) error {
	st := s.rlock()
	order := s.queue.Order()
	st.Unlock()
	var chunk []byte
	sum, at := xxhash.New(), int64(0)
	for _, g := range order {
		if ranks {
			st := s.rlock()
			chunk = appendOrdered(chunk, g, s.queue.Objects(g.ID))
			st.Unlock()
		} else {
			chunk = appendOrdered(chunk, g, func(func(policy.Object) bool) {})
		}
		s.stepped()
		if len(chunk) >= orderChunk {
			_, _ = sum.Write(chunk)
			if _, err := f.WriteAt(chunk, at); err != nil {
				return err
			}
			chunk, at = chunk[:0], at+int64(len(chunk))
		}
	}
	_, _ = sum.Write(chunk)
	if _, err := f.WriteAt(le.AppendUint64(chunk, sum.Sum64()), at); err != nil {
		return err
	}
	return f.Sync()
}

// readOrder returns nil if it fails, since the order is only advice.
func (s *Store) readOrder() (order []orderedSegment) {
	if size := s.fileSize(orderName); size > 0 {
		_ = s.withFile(orderName, os.O_RDONLY, func(f disk.File) error {
			order = parseOrder(&steppingReader{s, f, 0}, size)
			return nil
		})
	}
	return order
}

// A steppingReader reads a file from its start, and counts each read as progress.
type steppingReader struct {
	store *Store
	file  disk.File
	at    int64
}

func (r *steppingReader) Read(b []byte) (int, error) {
	n, err := r.file.ReadAt(r.at, b)
	r.store.stepped()
	if r.at += int64(n); n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}
