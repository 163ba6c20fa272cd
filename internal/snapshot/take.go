package snapshot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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

// A taking is one call of Take.
type taking struct {
	Options
	source backing.Source
	sorter *sorter
	info   Info
}

// Take writes a snapshot of a source that has passed its Check. The file appears
// whole or not at all. Its folder needs room for twice its size meanwhile.
func Take(ctx context.Context, source backing.Source, path string, o Options) (Info, error) {
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, ".emberfs-snapshot-") // first, so that a bad path does not cost a listing
	if err != nil {
		return Info{}, writeError(path, err)
	}
	defer file.Close()
	defer os.Remove(file.Name())

	traits := source.Traits()
	t := &taking{Options: o, source: source, sorter: &sorter{dir: dir, runBytes: o.runBytes}}
	if o.runBytes == 0 {
		t.sorter.runBytes = runBytes
	}
	defer t.sorter.close()
	t.info = Info{Source: traits.ID, POSIX: traits.POSIX, Taken: time.Now(), At: o.At}
	root, err := source.Stat(ctx, "")
	if err == nil {
		err = t.list(ctx)
	}
	if err != nil {
		return Info{}, err
	}

	err = t.sorter.finish(ctx, newWriter(file, t.info, t.record("", root, "")))
	if err == nil {
		err = publish(file, path, traits.POSIX)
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

// publish gives a finished file its name. One of a directory stays private, since it may name what others cannot list.
func publish(file *os.File, path string, private bool) error {
	if !private {
		_ = file.Chmod(0o644) // some file systems have no modes
	}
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

func (t *taking) list(ctx context.Context) error {
	bucket, ok := t.source.(ranges.Scanner[backing.Entry])
	if !ok && !t.At.IsZero() {
		return errors.New("a directory keeps no earlier versions, so it has no past to show; leave out --at")
	}
	if !ok {
		return t.walk(ctx)
	}
	var err error
	t.info.VersionIDs, err = bucket.Scan(ctx, t.At, t.Warn, func(entries []backing.Entry, versionIDs []string) error {
		records := make([]Record, len(entries))
		for i, e := range entries {
			var folder string
			folder, e.Name = split(e.Name)
			records[i] = t.record(folder, e, versionIDs[i])
		}
		return t.add(ctx, records)
	})
	if errors.Is(err, ranges.ErrByFolder) {
		return t.walk(ctx)
	}
	return err
}

func (t *taking) record(folder string, e backing.Entry, versionID string) Record {
	if !t.info.POSIX { // they are those of whoever mounts
		e.UID, e.GID = 0, 0
	}
	return Record{folder, e, versionID}
}

func (t *taking) add(ctx context.Context, records []Record) error {
	t.Listed.Add(int64(len(records)))
	if err := t.sorter.add(ctx, records); err != nil {
		return writeError("a temporary file in "+t.sorter.dir, err)
	}
	return nil
}
