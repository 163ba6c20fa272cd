package cmd

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
)

func pinCommand() *cli.Command {
	return &cli.Command{
		Name:      "pin",
		Usage:     "fetch files and folders into the flash tier, and keep them there",
		ArgsUsage: "PATH...",
		UsageText: "emberfs pin [flags] PATH...\n  emberfs pin --list [--json] MOUNTPOINT",
		Description: `A pin is on the path: it outlives restarts, follows links within the mount, and
covers new files and versions once the mount has seen them. Pinning again
catches up at once. What is pinned can be read in an outage.
Pins count within --flash-size, and one that does not fit is refused.

Examples:
  emberfs pin ~/data/models
  emberfs pin --list ~/data`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "list", Usage: "show the pins of a mount instead"},
			&cli.BoolFlag{Name: "json", Usage: "with --list, print a JSON array with one object a pin"},
			fromFileFlag(),
		},
		Action: runPin,
	}
}

func runPin(c *cli.Context) error {
	switch {
	case c.Bool("list"):
		return listPins(c)
	case c.Bool("json"):
		return errors.New("--json goes with --list")
	}
	return fetchPaths(c, &warmer{pin: true})
}

func listPins(c *cli.Context) error {
	if c.NArg() != 1 || c.IsSet("from-file") {
		return wrongArguments(c, "one mount point with --list")
	}
	t, err := locateOne(c.Context, c.Args().First())
	if err != nil {
		return err
	}
	client, err := control.Find(c.Context, t.mount)
	if err != nil {
		return err
	}
	pins, err := client.Pins(c.Context)
	if err != nil {
		return err
	}
	results, err := client.Cached(c.Context, pins)
	if err != nil {
		return err
	}
	rows := []pathUsage{}
	for i, r := range results {
		path := t.mount.Outer(pins[i])
		if rows = append(rows, usageOf(path, r.Usage)); r.Failure != "" { // it is still a pin
			rows[i].Whole = false
			complain(c.App.ErrWriter, fmt.Errorf("warning: %s: %s", path, r.Failure))
		}
	}
	switch {
	case c.Bool("json"):
		return printJSON(c.App.Writer, rows)
	case len(rows) == 0:
		fmt.Fprintln(c.App.Writer, "nothing is pinned")
	default:
		printUsage(c.App.Writer, rows)
	}
	return nil
}
