package setup

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/internal/snapshot"
)

// OpenSnapshot opens a snapshot, and checks all of it. The caller closes the file.
func OpenSnapshot(path string) (*os.File, *snapshot.Reader, error) {
	path, err := ExpandHome(path)
	if err != nil {
		return nil, nil, err
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0) // or a FIFO would hang it
	if err != nil {
		return nil, nil, fmt.Errorf("cannot open the snapshot %s: %w", path, Cause(err))
	}
	return verifySnapshot(file, path)
}

// verifySnapshot closes the file if it fails.
func verifySnapshot(file *os.File, name string) (*os.File, *snapshot.Reader, error) {
	reader, err := snapshot.Open(file, name)
	if err == nil {
		err = reader.Verify()
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, reader, nil
}

// ReadSnapshot returns the snapshot of --snapshot. held is its file if an earlier process has
// opened and checked that, and so stays the one that is mounted whatever becomes of its path.
func (c *Config) ReadSnapshot(ctx context.Context, held *os.File) (*os.File, *snapshot.Reader, error) {
	if held == nil && IsURL(c.SnapshotFile) {
		file, err := c.download(ctx, "snapshot", c.SnapshotFile)
		if err != nil {
			return nil, nil, err
		}
		return verifySnapshot(file, c.SnapshotFile)
	}
	type opened struct {
		file   *os.File
		reader *snapshot.Reader
	}
	var o opened
	var err error
	if held == nil { // checking a large file may take any time, so only a signal ends the wait
		o, err = mounts.Await(ctx, func() (o opened, err error) {
			o.file, o.reader, err = OpenSnapshot(c.SnapshotFile)
			return o, err
		})
	} else {
		o, err = patiently(ctx, c.Backing.Timeout, "the snapshot "+c.SnapshotFile, func() (opened, error) {
			reader, err := snapshot.Open(held, c.SnapshotFile)
			return opened{held, reader}, err
		})
	}
	return o.file, o.reader, err
}

// SettleSnapshotPath resolves the source, and returns where a snapshot of it may be written.
func (c *Config) SettleSnapshotPath(ctx context.Context, typed string) (path string, err error) {
	path, err = c.Resolve(ctx, typed)
	if err != nil {
		return "", err
	}
	if !IsURL(c.Source) {
		c.Source, err = c.resolveSource(ctx)
		if err != nil {
			return "", err
		}
		if table, _ := mounts.Read(); table.Contains(c.Source, path) { // without a table it goes by the paths alone
			return "", fmt.Errorf("%s is inside the source %s, which emberfs never writes to; give a file outside it", typed, c.Source)
		}
	}
	return path, checkReplaceable(path, "snapshot", func(f *os.File) bool { return snapshot.IsSnapshot(f) })
}
