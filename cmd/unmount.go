package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

func unmountCommand() *cli.Command {
	return &cli.Command{
		Name:      "unmount",
		Aliases:   []string{"umount"},
		Usage:     "unmount, and wait until the cache is saved",
		ArgsUsage: "MOUNTPOINT",
		Description: `It also clears the dead mount that a crash leaves behind.

Example:
  emberfs unmount ~/data`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "force", Aliases: []string{"f"}, Usage: "unmount even if it is busy; files that are open in it can no longer be read"},
		},
		Action: func(c *cli.Context) error {
			if c.NArg() != 1 {
				return wrongArguments(c, "one mount point")
			}
			return unmount(c.Context, c.Args().First(), c.Bool("force"), c.App.ErrWriter)
		},
	}
}

func unmount(ctx context.Context, path string, force bool, stderr io.Writer) error {
	t, err := locateOne(ctx, path)
	if err != nil {
		return err
	}
	if _, ok := mounts.DescriptorIn(path); ok {
		return fmt.Errorf("%s is not the real mount point; unmount that, or stop emberfs with SIGTERM", path)
	}
	m := t.mount
	if t.resolved != m.Point {
		return fmt.Errorf("%s is inside the mount at %s; give that mount point", path, m.Point)
	}
	if err := control.CheckOwner(m); err != nil {
		return err
	}
	_ = os.Chdir("/") // so as not to keep it busy ourselves

	tried := false
	remove := func() (last bool, err error) {
		tried = true
		if err = mounts.Unmount(m.Point); errors.Is(err, mounts.ErrBusy) {
			if !force {
				return false, fmt.Errorf("%s is busy; end the programs that use it ('fuser -vm' on it lists them), or add --force", m.Point)
			}
			err = mounts.Detach(m.Point)
		}
		if err != nil {
			return false, err
		}
		table, err := mounts.Read()
		others := slices.DeleteFunc(table.Points(m), func(point string) bool { return point == m.Point })
		if len(others) > 0 {
			complain(stderr, fmt.Errorf("it is also mounted at %s, and runs until that is unmounted", others[0]))
		}
		return len(others) == 0, err
	}
	client, err := control.Find(ctx, m)
	if err == nil {
		if err = client.Stop(ctx, remove); tried {
			return err
		}
	}
	if m.Dead(ctx) {
		return mounts.Detach(m.Point)
	}
	// The process is out of reach, but the mount can still be removed.
	if _, err := remove(); err != nil {
		return err
	}
	complain(stderr, fmt.Errorf("%s is unmounted, but its process did not answer; if it is alive, it may not have saved the cache yet", m.Point))
	return nil
}
