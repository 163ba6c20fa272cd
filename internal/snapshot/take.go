package snapshot

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
)

// Options say how to take a snapshot.
type Options struct {
	At time.Time // zero for now; any other takes a versioned bucket
	// Listed counts the entries so far, of which some may be repeats.
	Listed *atomic.Int64
	// Warn may be called from any goroutine.
	Warn func(text string)

	runBytes int // 0 for the usual
}

// A builder is one call of Take.
type builder struct {
	Options
	source   backing.Source
	sorter   *sorter
	info     Info
	sawLater atomic.Bool // a file that has changed since the start
}

// Take writes a snapshot of a source that has passed its Check. The file appears
// whole or not at all. Its folder needs room for twice its size meanwhile.
func Take(ctx context.Context, source backing.Source, path string, o Options) (Info, error) {
	dir := filepath.Dir(path)
	traits, mode := source.Traits(), os.FileMode(0o666)
	if traits.POSIX { // it may name what others cannot list
		mode = 0o600
	}
	// This comes first, so that a bad path does not cost a listing.
	file, err := os.OpenFile(filepath.Join(dir, ".emberfs-snapshot-"+rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return Info{}, writeError(path, err)
	}
	defer file.Close()
	defer os.Remove(file.Name())

	b := &builder{Options: o, source: source, sorter: &sorter{dir: dir, runBytes: o.runBytes}}
	if o.runBytes == 0 {
		b.sorter.runBytes = runBytes
	}
	defer b.sorter.close()
	b.info = Info{Source: traits.ID, POSIX: traits.POSIX, Taken: time.Now(), At: o.At}
	root, err := source.Stat(ctx, "")
	if err == nil {
		err = b.list(ctx)
	}
	if err != nil {
		return Info{}, err
	}

	err = b.sorter.finish(ctx, newWriter(file, b.info, b.record("", root, "")))
	if err == nil {
		err = publish(file, path)
	}
	if err != nil {
		return Info{}, writeError(path, err)
	}
	written, err := Open(file, path)
	if err != nil {
		return Info{}, err
	}
	return written.Info, nil
}

func writeError(path string, err error) error {
	if failed, ok := errors.AsType[*os.PathError](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("cannot write %s: %w", path, err)
}

// publish gives a finished file its name.
func publish(file *os.File, path string) error {
	if err := file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // not every file system can
		dir.Close()
	}
	return nil
}

func (b *builder) list(ctx context.Context) error {
	bucket, ok := b.source.(ranges.Scanner[backing.Entry])
	if !ok && !b.At.IsZero() {
		return errors.New("a directory keeps no earlier versions, so it has no past to show; leave out --at")
	}
	if !ok {
		return b.walk(ctx)
	}
	var err error
	b.info.VersionIDs, err = bucket.Scan(ctx, b.At, b.Warn, func(entries []backing.Entry, versionIDs []string) error {
		records := make([]Record, len(entries))
		for i, e := range entries {
			var folder string
			folder, e.Name = split(e.Name)
			records[i] = b.record(folder, e, versionIDs[i])
		}
		return b.add(ctx, records)
	})
	if errors.Is(err, ranges.ErrByFolder) {
		return b.walk(ctx)
	}
	return err
}

func (b *builder) record(folder string, e backing.Entry, versionID string) Record {
	if !b.info.POSIX { // they are those of whoever mounts
		e.UID, e.GID = 0, 0
	}
	return Record{folder, e, versionID}
}

func (b *builder) add(ctx context.Context, records []Record) error {
	b.Listed.Add(int64(len(records)))
	later := slices.IndexFunc(records, func(r Record) bool { return r.IsFile() && r.Ctime.After(b.info.Taken) })
	if later >= 0 && !b.sawLater.Swap(true) {
		b.Warn(fmt.Sprintf("%q has changed since the listing began, so the snapshot may mix two states of the source; take it again, or on a versioned bucket give --at", records[later].Path()))
	}
	if err := b.sorter.add(ctx, records); err != nil {
		return writeError("a temporary file in "+b.sorter.dir, err)
	}
	return nil
}
