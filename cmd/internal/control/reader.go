package control

// Those who cannot use the socket can still ask for stats, cached and warm through the
// mount itself (package ioctl). The command then walks the tree on its own, as the
// user who runs it, so it reaches exactly what that user may read.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/internal/ioctl"
	"github.com/emberfs/emberfs/internal/stats"
)

// parallelSteps keeps a cloud store's link full with small files.
const parallelSteps = 64

// A Reader does what anyone may who can read a mount. Paths are relative to its root. Client implements it.
type Reader interface {
	Stats(ctx context.Context) (stats.Snapshot, error)
	Cached(ctx context.Context, paths []string) ([]Result, error)
	Warm(ctx context.Context, paths []string, progress func(Progress)) error
}

// FindReader returns a Client if it can, and otherwise goes through the mount, at a path in it.
func FindReader(ctx context.Context, m mounts.Mount, path string) (Reader, error) {
	if CheckOwner(m) == nil {
		if c, _ := findNow(m); c != nil {
			return c, nil
		}
	}
	for ; !isAlias(m.Device) && ctx.Err() == nil; path = filepath.Dir(path) { // up to something that may be read
		reader := throughMount{m, path}
		_, err := reader.Stats(ctx)
		if err == nil {
			return reader, nil
		}
		if CheckOwner(m) != nil && !isOutOfReach(err) && !errors.Is(err, syscall.ENOTTY) {
			return nil, fmt.Errorf("the mount at %s does not answer: %s", m.Point, describe(path, path, err))
		}
		if path == m.Point || path == "/" {
			break
		}
	}
	return Find(ctx, m) // which says why not, or finds a socket that has only just been made
}

type throughMount struct {
	mount mounts.Mount
	path  string // that may be read
}

func (t throughMount) Stats(ctx context.Context) (stats.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	return mounts.Await(ctx, func() (stats.Snapshot, error) {
		if info, err := os.Lstat(t.path); err == nil && !info.IsDir() && !info.Mode().IsRegular() {
			return stats.Snapshot{}, syscall.ENOTTY // without opening a device
		}
		file, err := ioctl.Open(t.path)
		if err != nil {
			return stats.Snapshot{}, err
		}
		defer file.Close()
		return ioctl.Stats(file)
	})
}

func (t throughMount) flush() error {
	file, err := ioctl.Open(t.path)
	if err != nil {
		return err
	}
	defer file.Close()
	return ioctl.Flush(file)
}

func (t throughMount) Cached(ctx context.Context, paths []string) ([]Result, error) {
	return mounts.Await(ctx, func() ([]Result, error) {
		results := make([]Result, len(paths))
		for i, path := range paths {
			r := &results[i]
			t.newWalk(func(path string, file *os.File, _ int64, err error) bool {
				var u ioctl.Usage
				if err == nil {
					u, err = ioctl.Cached(file)
					file.Close()
					r.Usage = r.Add(Usage{1, u.Bytes, u.RAMBytes, u.FlashBytes, u.PinnedBytes, u.Whole})
				}
				if err != nil && !errors.Is(err, errLeftOut) {
					r.Failure = describe(t.mount.Outer(paths[i]), path, err)
				}
				return r.Failure == "" && ctx.Err() == nil
			}).from(t.mount.Outer(path))
		}
		return results, nil
	})
}

func describe(top, path string, err error) string {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if path == top {
		return err.Error()
	}
	return fmt.Sprintf("%q: %v", path, err)
}

func (t throughMount) Warm(ctx context.Context, paths []string, progress func(Progress)) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var mu sync.Mutex // guards these two, and orders the calls of progress
	var total Progress
	failures := 0
	add := func(path string, p Progress, err error) {
		mu.Lock()
		defer mu.Unlock()
		total = Progress{Files: total.Files + p.Files, Bytes: total.Bytes + p.Bytes, FetchedBytes: total.FetchedBytes + p.FetchedBytes}
		if errors.Is(err, errLeftOut) {
			total.Path, total.Warning = t.mount.Inner(path), err.Error()
		} else if err != nil {
			total.Path, total.Failure, failures = t.mount.Inner(path), describe(path, path, err), failures+1
		}
		if ctx.Err() == nil {
			progress(total)
		}
	}
	var files, steps errgroup.Group
	files.SetLimit(parallelSteps)
	steps.SetLimit(parallelSteps)
	walk := t.newWalk(func(path string, file *os.File, size int64, err error) bool {
		if err != nil {
			add(path, Progress{}, err)
			return ctx.Err() == nil
		}
		files.Go(func() error {
			defer file.Close()
			err := warmFile(ctx, &steps, file, size, func(p Progress) { add(path, p, nil) })
			if errors.Is(err, syscall.ENOSPC) {
				stop(err)
			} else if err != nil {
				add(path, Progress{}, err)
			} else {
				add(path, Progress{Files: 1}, nil)
			}
			return nil
		})
		return ctx.Err() == nil
	})
	_, err := mounts.Await(ctx, func() (struct{}, error) {
		for _, path := range paths {
			walk.from(t.mount.Outer(path))
		}
		_ = files.Wait() // they return nil
		return struct{}{}, t.flush()
	})
	if errors.Is(cmp.Or(context.Cause(ctx), err), syscall.ENOSPC) {
		err = Failure("the cache's disk is full or failing, so the rest was not fetched")
	}
	mu.Lock()
	defer mu.Unlock()
	if err == nil && failures > 0 {
		return Failure(fmt.Sprintf("%d of the paths could not be warmed", failures))
	}
	return err
}

// warmFile returns once its steps have ended, which run in a group that all files share.
func warmFile(ctx context.Context, steps *errgroup.Group, file *os.File, size int64, done func(Progress)) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var own sync.WaitGroup
	for offset := int64(0); offset < size && ctx.Err() == nil; offset += ioctl.StepBytes {
		own.Add(1)
		steps.Go(func() error {
			defer own.Done()
			if fetched, err := ioctl.Warm(file, offset); err != nil {
				fail(err)
			} else {
				done(Progress{Bytes: min(ioctl.StepBytes, size-offset), FetchedBytes: fetched})
			}
			return nil
		})
	}
	own.Wait()
	return context.Cause(ctx)
}
