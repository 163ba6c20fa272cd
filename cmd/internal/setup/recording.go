package setup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/recording"
)

// OpenRecord opens the file of --record. With resume, what is in it stays.
func (c *Config) OpenRecord(ctx context.Context, l Layout, resume bool) (*OutputFile, error) {
	_, err := patiently(ctx, c.Backing.Timeout, "the recording "+c.RecordFile, func() (struct{}, error) {
		there, err := os.Stat(c.RecordFile)
		if replayed, _ := os.Stat(c.ReplayFile); os.SameFile(there, replayed) {
			return struct{}{}, errors.New("--record would overwrite the file of --replay; give it another")
		}
		if resume || err != nil || !there.Mode().IsRegular() {
			return struct{}{}, nil
		}
		return struct{}{}, checkReplaceable(c.RecordFile, "recording", func(f *os.File) bool { return recording.IsRecording(f) })
	})
	if err != nil {
		return nil, err
	}
	return c.openEmptied(ctx, l, "recording", c.RecordFile, "--record", resume)
}

// OpenReplay opens the file of --replay, which the caller closes.
func (c *Config) OpenReplay(ctx context.Context, l Layout) (*os.File, *recording.Reader, error) {
	if IsURL(c.ReplayFile) {
		file, err := c.download(ctx, "recording", c.ReplayFile)
		if err != nil {
			return nil, nil, err
		}
		return readRecording(file, c.ReplayFile)
	}
	path, err := c.Resolve(ctx, c.ReplayFile)
	switch {
	case err != nil:
		return nil, nil, err
	case c.Guest && descriptorPath.MatchString(filepath.Clean(c.ReplayFile)):
		return nil, nil, fmt.Errorf("a mount that shares another's cache cannot read from %s; give --replay a file", c.ReplayFile)
	case l.IsInMount(path):
		return nil, nil, fmt.Errorf("the recording %s is inside the mount point %s, so the mount would hide it; copy it elsewhere", path, l.mountPoint)
	}
	type opened struct {
		file   *os.File
		reader *recording.Reader
	}
	o, err := patiently(ctx, c.Backing.Timeout, "the recording "+path, func() (o opened, err error) {
		o.file, err = os.OpenFile(c.ReplayFile, os.O_RDONLY|unix.O_NONBLOCK, 0) // or a FIFO would hang it
		if err != nil {
			return o, fmt.Errorf("cannot open the recording %s: %w", c.ReplayFile, Cause(err))
		}
		o.file, o.reader, err = readRecording(o.file, c.ReplayFile)
		return o, err
	})
	return o.file, o.reader, err
}

// readRecording closes the file if it fails.
func readRecording(file *os.File, name string) (*os.File, *recording.Reader, error) {
	reader, err := recording.NewReader(file, name)
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, reader, nil
}
