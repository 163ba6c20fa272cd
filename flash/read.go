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
		st := s.rlock()
		place, ok := s.queue.Find(key)
		if !ok || offset+n > int(place.Size) {
			st.Unlock()
			break
		}
		g, at := s.segments[place.Segment], int64(place.Offset)+int64(offset)
		if b := g.batchAt(at); b != nil {
			b.read(at, buf[:n], st)
			return buf[:n], nil
		}
		st.Unlock()

		skip := int(at % disk.Page)
		err := s.watchdog.guard(r, func() error { return s.readAt(g, at-int64(skip), skip+n, buf) })
		if errors.Is(err, errStalled) {
			return nil, err
		}
		if s.stillThere(g, key, err) {
			return buf[skip : skip+n], err
		}
	}
	return nil, errMissing
}

// Read is ReadInline on a goroutine of its own, so that it can return without
// the disk. After ErrStuck the disk may still write to buf, which must not be reused.
func (s *Store) Read(key policy.Key, offset, n int, buf []byte) ([]byte, error) {
	return aside(func(r Rescuer) ([]byte, error) { return s.ReadInline(key, offset, n, buf, r) })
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
		defer s.rlock().Unlock()
		return !g.forgotten
	}
	s.lock()
	defer s.unlock()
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

// readAt reads the pages that hold need bytes from offset, which starts a page.
func (s *Store) readAt(g *segment, offset int64, need int, buf []byte) error {
	return s.readAtLeast(g, need, func(f disk.File) (int, error) { return f.ReadAt(offset, buf[:disk.RoundUp(need)]) })
}

func (s *Store) readAtLeast(g *segment, need int, read func(disk.File) (int, error)) error {
	return s.withData(g, 0, func(f disk.File) error {
		n, err := read(f)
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
