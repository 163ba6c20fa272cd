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

var (
	errMissing = errors.New("not on flash")
	errCut     = errors.New("a segment has been cut short")
)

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
		err := s.readAt(g, at-int64(skip), skip+n, buf[:disk.RoundUp(skip+n)])
		if errors.Is(err, errStalled) {
			return nil, err
		}
		if s.stillThere(g, key, err) {
			return buf[skip : skip+n], err
		}
	}
	return nil, errMissing
}

// ReadRun is Read for whole entries. It reads as many of them, from the first
// on, as lie next to each other on disk, in one request. An error is about the
// first, except that after ErrStuck none of the buffers may be reused.
func (s *Store) ReadRun(keys []policy.Key, buffers [][]byte) ([][]byte, error) {
	g, places := s.adjacent(keys, buffers)
	if len(places) == 0 {
		return nil, errMissing
	}
	if len(places) > 1 {
		entries, err := s.readAdjacent(g, places, buffers)
		if errors.Is(err, errStalled) || err == nil && s.stillThere(g, keys[0], nil) {
			return entries, err
		}
	}
	entry, err := s.Read(keys[0], 0, int(places[0].Size), buffers[0])
	return [][]byte{entry}, err
}

func pagesOf(p policy.Place) (start, end int64) {
	return int64(p.Offset) / disk.Page * disk.Page, disk.RoundUp(int64(p.Offset) + int64(p.Size))
}

// adjacent returns the places of the first entry and of those that follow it on disk with no whole page between.
func (s *Store) adjacent(keys []policy.Key, buffers [][]byte) (g *segment, places []policy.Place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, key := range keys {
		place, ok := s.queue.Find(key)
		if !ok || disk.BufferSize(int(place.Size)) > len(buffers[i]) {
			break
		}
		if i == 0 {
			g = s.segments[place.Segment]
		} else {
			start, end := pagesOf(place)
			_, previousEnd := pagesOf(places[i-1])
			unwritten := len(g.batches) > 0 && end > g.batches[0].offset
			if place.Segment != g.id || place.Offset <= places[i-1].Offset || start > previousEnd || unwritten {
				break
			}
		}
		places = append(places, place)
	}
	return g, places
}

// readAdjacent gives each entry its own pages in its own buffer. A page that
// two entries share is read for the first, and copied for the second.
func (s *Store) readAdjacent(g *segment, places []policy.Place, buffers [][]byte) ([][]byte, error) {
	parts, entries := make([][]byte, len(places)), make([][]byte, len(places))
	from, _ := pagesOf(places[0])
	at := from
	for i, place := range places {
		start, end := pagesOf(place)
		parts[i], at = buffers[i][at-start:end-start], end
	}
	last := places[len(places)-1]
	if err := s.readAt(g, from, int(int64(last.Offset)+int64(last.Size)-from), parts...); err != nil {
		return nil, err
	}
	var previous []byte
	for i, place := range places {
		start, end := pagesOf(place)
		pages := buffers[i][:end-start]
		if len(parts[i]) < len(pages) {
			copy(pages, previous[len(previous)-disk.Page:])
		}
		entries[i], previous = pages[place.Offset%disk.Page:][:place.Size], pages
	}
	return entries, nil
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
func (s *Store) readAt(g *segment, offset int64, need int, buffers ...[]byte) error {
	if s.stuck.Load() > 0 {
		return errStalled
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = s.withData(g, 0, func(f disk.File) error {
			n, err := f.ReadAt(offset, buffers...)
			if err == nil && n < need {
				return errCut
			}
			return err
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
