package flash

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// ErrStuck is from a read that was given up because the disk took too long.
var ErrStuck = fmt.Errorf("%w in mid-read", errStalled)

var (
	errMissing = errors.New("not on flash")
	errCut     = errors.New("a segment has been cut short")
)

// ReadInline returns n bytes from offset within an entry, in buf, which comes
// from disk.Buffer(n) or larger. The caller verifies them, and reports damage
// with Damaged.
//
// It reads on the caller's goroutine, so it returns only when the disk answers.
// If that takes too long, r is told to answer in its place, and other reads fail
// at once meanwhile. The error is ErrStuck exactly when r has been or will be
// told. However it returns, buf is the caller's again.
func (s *Store) ReadInline(key policy.Key, offset, n int, buf []byte, r Rescuer) ([]byte, error) {
	for s != nil {
		st := s.mu.rlock(key)
		place, ok := s.queue.Find(key)
		if !ok || offset+n > int(place.Size) {
			st.Unlock()
			break
		}
		g, at := s.segments[place.Segment], int64(place.Offset)+int64(offset)
		for _, b := range g.batches {
			if from := at - b.offset; from >= 0 && from < int64(len(b.data)) {
				copy(buf[:n], b.data[from:])
				st.Unlock()
				return buf[:n], nil
			}
		}
		st.Unlock()

		skip := int(at % disk.Page)
		err := s.readWatched(g, at-int64(skip), skip+n, buf, r)
		if errors.Is(err, errStalled) {
			return nil, err
		}
		if s.stillThere(g, key, err) {
			return buf[skip : skip+n], err
		}
	}
	return nil, errMissing
}

// ReadRunInline is ReadInline for whole entries. It reads as many of them, from
// the first on, as lie next to each other on disk and fit in buf, in one request.
// It sets entries[:count] to their parts of buf; entries is as long as keys.
// buf must do for the first entry alone. An error is about that one, and without
// an error count is at least 1.
func (s *Store) ReadRunInline(keys []policy.Key, buf []byte, entries [][]byte, r Rescuer) (count int, err error) {
	if s == nil || len(keys) == 0 {
		return 0, errMissing
	}
	g, start, need, count := s.layOut(keys, buf, entries)
	if count == 0 {
		return 0, errMissing
	}
	if count > 1 {
		err := s.readWatched(g, start, need, buf, r)
		if errors.Is(err, errStalled) {
			return 0, err
		}
		if err == nil && s.stillThere(g, keys[0], nil) {
			return count, nil
		}
	}
	if entries[0], err = s.ReadInline(keys[0], 0, len(entries[0]), buf, r); err != nil {
		return 0, err
	}
	return 1, nil
}

// layOut finds the first entry and those that follow it on disk with no whole
// page between, and points entries at where need bytes from start will put them in buf.
func (s *Store) layOut(keys []policy.Key, buf []byte, entries [][]byte) (g *segment, start int64, need, count int) {
	defer s.mu.rlock(keys[0]).Unlock()
	for i, key := range keys {
		place, ok := s.queue.Find(key)
		if !ok || disk.BufferSize(int(place.Size)) > len(buf) {
			break
		}
		if i == 0 {
			g, start = s.segments[place.Segment], int64(place.Offset)/disk.Page*disk.Page
		}
		from := int(int64(place.Offset) - start)
		to := from + int(place.Size)
		unwritten := len(g.batches) > 0 && start+int64(to) > g.batches[0].offset
		apart := place.Segment != g.id || from < need || from >= disk.RoundUp(need)+disk.Page
		if i > 0 && (apart || unwritten) || disk.RoundUp(to) > len(buf) {
			break
		}
		entries[i], need, count = buf[from:to], to, i+1
	}
	return g, start, need, count
}

// Read is ReadInline on a goroutine of its own, so that it can return without
// the disk. After ErrStuck the disk may still write to buf, which must not be reused.
func (s *Store) Read(key policy.Key, offset, n int, buf []byte) ([]byte, error) {
	return aside(func(r Rescuer) ([]byte, error) { return s.ReadInline(key, offset, n, buf, r) })
}

// ReadRun is Read for whole entries. It reads as many of them, from the first
// on, as lie next to each other on disk, in one request. An error is about the
// first, except that after ErrStuck none of the buffers may be reused.
func (s *Store) ReadRun(keys []policy.Key, buffers [][]byte) ([][]byte, error) {
	var sizes []int
	span := 0
	for i, key := range keys {
		size, ok := s.Size(key)
		if !ok || disk.BufferSize(size) > len(buffers[i]) {
			break
		}
		sizes, span = append(sizes, size), span+disk.BufferSize(size)
	}
	entries := make([][]byte, len(sizes))
	count, err := aside(func(r Rescuer) (int, error) {
		return s.ReadRunInline(keys[:len(sizes)], disk.Buffer(span), entries, r)
	})
	if err != nil {
		return nil, err
	}
	for i, entry := range entries[:count] {
		entries[i] = append(buffers[i][:0], entry...)
	}
	return entries[:count], nil
}

// A rescue is a Rescuer that someone waits on.
type rescue chan struct{}

func (r rescue) Rescue() { close(r) }

// aside runs an inline read on another goroutine, and waits until it is done or given up.
func aside[T any](read func(Rescuer) (T, error)) (none T, _ error) {
	var result T
	var err error
	done, rescued := make(chan struct{}), make(rescue)
	go func() {
		defer close(done)
		result, err = read(rescued)
	}()
	select {
	case <-done:
		return result, err
	case <-rescued:
		return none, ErrStuck
	}
}

// stillThere reports whether a segment outlived a read of it; if not, the entry
// may have moved. It drops what a failed read shows to be lost.
func (s *Store) stillThere(g *segment, key policy.Key, err error) bool {
	if err == nil {
		defer s.mu.rlock(key).Unlock()
		return !g.forgotten
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if g.forgotten {
		return false
	}
	s.counts.Errors++
	s.health.warn(err)
	s.remove(key)
	if errors.Is(err, fs.ErrNotExist) {
		s.forget(g)
	}
	return true
}

// readWatched is readAt under the watchdog. While a read is stuck, others are not even tried.
func (s *Store) readWatched(g *segment, offset int64, need int, buf []byte, r Rescuer) error {
	if s.watchdog.stuck.Load() > 0 {
		return errStalled
	}
	post, i := s.watchdog.begin(r)
	err := s.readAt(g, offset, need, buf)
	if s.watchdog.end(post, i) {
		return ErrStuck
	}
	return err
}

// readAt reads the pages that hold need bytes from offset, which starts a page.
func (s *Store) readAt(g *segment, offset int64, need int, buf []byte) error {
	return s.withData(g, 0, func(f disk.File) error {
		n, err := f.ReadAt(offset, buf[:disk.RoundUp(need)])
		if err == nil && n < need {
			return errCut
		}
		return err
	})
}

// Damaged drops an entry whose checksum failed.
func (s *Store) Damaged(key policy.Key) {
	s.Remove(key)
	s.trouble(errDamaged)
}
