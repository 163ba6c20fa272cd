package setup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

const (
	// maxDownload holds a snapshot of some 40 million files.
	maxDownload = 2 * units.GiB
	// A download has this many pieces of this size in memory at once.
	downloadPieces, downloadPiece = 4, 4 * units.MiB
)

// download copies an object to a temporary file without a name. It asks the mount's store, with the mount's credentials.
func (c *Config) download(ctx context.Context, what, url string) (*os.File, error) {
	folder, name := path.Split(strings.TrimSpace(url))
	if strings.HasSuffix(folder, "://") || name == "" {
		return nil, fmt.Errorf("the %s names no object; write it as s3://bucket/key", what)
	}
	bucket, err := backing.Open(ctx, folder, c.Backing)
	if err != nil {
		return nil, fmt.Errorf("cannot fetch the %s: %w", what, err) // without the URL, which may hold keys
	}
	defer bucket.Close()
	file, err := copyObject(ctx, bucket, name)
	if err != nil {
		return nil, fmt.Errorf("cannot fetch the %s %s: %w", what, url, err)
	}
	return file, nil
}

func copyObject(ctx context.Context, bucket backing.Source, name string) (*os.File, error) {
	object, err := bucket.Stat(ctx, name)
	switch {
	case errors.Is(err, syscall.ENOENT), err == nil && object.Mode&syscall.S_IFMT != syscall.S_IFREG:
		return nil, errors.New("there is no such object")
	case err != nil:
		return nil, err
	case object.Size > maxDownload:
		return nil, fmt.Errorf("it has %s, and the limit is %s", units.FormatBytes(object.Size), units.FormatBytes(maxDownload))
	}
	file, err := os.CreateTemp("", "emberfs-")
	if err != nil {
		return nil, err
	}
	os.Remove(file.Name())

	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(downloadPieces)
	for offset := int64(0); offset < object.Size; offset += downloadPiece {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			piece := make([]byte, min(downloadPiece, object.Size-offset))
			wanted := backing.Range{Path: name, Version: object.Version, FileSize: object.Size, Offset: offset}
			if err := bucket.Read(ctx, wanted, [][]byte{piece}, func(int) {}); err != nil {
				return err
			}
			_, err := file.WriteAt(piece, offset)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}
