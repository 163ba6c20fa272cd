package cmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/snapshot"
)

// sourceFlags are those of mount that say where a source is, and how to ask it.
var sourceFlags = []string{"endpoint", "addressing", "region", "profile", "anonymous", "requester-pays", "timeout", "hedge", oldHedgeFlag}

func snapshotCommand() *cli.Command {
	flags := []cli.Flag{
		&cli.StringFlag{Name: "at", Usage: "take a versioned bucket as it was at `TIME`, such as 2025-02-01, '2025-02-01 14:30 UTC' or '3 days ago'"},
		&cli.BoolFlag{Name: "list", Usage: "show what a snapshot holds instead"},
		&cli.BoolFlag{Name: "diff", Usage: "show what differs between two snapshots instead"},
		&cli.BoolFlag{Name: "json", Usage: "with --list or --diff, print a JSON object on each line"},
	}
	return &cli.Command{
		Name:      "snapshot",
		Usage:     "write a source's names and versions to a file",
		ArgsUsage: "SOURCE FILE",
		UsageText: "emberfs snapshot [flags] SOURCE FILE\n  emberfs snapshot --list [--json] FILE\n  emberfs snapshot --diff [--json] OLD NEW",
		Description: `A snapshot holds no data. 'emberfs mount --snapshot FILE' shows exactly its
tree, and reads each file's bytes from the source while that has the version.
A bucket takes s3:ListBucket. Version IDs and --at take s3:ListBucketVersions
and s3:GetBucketVersioning, and reading by them takes s3:GetObjectVersion.
--at cannot show versions that have expired or were deleted for good, and AWS
dates an upload in parts by its start.

Examples:
  emberfs snapshot s3://bucket/train train.snap
  emberfs snapshot --at 2025-02-01 s3://bucket/train february.snap
  emberfs snapshot --diff february.snap train.snap`,
		Flags:  append(flags, mountFlagsNamed(sourceFlags...)...),
		Action: runSnapshot,
	}
}

func runSnapshot(c *cli.Context) error {
	switch list, diff := c.Bool("list"), c.Bool("diff"); {
	case list && diff, (list || diff) && c.IsSet("at"):
		return errors.New("give only one of --at, --list and --diff")
	case list:
		return listSnapshot(c)
	case diff:
		return diffSnapshots(c)
	case c.Bool("json"):
		return errors.New("--json goes with --list or --diff")
	case c.NArg() != 2:
		return wrongArguments(c, "a source and a file")
	case setup.IsURL(c.Args().Get(1)):
		return errors.New("the snapshot must be a local file; the order is 'emberfs snapshot SOURCE FILE'")
	}
	ctx, stop := signal.NotifyContext(c.Context, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	err := takeSnapshot(ctx, c)
	if err != nil && ctx.Err() != nil {
		return exitError{errors.New("interrupted; nothing is written"), statusInterrupted}
	}
	return err
}

func takeSnapshot(ctx context.Context, c *cli.Context) error {
	s, began := flagSettings(c, os.Getenv), time.Now()
	s.values[oldHedgeFlag] = cmp.Or(s.given()[oldHedgeFlag], s.values[oldHedgeFlag])
	config := &setup.Config{Source: c.Args().Get(0), Backing: readSourceOptions(s)}
	at := get(s, "at", func(text string) (time.Time, error) { return parseMoment(text, began) })
	if s.err != nil {
		return s.err
	}
	path, err := config.SettleSnapshotPath(ctx, c.Args().Get(1))
	if err != nil {
		return err
	}

	progress := &listingProgress{out: c.App.ErrWriter}
	held, showLog := logging.Hold(progress) // a source that is refused says so in one line
	log, flush := logging.New(held, slog.LevelWarn, false)
	defer flush()
	config.Backing.Log = log
	source, err := backing.Open(ctx, config.Source, config.Backing)
	if err != nil {
		return err
	}
	defer source.Close()
	if _, err := source.Check(ctx, ""); err != nil {
		return err
	}
	showLog()

	stop := progress.show()
	taken, err := snapshot.Take(ctx, source, path, snapshot.Options{At: at, Listed: &progress.listed, Warn: progress.warn})
	stop()
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(c.App.Writer, "%s, written to %s in %s\n", describeSnapshot(taken), printable(c.Args().Get(1)), elapsed(time.Since(began)))
	return err
}

func describeSnapshot(info snapshot.Info) string {
	moment := cmp.Or(info.At, info.Taken).Local().Format(momentLayout)
	return printable(fmt.Sprintf("snapshot %.12s of %s as of %s: %s (%s) and %s, %s version IDs", info.ID, info.Source, moment,
		counted(info.Files, "file"), units.FormatBytes(info.Bytes), counted(info.Folders, "folder"), choose(info.VersionIDs, "with", "without")))
}
