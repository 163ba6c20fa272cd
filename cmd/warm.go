package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

func warmCommand() *cli.Command {
	return &cli.Command{
		Name:      "warm",
		Usage:     "fetch files and folders into the flash tier",
		ArgsUsage: "PATH...",
		Description: `What is cached already is skipped, so an interrupted run can be repeated.
Symbolic links are followed as long as they stay within the mount.
Anyone may warm what they can read; the rest of a folder is left out. For those
who may run 'emberfs refresh' it does that first, unless the TTL is forever.

Examples:
  emberfs warm ~/data/train
  find ~/data -name '*.parquet' | emberfs warm --from-file -`,
		Flags:  []cli.Flag{fromFileFlag()},
		Action: func(c *cli.Context) error { return fetchPaths(c, &warmer{}) },
	}
}

// fetchPaths is the work of warm and of pin.
func fetchPaths(c *cli.Context, w *warmer) error {
	paths, err := pathsOf(c)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(c.Context, os.Interrupt, syscall.SIGTERM)
	defer stop()
	started := time.Now()
	w.failed, w.stderr = &failures{out: c.App.ErrWriter}, c.App.ErrWriter
	err = w.warm(ctx, paths)
	if more := w.warned - maxFailuresShown; more > 0 {
		complain(w.stderr, fmt.Errorf("warning: %s left out", counted(int64(more), "more path")))
	}
	switch {
	case ctx.Err() != nil:
		return exitError{fmt.Errorf("interrupted after fetching %s; run the command again to go on", units.FormatBytes(w.done.FetchedBytes)), statusInterrupted}
	case err != nil:
		return err
	case w.done.Files > 0 || w.failed.count == 0:
		fmt.Fprintf(c.App.Writer, "%s %s (%s) in %s; fetched %s\n", choose(w.pin, "pinned", "warmed"), counted(w.done.Files, "file"),
			units.FormatBytes(w.done.Bytes), elapsed(time.Since(started)), units.FormatBytes(w.done.FetchedBytes))
	}
	return w.failed.err()
}

type warmer struct {
	pin    bool
	failed *failures
	stderr io.Writer
	done   control.Progress // summed over the mounts
	warned int
}

func (w *warmer) warm(ctx context.Context, paths []string) error {
	if !w.pin { // a pin does so itself
		w.refresh(ctx, paths)
	}
	batches, err := findBatches(ctx, paths, w.pin, w.failed)
	if err != nil {
		return err
	}
	var total int64
	for _, b := range batches {
		size, err := w.measure(ctx, b)
		if err != nil {
			return err
		}
		total += size
	}
	bar := w.newBar(total, choose(w.pin, "pinning", "warming"))
	defer clearBar(bar)
	for _, b := range batches {
		if err := w.fetch(ctx, b, bar); err != nil {
			return err
		}
	}
	return nil
}

// refresh comes before links are resolved, since they may have changed too. It leaves failures to the warm.
func (w *warmer) refresh(ctx context.Context, paths []string) {
	spinner := w.newBar(-1, "listing")
	defer clearBar(spinner)
	batches, _ := findBatches(ctx, paths, true, &failures{out: io.Discard})
	for _, b := range batches {
		if client, isOwner := b.reader.(*control.Client); isOwner {
			client.RefreshForWarm(ctx, outermost(b.inner))
		}
	}
}

// measure returns the size of a batch, and warns if a warm will not fit. For a
// warm it drops the paths that another one of the batch contains.
func (w *warmer) measure(ctx context.Context, b *batch) (int64, error) {
	if w.pin {
		client, err := b.owner(ctx)
		if err != nil {
			return 0, err
		}
		b.reader = client
	}
	figures, err := b.reader.Stats(ctx)
	if err != nil {
		return 0, err
	}
	capacity := figures.Flash.CapacityBytes
	if capacity == 0 {
		return 0, fmt.Errorf("the mount at %s has no flash tier to %s; mount it with a --flash-size above 0", b.mount.Point, choose(w.pin, "pin in", "warm"))
	}
	if w.pin && !isTerminal(w.stderr) {
		return 0, nil // only the bar needs the size, and a pin lists everything afresh
	}
	tops := outermost(b.inner)
	if !w.pin {
		b.inner, b.typed = tops, nil
	}
	spinner := w.newBar(-1, "listing")
	results, err := b.reader.Cached(ctx, tops)
	clearBar(spinner)
	var size int64
	for _, r := range results {
		size += r.Bytes // a path that failed will fail again, and be reported then
	}
	if size > capacity && !w.pin { // the mount judges a pin
		complain(w.stderr, fmt.Errorf("warning: %s will not fit in the %s of flash unless it compresses well; warm less, or mount with a larger --flash-size",
			units.FormatBytes(size), units.FormatBytes(capacity)))
	}
	return size, err
}

// outermost returns paths without those that are repeated or lie in another of them.
func outermost(paths []string) []string {
	given, taken := map[string]bool{}, map[string]bool{}
	for _, path := range paths {
		given[path] = true
	}
	if given[""] {
		return []string{""}
	}
	var kept []string
	for _, path := range paths {
		covered := taken[path]
		for dir := filepath.Dir(path); dir != "." && !covered; dir = filepath.Dir(dir) {
			covered = given[dir]
		}
		if !covered {
			kept, taken[path] = append(kept, path), true
		}
	}
	return kept
}

func (w *warmer) fetch(ctx context.Context, b *batch, bar *progressbar.ProgressBar) error {
	before, failedBefore := w.done, w.failed.count
	fetch := b.reader.Warm
	if client, isOwner := b.reader.(*control.Client); isOwner && w.pin {
		fetch = client.Pin
	}
	err := fetch(ctx, b.inner, func(p control.Progress) {
		w.done = control.Progress{Files: before.Files + p.Files, Bytes: before.Bytes + p.Bytes, FetchedBytes: before.FetchedBytes + p.FetchedBytes}
		if p.Failure != "" {
			_ = bar.Clear() // a bar that cannot be drawn is no failure
			w.failed.addPath(b.mount.Outer(p.Path), p.Failure)
		} else if p.Warning != "" {
			_ = bar.Clear()
			w.warn(b.mount.Outer(p.Path), p.Warning)
		}
		_ = bar.Set64(min(w.done.Bytes, bar.GetMax64())) // files may have grown
	})
	if _, fromMount := errors.AsType[control.Failure](err); fromMount && w.failed.count > failedBefore {
		return nil // it only sums up the failures above
	}
	return err
}

func (w *warmer) warn(path, warning string) {
	w.warned++
	if w.warned <= maxFailuresShown {
		complain(w.stderr, fmt.Errorf("warning: %s: %s", path, warning))
	}
}

// newBar returns a bar that draws only on a terminal. With a total of -1 it is a spinner.
func (w *warmer) newBar(total int64, label string) *progressbar.ProgressBar {
	if total == 0 || !isTerminal(w.stderr) {
		return progressbar.NewOptions64(1, progressbar.OptionSetWriter(io.Discard), progressbar.OptionSetVisibility(false))
	}
	options := []progressbar.Option{
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionSetWriter(w.stderr), progressbar.OptionSetDescription(label),
		progressbar.OptionThrottle(100 * time.Millisecond), progressbar.OptionClearOnFinish(),
	}
	if total > 0 {
		options = append(options, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true),
			progressbar.OptionShowCount(), progressbar.OptionSetWidth(20))
	}
	return progressbar.NewOptions64(total, options...)
}

func clearBar(bar *progressbar.ProgressBar) {
	_ = bar.Finish() // a bar that cannot be drawn is no failure
	_ = bar.Clear()
}
