package cmd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

func refreshCommand() *cli.Command {
	return &cli.Command{
		Name:      "refresh",
		Usage:     "see changes at the source now, and keep what is cached",
		ArgsUsage: "PATH...",
		Description: `The paths and all under them are listed again, whatever --metadata-ttl says.
Links are followed within the mount. Files that have not changed stay cached.
It is for the mount's owner and root. A snapshot never changes.

Example:
  emberfs refresh ~/data/incoming`,
		Flags: []cli.Flag{fromFileFlag()},
		Action: func(c *cli.Context) error {
			failed := &failures{out: c.App.ErrWriter}
			rows, err := askAbout(c, asOwner((*control.Client).Refresh), failed)
			if err != nil {
				return err
			}
			for _, row := range rows {
				if row.Files == 0 && isAbsent(row.Path) { // no failure: that may be the change
					complain(c.App.ErrWriter, fmt.Errorf("warning: %s does not exist", row.Path))
				}
			}
			if total := totalUsage(rows); len(rows) > 0 || failed.count == 0 {
				fmt.Fprintf(c.App.Writer, "refreshed %s (%s)\n", counted(total.Files, "file"), units.FormatBytes(total.Bytes))
			}
			return failed.err()
		},
	}
}

func isAbsent(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
