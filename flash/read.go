package flash

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

const readPatience = 2 * time.Second

// ErrStuck is from a read that was given up while the disk may still write to its buffer.
var ErrStuck = fmt.Errorf("%w in mid-read", errStalled)

var errMissing = errors.New("not on flash")

// Read returns n bytes from offset within an entry, in buf, which comes from
// disk.Buffer(n) or larger. The caller verifies them, and reports damage with
// Damaged. After ErrStuck buf must not be reused.
func (s *Store) Read(key policy.Key, offset, n int, buf []byte) ([]byte, error) {
	for s != nil {
		s.mu.Lock()
		place, ok := s.queue.Find(key)
		if !ok || offset+n > int(place.Size) {
			s.mu.Unlock()
			break
		}
		g, at := s.segments[place.Segment], int64(place.Offset)+int64(offset)
		for _, b := range g.batches {
			if from := at - b.offset; from >= 0 && from < int64(len(b.data)) {
				copy(buf[:n], b.data[from:])
				s.mu.Unlock()
				return buf[:n], nil
			}
		}
		s.mu.Unlock()

		skip := int(at % disk.Page)
		err := s.readAt(g, buf[:disk.RoundUp(skip+n)], at-int64(skip), skip+n)
		if errors.Is(err, errStalled) {
			return nil, err
		}
		if s.stillThere(g, key, err) {
			return buf[skip : skip+n], err
		}
	}
	return nil, errMissing
}

// stillThere reports whether a segment outlived a read of it; if not, the entry
// may have moved. It drops what a failed read shows to be lost.
func (s *Store) stillThere(g *segment, key policy.Key, err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g.forgotten {
		return false
	}
	if err != nil {
		s.counts.Errors++
		s.health.warn(err)
		s.remove(key)
		if errors.Is(err, fs.ErrNotExist) {
			s.forget(g)
		}
	}
	return true
}

// readAt reads at least need bytes. The system call runs on another goroutine
// so that it can be given up; until it returns, other reads are not even tried.
func (s *Store) readAt(g *segment, buf []byte, offset int64, need int) error {
	if s.stuck.Load() > 0 {
		return errStalled
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = s.withData(g, 0, func(f disk.File) error {
			if n, err := f.ReadAt(buf, offset); n < need {
				return err
			}
			return nil
		})
	}()
	timeout := time.NewTimer(readPatience)
	defer timeout.Stop()
	select {
	case <-done:
		return err
	case <-timeout.C:
		s.stuck.Add(1)
		s.trouble(errStalled)
		go func() {
			<-done
			s.stuck.Add(-1)
		}()
		return ErrStuck
	}
}

// Damaged drops an entry whose checksum failed.
func (s *Store) Damaged(key policy.Key) {
	s.Remove(key)
	s.trouble(errDamaged)
}
