package cmd

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// fixedFlags say what is mounted, how the kernel shows it and how its blocks are named, so a restart cannot change them.
var fixedFlags = []string{
	"daemon", "supervise", "endpoint", "addressing", "region", "profile", "anonymous", "requester-pays",
	"allow-other", "uid", "gid", "file-mode", "dir-mode", "o", "block-size", "shared-name", "snapshot",
}

func restartCommand() *cli.Command {
	flags := []cli.Flag{&cli.StringFlag{Name: "binary", DefaultText: "the path that the mount was started by", Usage: "hand over to the emberfs at `PATH`"}}
	for _, flag := range mountFlags() {
		hidden := slices.Contains(fixedFlags, flag.Names()[0]) // and known, to be refused in so many words
		switch f := flag.(type) {
		case *cli.StringFlag:
			f.Hidden, f.Value, f.DefaultText = f.Hidden || hidden, "", ""
		case *cli.BoolFlag:
			f.Hidden = hidden
		}
		flags = append(flags, flag)
	}
	return &cli.Command{
		Name:      "restart",
		Usage:     "take up a new binary or new settings, while programs go on",
		ArgsUsage: "MOUNTPOINT",
		Description: `Programs that use the mount see a short pause, and its process ID stays. What is
not given, as a flag or a variable, stays as it is; off takes away a --trace,
--record, --replay, --metrics-address or --shared-cache. If the binary, the
flags or the credentials are no good, the mount goes on as before.

Examples:
  emberfs restart ~/data
  emberfs restart --ram-size 8G --log-level debug ~/data`,
		Flags:  flags,
		Action: runRestart,
	}
}

func runRestart(c *cli.Context) error {
	if c.NArg() != 1 {
		return wrongArguments(c, "one mount point")
	}
	change, err := readChange(c)
	if err != nil {
		return err
	}
	t, err := locateOne(c.Context, c.Args().First())
	if err != nil {
		return err
	}
	client, err := control.Find(c.Context, t.mount)
	if err != nil {
		return err
	}
	version, err := client.Restart(c.Context, change)
	if _, refused := errors.AsType[control.Failure](err); refused {
		return fmt.Errorf("%s goes on as it was: %w", t.mount.Point, err)
	}
	if err == nil {
		_, err = fmt.Fprintln(c.App.Writer, printable(fmt.Sprintf("%s is restarted, with emberfs %s", t.mount.Point, version)))
	}
	return err
}

// readChange leaves the values for the new binary to judge.
func readChange(c *cli.Context) (change control.Change, err error) {
	for _, name := range fixedFlags {
		if c.IsSet(name) {
			return change, fmt.Errorf("%s cannot change while the mount runs; unmount it and mount it again", dashed(name))
		}
	}
	s := flagSettings(c, os.Getenv)
	if c.IsSet("binary") {
		if change.Binary = get(s, "binary", setup.ExpandHome); s.err == nil {
			change.Binary, s.err = filepath.Abs(change.Binary)
		}
	}
	for _, name := range slices.Concat(fixedFlags, []string{"binary"}) {
		delete(s.values, name)
	}
	change.Settings = s.given()
	return change, errors.Join(s.err, setup.AnchorPaths(change.Settings))
}
