package service

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/meta"
)

// settleTime is how long a directory's file stays racily clean.
const settleTime = 2 * time.Second

var errNotStored = errors.New("the cache's disk is full or failing, so the rest was not fetched; the mount's log says more")

// Progress holds the running totals of a Warm. Path is set with Err when a file has
// failed, and with Warning when there is something to say of it that is no failure.
type Progress struct {
	Files, Bytes, FetchedBytes int64
	Path, Warning              string
	Err                        error
}

// A warmStep puts the WarmStep bytes from an offset on flash, and returns how many it had to fetch.
type warmStep func(ctx context.Context, file *blockcache.File, offset int64) (int64, error)

// A warming is one call of Warm, or one catch-up of pins. It stops when flash cannot store what it fetches.
type warming struct {
	*Service
	ctx   context.Context
	stop  context.CancelCauseFunc
	steps errgroup.Group
	// shouldReport, if set, is told of each failure, and decides whether it is reported.
	shouldReport func(path string, err error) bool

	settledAt func() time.Time // settleTime after the first racily clean file was met

	// If window is above 0 the warming makes a slow start: after so many steps it waits
	// until flash has stored them, and doubles the window. A full disk then costs one step.
	window, started int
	stored          int64 // the bytes fetched by the last such wait

	mu       sync.Mutex // guards the rest
	report   func(Progress)
	total    Progress
	failures int
}

// Warm puts the files under the paths on flash. It goes on past a file that
// fails, and returns an error if any did. Calls of progress do not overlap.
func (s *Service) Warm(ctx context.Context, paths []string, progress func(Progress)) error {
	if s.flash == nil {
		return errors.New("this mount has no flash tier to warm: mount it with a --flash-size above 0")
	}
	w := s.newWarming(ctx, progress)
	defer w.stop(nil)
	walker := s.newWalker(s.tree.Current(), func(path string, e meta.Entry, err error) error {
		if _, regular := e.FileSize(); err != nil {
			w.fail(path, err)
		} else if regular {
			w.warmFile(path, w.settled(path, e), func(ctx context.Context, file *blockcache.File, offset int64) (int64, error) {
				return file.Warm(ctx, offset)
			})
		}
		return nil
	})
	for _, path := range paths {
		_ = walker.walk(w.ctx, path) // the visitor reports each failure, and finish what stopped it
	}
	return w.finish("warmed")
}

// WarmRange warms each of a file's steps that starts in [offset, offset+length). Flush makes them durable.
func (s *Service) WarmRange(ctx context.Context, path string, e meta.Entry, offset, length int64) (fetched int64, err error) {
	if s.flash == nil {
		return 0, syscall.ENOSPC
	}
	w := s.newWarming(ctx, nil)
	defer w.stop(nil)
	if latest, known := s.tree.Peek(path); known && isRacy(e) && !latest.IsFolder() && !latest.IsLink() {
		e = latest // which an earlier range may have waited for
	}
	file := s.cache.Open(path, new(w.settled(path, e).Unpack()))
	step := file.WarmStep()
	for at := (offset + step - 1) / step * step; at < offset+length && err == nil; at += step {
		var n int64
		n, err = file.Warm(ctx, at)
		fetched += n
	}
	if errors.Is(err, backing.ErrChanged) {
		s.tree.Forget(path) // so that the next try finds the new version
	} else if errors.Is(err, disk.ErrNotKept) {
		err = fmt.Errorf("%w: %w", syscall.ENOSPC, err)
	}
	return fetched, err
}

// Flush returns once what has been warmed is durable.
func (s *Service) Flush() error {
	s.tree.Save()
	if s.flash != nil && s.flash.Flush() != nil { // the tier has logged why
		return syscall.ENOSPC
	}
	return nil
}

func isRacy(e meta.Entry) bool {
	version := e.Unpack().Version
	return backing.Settled(version) != version
}

func (s *Service) newWarming(ctx context.Context, progress func(Progress)) *warming {
	w := &warming{Service: s, report: progress}
	w.settledAt = sync.OnceValue(func() time.Time { return time.Now().Add(settleTime) })
	w.ctx, w.stop = context.WithCancelCause(ctx)
	w.steps.SetLimit(s.budget.SourceRequests / 2) // for small files; for large ones the in-flight buffers are the limit
	return w
}

func (w *warming) wait() { _ = w.steps.Wait() } // the steps return nil

// flush waits until what has been started is durable, and reports whether it is.
func (w *warming) flush() bool {
	w.wait()
	w.tree.Save()
	err := w.flash.Flush()
	if err != nil {
		w.stop(fmt.Errorf("%w (%w)", errNotStored, err))
	}
	return err == nil
}

func (w *warming) finish(done string) error {
	w.flush()
	if err := context.Cause(w.ctx); err != nil || w.failures == 0 {
		return err
	}
	return fmt.Errorf("%d of the paths could not be %s", w.failures, done)
}

// settled returns the version of a file that is worth fetching. A racily clean one
// has another version at each look, so the warming waits, once, and looks again.
func (w *warming) settled(path string, e meta.Entry) meta.Entry {
	if !isRacy(e) {
		return e
	}
	select {
	case <-time.After(time.Until(w.settledAt())):
	case <-w.ctx.Done():
		return e
	}
	if !w.tree.AskedSince(path, w.settledAt()) {
		w.tree.Forget(path)
	}
	now, err := w.tree.Current().Lookup(w.ctx, path)
	if _, regular := now.FileSize(); err != nil || !regular {
		return e // whose fetch says what is wrong
	}
	return now
}

func (w *warming) warmFile(path string, e meta.Entry, step warmStep) {
	file := w.cache.Open(path, new(e.Unpack()))
	size, _ := e.FileSize()
	var done atomic.Int64
	var failed atomic.Bool
	for offset := int64(0); offset < max(size, 1) && !failed.Load() && w.ctx.Err() == nil; offset += file.WarmStep() {
		w.steps.Go(func() error {
			fetched, err := step(w.ctx, file, offset)
			p := Progress{FetchedBytes: fetched}
			if err == nil {
				p.Bytes = min(file.WarmStep(), size-offset)
				if done.Add(p.Bytes) == size {
					p.Files = 1
				}
			} else if !failed.Swap(true) {
				if errors.Is(err, backing.ErrChanged) {
					w.tree.Forget(path) // so that the next try finds the new version
				}
				w.fail(path, err)
			}
			w.add(p)
			return nil
		})
		w.keepToWindow()
	}
}

// keepToWindow is called after each step that is started.
func (w *warming) keepToWindow() {
	w.started++
	if w.started != w.window {
		return
	}
	w.wait()
	w.started = 0
	if w.total.FetchedBytes > w.stored && w.flush() {
		w.window, w.stored = 2*w.window, w.total.FetchedBytes
	}
}

// fail reports a path that could not be warmed, or a link that is left out.
func (w *warming) fail(path string, err error) {
	switch {
	case w.shouldReport != nil && !w.shouldReport(path, err):
	case errors.Is(err, errLeftOut):
		w.add(Progress{Path: path, Warning: err.Error()})
	case errors.Is(err, disk.ErrNotKept) && !w.flash.Stats().Healthy:
		w.add(Progress{Path: path, Err: errNotStored})
		w.stop(errNotStored)
	default:
		w.add(Progress{Path: path, Err: err})
	}
}

// add counts a step's figures, and passes the totals on.
func (w *warming) add(p Progress) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() != nil {
		return
	}
	if p.Err != nil {
		w.failures++
	}
	p.Files, p.Bytes, p.FetchedBytes = w.total.Files+p.Files, w.total.Bytes+p.Bytes, w.total.FetchedBytes+p.FetchedBytes
	w.total = p
	w.report(p)
}
