package snapshot

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/origin"
	"github.com/emberfs/emberfs/internal/ranges"
)

// A page ends at either limit, as a live source's does.
const pageEntries, pageBytes = 1000, 240 << 10

// maxReading bounds the threads that a snapshot's file can take if it hangs.
const maxReading = 16

// A source has its names from a snapshot, and its bytes from a live source. It
// keeps that one's Traits, so the blocks are cached under the same keys.
type source struct {
	liveSource
	reader   *Reader
	uid, gid uint32 // of everything, unless the snapshot has owners
	timeout  time.Duration
	reading  chan struct{} // a semaphore; see maxReading
	log      *slog.Logger
}

type liveSource interface {
	backing.Source
	congestion.Reporter
}

// A bucketSource is a source whose live half is a bucket.
type bucketSource struct {
	*source
	origin.Source
}

var _ ranges.Lister[backing.Entry] = (*source)(nil)

// Over returns a source that shows the snapshot. It takes over live, which is from backing.Open.
func (r *Reader) Over(ctx context.Context, live backing.Source, timeout time.Duration, log *slog.Logger) (backing.Source, error) {
	if id := live.Traits().ID; id != r.Source {
		return nil, fmt.Errorf("the snapshot %s is of %s, not of %s; mount that source, or take a snapshot of this one", r.name, r.Source, id)
	}
	s := &source{liveSource: live.(liveSource), reader: r, timeout: timeout, reading: make(chan struct{}, maxReading), log: log}
	bucket, ok := live.(origin.Source)
	if !ok {
		return s, nil
	}
	root, err := live.Stat(ctx, "") // which sends no request
	s.uid, s.gid = root.UID, root.GID
	return bucketSource{s, bucket}, err
}

// Check of a bucket reads a byte, since the mount needs no right to list.
func (s *source) Check(ctx context.Context, earlier string) (string, error) {
	bucket, ok := s.liveSource.(ranges.Scanner[backing.Entry])
	if !ok {
		return s.liveSource.Check(ctx, earlier)
	}
	path, err := within(ctx, s, func() (string, error) {
		for r, err := range s.reader.All() {
			if err != nil {
				return "", err
			}
			if r.IsFile() && r.Size > 0 {
				return r.Path(), nil
			}
		}
		return "", nil
	})
	if err != nil {
		return "", err
	}
	return bucket.CheckByReading(ctx, path, earlier)
}

// within gives up on a read of the snapshot's file, which may be on a network file system that hangs.
func within[T any](ctx context.Context, s *source, read func() (T, error)) (none T, err error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	expired := time.After(s.timeout)
	for reading := s.reading; ; {
		select {
		case reading <- struct{}{}:
			reading = nil
			go func() {
				value, err := read()
				<-s.reading
				done <- outcome{value, err}
			}()
		case o := <-done:
			return o.value, o.err
		case <-expired:
			return none, fmt.Errorf("the snapshot's file did not answer within %v: %w", s.timeout, backing.ErrUnavailable)
		case <-ctx.Done():
			return none, ctx.Err()
		}
	}
}

func (s *source) entryOf(r *Record) backing.Entry {
	e := r.Entry
	if !s.reader.POSIX {
		e.UID, e.GID = s.uid, s.gid
	}
	return e
}

func (s *source) Stat(ctx context.Context, path string) (backing.Entry, error) {
	r, err := within(ctx, s, func() (*Record, error) { return s.find(path) })
	if err != nil {
		return backing.Entry{}, err
	}
	return s.entryOf(r), nil
}

func (s *source) find(path string) (*Record, error) {
	if path == "" {
		return &s.reader.root, nil
	}
	folder, name := split(path)
	r, err := s.reader.find(folder, name)
	if r != nil || err != nil {
		return r, err
	}
	if denial, err := s.reader.find(folder, ""); err != nil {
		return nil, err
	} else if denial != nil {
		return nil, errDenied(folder)
	}
	return nil, fmt.Errorf("the snapshot has no %q: %w", path, syscall.ENOENT)
}

func errDenied(folder string) error {
	return fmt.Errorf("%q could not be listed when the snapshot was taken: %w", folder, syscall.EACCES)
}

// List's cursor is the last name so far.
func (s *source) List(ctx context.Context, folder, cursor string) (backing.Page, error) {
	return within(ctx, s, func() (backing.Page, error) { return s.page(folder, cursor, pageEntries) })
}

func (s *source) ListAfter(ctx context.Context, folder, after string, limit int, _ func() bool) ([]backing.Entry, string, error) {
	if limit <= 0 || limit > pageEntries {
		limit = pageEntries
	}
	page, err := within(ctx, s, func() (backing.Page, error) { return s.page(folder, after, limit) })
	return page.Entries, page.Next, err
}

// ListBelow declines, since there is no round trip to save.
func (*source) ListBelow(context.Context, string, string, string) ([]backing.Entry, string, error) {
	return nil, "", ranges.ErrUnordered
}

func (s *source) page(folder, after string, limit int) (page backing.Page, err error) {
	bytes := 0
	for r, err := range s.reader.from(folder, after, s.reader.cachedBlock) {
		switch {
		case err != nil:
			return backing.Page{}, err
		case r.Folder != folder:
			return s.lastPage(folder, page)
		case r.IsDenial():
			return backing.Page{}, errDenied(folder)
		case r.Name == after:
		case len(page.Entries) == limit || bytes >= pageBytes:
			page.Next = page.Entries[len(page.Entries)-1].Name
			return page, nil
		default:
			page.Entries, bytes = append(page.Entries, s.entryOf(r)), bytes+r.Weight()
		}
	}
	return s.lastPage(folder, page)
}

// lastPage tells an empty folder from one that is not there.
func (s *source) lastPage(folder string, page backing.Page) (backing.Page, error) {
	if len(page.Entries) > 0 {
		return page, nil
	}
	r, err := s.find(folder)
	if err == nil && !r.IsFolder() {
		err = fmt.Errorf("%q is no folder in the snapshot: %w", folder, syscall.ENOTDIR)
	}
	return page, err
}

func (s *source) Read(ctx context.Context, r backing.Range, buffers [][]byte, filled func(int)) error {
	if s.reader.VersionIDs {
		record, err := within(ctx, s, func() (*Record, error) { return s.find(r.Path) })
		if err != nil {
			return err
		}
		r.VersionID = record.VersionID
	}
	err := s.liveSource.Read(ctx, r, buffers, filled)
	if errors.Is(err, backing.ErrChanged) {
		s.log.Error("the source no longer has the snapshot's version of a file, so it cannot be read", "path", r.Path)
	}
	return err
}
