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
func (t *taking) walk(ctx context.Context) error {
	folders, ctx := errgroup.WithContext(ctx)
	folders.SetLimit(parallelFolders)
	folders.Go(func() error { return t.walkFolder(ctx, folders, "") })
	return folders.Wait()
}

// walkFolder goes into a subfolder itself when no other goroutine is free. So what
// waits is a page for each level of each goroutine, however wide the tree is.
func (t *taking) walkFolder(ctx context.Context, folders *errgroup.Group, folder string) error {
	for cursor := ""; ; {
		page, err := t.source.List(ctx, folder, cursor)
		switch {
		case folder != "" && errors.Is(err, syscall.ENOENT): // it has just been removed
			return nil
		case folder != "" && errors.Is(err, syscall.EACCES) && cursor == "":
			t.Warn(fmt.Sprintf("%q may not be listed, and is closed in the snapshot too", folder))
			return t.add(ctx, []Record{{Folder: folder}})
		case err != nil:
			return fmt.Errorf("cannot list %q: %w", "/"+folder, err)
		}
		var records []Record
		var subfolders []string
		for _, e := range page.Entries {
			r := t.record(folder, e, "")
			if r.IsFolder() {
				subfolders = append(subfolders, r.Path())
			} else if err := t.settle(ctx, &r); errors.Is(err, syscall.ENOENT) {
				continue
			} else if err != nil {
				return err
			}
			records = append(records, r)
		}
		if err := t.add(ctx, records); err != nil {
			return err
		}
		for _, subfolder := range subfolders {
			visit := func() error { return t.walkFolder(ctx, folders, subfolder) }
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

// settle waits for a file that has only just changed, until its version is one that a live mount would cache it under.
func (t *taking) settle(ctx context.Context, r *Record) error {
	if backing.Settled(r.Version) == r.Version {
		return nil
	}
	select {
	case <-time.After(min(time.Until(r.Ctime.Add(settleTime)), settleTime)):
	case <-ctx.Done():
		return ctx.Err()
	}
	e, err := t.source.Stat(ctx, r.Path())
	if err != nil {
		return fmt.Errorf("cannot describe %q: %w", r.Path(), err)
	}
	if now := (Record{Folder: r.Folder, Entry: e}); !now.IsFolder() {
		*r = now
	}
	if backing.Settled(r.Version) != r.Version {
		t.Warn(fmt.Sprintf("%q is still changing, so it may not be readable in the snapshot", r.Path()))
	}
	return nil
}
