package snapshot

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/backing"
)

const (
	// parallelFolders are listed at once. The source bounds its own requests.
	parallelFolders = 32
	// settleTime is a little more than a directory's file stays racily clean.
	settleTime = 2100 * time.Millisecond
)

// walk lists the source folder by folder.
func (b *builder) walk(ctx context.Context) error {
	folders, ctx := errgroup.WithContext(ctx)
	folders.SetLimit(parallelFolders)
	folders.Go(func() error { return b.walkFolder(ctx, folders, "") })
	return folders.Wait()
}

// walkFolder goes into a subfolder itself when no other goroutine is free. So what
// waits is a page for each level of each goroutine, however wide the tree is.
func (b *builder) walkFolder(ctx context.Context, folders *errgroup.Group, folder string) error {
	for cursor := ""; ; {
		page, err := b.source.List(ctx, folder, cursor)
		switch {
		case folder != "" && (errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.EACCES)):
			b.Warn(fmt.Sprintf("%q cannot be listed, so it cannot be in the snapshot's mount either (%v)", folder, err))
			return b.add(ctx, []Record{{Folder: folder}})
		case err != nil:
			return fmt.Errorf("cannot list %q: %w", "/"+folder, err)
		}
		var records []Record
		var subfolders []string
		for _, e := range page.Entries {
			r := b.record(folder, e, "")
			if err := b.confirm(ctx, &r); errors.Is(err, syscall.ENOENT) {
				continue
			} else if err != nil {
				return fmt.Errorf("cannot describe %q: %w", r.Path(), err)
			}
			if r.IsFolder() {
				subfolders = append(subfolders, r.Path())
			}
			records = append(records, r)
		}
		if err := b.add(ctx, records); err != nil {
			return err
		}
		for _, subfolder := range subfolders {
			visit := func() error { return b.walkFolder(ctx, folders, subfolder) }
			if folders.TryGo(visit) {
				continue
			}
			if err := visit(); err != nil {
				return err
			}
		}
		if page.Next == "" {
			return nil
		}
		cursor = page.Next
	}
}

// confirm asks again about an entry that a live mount would not keep for long, since a
// snapshot keeps it for good. One kind has only just changed, and its version is not yet the one
// that it will be cached under. The other could not be described, and is listed without any mode.
func (b *builder) confirm(ctx context.Context, r *Record) error {
	isRacy := func() bool { return backing.Settled(r.Version) != r.Version }
	if isRacy() {
		select {
		case <-time.After(min(time.Until(r.Ctime.Add(settleTime)), settleTime)):
		case <-ctx.Done():
			return ctx.Err()
		}
	} else if r.Mode&^syscall.S_IFMT != 0 {
		return nil
	}
	e, err := b.source.Stat(ctx, r.Path())
	if errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EPERM) {
		b.Warn(fmt.Sprintf("%q may not be described, so it cannot be read in the snapshot's mount", r.Path()))
		return nil
	}
	if err != nil {
		return err
	}
	r.Entry = e
	if isRacy() {
		b.Warn(fmt.Sprintf("%q is still changing, so it may not be readable in the snapshot's mount", r.Path()))
	}
	return nil
}
