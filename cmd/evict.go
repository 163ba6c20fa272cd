package cmd

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

func evictCommand() *cli.Command {
	return &cli.Command{
		Name:      "evict",
		Usage:     "drop files and folders from the cache",
		ArgsUsage: "PATH...",
		Description: `The paths leave both tiers and the page cache, and their metadata is forgotten,
so the next read asks the source. Nothing at the source changes.
What is pinned stays. To see changes and keep the data, use refresh.

Example:
  emberfs evict ~/data/old-run`,
		Flags:  []cli.Flag{fromFileFlag()},
		Action: runEvict,
	}
}

func runEvict(c *cli.Context) error {
	failed := &failures{out: c.App.ErrWriter}
	rows, err := askAbout(c, asOwner((*control.Client).Evict), failed)
	if err != nil {
		return err
	}
	if len(rows) > 0 || failed.count == 0 {
		total := totalUsage(rows)
		kept := choose(total.PinnedBytes > 0, "; kept "+units.FormatBytes(total.PinnedBytes)+" that is pinned", "")
		fmt.Fprintf(c.App.Writer, "evicted %s: %s from RAM, %s from flash%s\n",
			counted(total.Files, "file"), units.FormatBytes(total.RAMBytes), units.FormatBytes(total.FlashBytes), kept)
	}
	return failed.err()
}
