package cmd

import (
	"context"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
)

func unpinCommand() *cli.Command {
	return &cli.Command{
		Name:      "unpin",
		Usage:     "release pinned files and folders",
		ArgsUsage: "PATH...",
		Description: `A folder that is not pinned itself stands for all the pins inside it. The data
stays cached until its room is needed; 'emberfs evict' drops it at once.

Example:
  emberfs unpin ~/data/models`,
		Flags:  []cli.Flag{fromFileFlag()},
		Action: runUnpin,
	}
}

func runUnpin(c *cli.Context) error {
	failed, released := &failures{out: c.App.ErrWriter}, int64(0)
	_, err := askAbout(c, asOwner(func(client *control.Client, ctx context.Context, paths []string) ([]control.Result, error) {
		results, err := client.Unpin(ctx, paths)
		for _, r := range results {
			released += int64(r.Released)
		}
		return results, err
	}), failed)
	if err != nil {
		return err
	}
	if released > 0 || failed.count == 0 {
		fmt.Fprintf(c.App.Writer, "released %s\n", counted(released, "pin"))
	}
	return failed.err()
}
