package cmd

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

func cachedCommand() *cli.Command {
	return &cli.Command{
		Name:      "cached",
		Usage:     "show how much of each path is in which tier",
		ArgsUsage: "PATH...",
		Description: `Sizes are those of the files, before compression. A block may be in both tiers.
Anyone may ask, and files that they may not read are not counted.

Example:
  emberfs cached ~/data/train ~/data/test`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "json", Usage: "print a JSON array with one object a path"},
			&cli.StringFlag{Name: "require", Usage: "exit with 3 unless each path is wholly in this `STATE`: cached, in either tier, or pinned. An error is still 1"},
			fromFileFlag(),
		},
		Action: runCached,
	}
}

// A pathUsage is one row of the answer. The JSON names are a public interface.
type pathUsage struct {
	Path        string `json:"path"`
	Files       int64  `json:"files"`
	Bytes       int64  `json:"bytes"`
	RAMBytes    int64  `json:"ram_bytes"`
	FlashBytes  int64  `json:"flash_bytes"`
	PinnedBytes int64  `json:"pinned_bytes"`  // of those on flash
	Whole       bool   `json:"wholly_cached"` // in the two tiers together
}

func usageOf(path string, u control.Usage) pathUsage {
	return pathUsage{path, u.Files, u.Bytes, u.RAMBytes, u.FlashBytes, u.PinnedBytes, u.WholeFiles == u.Files || max(u.RAMBytes, u.FlashBytes) == u.Bytes}
}

func runCached(c *cli.Context) error {
	required := ""
	if c.IsSet("require") {
		var err error
		if required, err = oneOf("cached", "pinned")(c.String("require")); err != nil {
			return fmt.Errorf("--require: %w", err)
		}
	}
	failed := &failures{out: c.App.ErrWriter}
	rows, err := askAbout(c, func(ctx context.Context, b *batch) ([]control.Result, error) { return b.reader.Cached(ctx, b.inner) }, failed)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		if err := printJSON(c.App.Writer, rows); err != nil {
			return err
		}
	} else if len(rows) > 0 {
		printUsage(c.App.Writer, rows)
	}
	short := slices.IndexFunc(rows, func(row pathUsage) bool {
		return required == "cached" && !row.Whole || required == "pinned" && row.PinnedBytes < row.Bytes
	})
	if failed.count == 0 && short >= 0 {
		return exitError{fmt.Errorf("%s is not wholly %s", rows[short].Path, required), statusNotAsRequired}
	}
	return failed.err()
}

// A question is asked about the paths of one batch.
type question func(context.Context, *batch) ([]control.Result, error)

func asOwner(ask func(*control.Client, context.Context, []string) ([]control.Result, error)) question {
	return func(ctx context.Context, b *batch) ([]control.Result, error) {
		client, err := b.owner(ctx)
		if err != nil {
			return nil, err
		}
		return ask(client, ctx, b.inner)
	}
}

// askAbout puts one question about each of a command's paths to its mount.
func askAbout(c *cli.Context, ask question, failed *failures) ([]pathUsage, error) {
	paths, err := pathsOf(c)
	if err != nil {
		return nil, err
	}
	// A pin is by the path that was named, and a link may be what a refresh is for.
	keepLinks := c.Command.Name == "unpin" || c.Command.Name == "refresh"
	batches, err := findBatches(c.Context, paths, keepLinks, failed)
	if err != nil {
		return nil, err
	}
	rows := []pathUsage{}
	for _, b := range batches {
		results, err := ask(c.Context, b)
		if err != nil {
			return nil, err
		}
		for i, r := range results {
			if r.Failure != "" {
				failed.addPath(b.typed[i], r.Failure)
			} else {
				rows = append(rows, usageOf(b.typed[i], r.Usage))
			}
		}
	}
	return rows, nil
}

func totalUsage(rows []pathUsage) pathUsage {
	total := pathUsage{Path: "total"}
	for _, row := range rows {
		total.Files += row.Files
		total.Bytes += row.Bytes
		total.RAMBytes += row.RAMBytes
		total.FlashBytes += row.FlashBytes
		total.PinnedBytes += row.PinnedBytes
	}
	return total
}

func printUsage(w io.Writer, rows []pathUsage) {
	total := totalUsage(rows)
	if len(rows) > 1 {
		rows = append(rows, total)
	}
	line := func(files, size, ram, flash, pinned, path string) {
		pinned = choose(total.PinnedBytes > 0, fmt.Sprintf("%14s  ", pinned), "")
		fmt.Fprintf(w, "%9s  %9s  %14s  %14s  %s%s\n", files, size, ram, flash, pinned, path)
	}
	line("FILES", "SIZE", "IN RAM", "ON FLASH", "PINNED", "PATH")
	for _, row := range rows {
		share := func(part int64) string {
			return fmt.Sprintf("%s %4s", units.FormatBytes(part), percent(part, row.Bytes))
		}
		line(count(row.Files), units.FormatBytes(row.Bytes), share(row.RAMBytes), share(row.FlashBytes), share(row.PinnedBytes), printable(row.Path))
	}
}
