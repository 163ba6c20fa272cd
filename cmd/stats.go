package cmd

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/internal/stats"
)

func statsCommand() *cli.Command {
	return &cli.Command{
		Name:      "stats",
		Usage:     "show whether a mount helps, what it costs and why it is slow",
		ArgsUsage: "MOUNTPOINT",
		Description: `Counts run from the start of the mount, or its last restart. Reads that the
kernel's page cache answers never reach emberfs, and are not counted.
Anyone who can read the mount may run this.

Examples:
  emberfs stats --watch ~/data
  emberfs stats --json ~/data | jq .source.bytes`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "json", Usage: "print JSON; with --watch, one object a line"},
			&cli.BoolFlag{Name: "watch", Aliases: []string{"w"}, Usage: "update each second, with rates, until Ctrl-C"},
		},
		Action: runStats,
	}
}

func runStats(c *cli.Context) error {
	if c.NArg() != 1 {
		return wrongArguments(c, "one mount point")
	}
	t, err := locateOne(c.Context, c.Args().First())
	if err != nil {
		return err
	}
	client, err := control.FindReader(c.Context, t.mount, t.resolved)
	if err != nil {
		return err
	}
	if c.Bool("watch") {
		return watchStats(c.Context, client, c.App.Writer, c.Bool("json"))
	}
	now, err := client.Stats(c.Context)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, now)
	}
	_, err = io.WriteString(c.App.Writer, statsScreen(now, nil))
	return err
}

// Terminal control: home the cursor, and erase to the end of the line or screen.
const (
	cursorHome  = "\x1b[H"
	eraseLine   = "\x1b[K"
	eraseScreen = "\x1b[J"
)

func watchStats(ctx context.Context, client control.Reader, out io.Writer, asJSON bool) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	ticks := time.Tick(time.Second)
	var before *stats.Snapshot
	for {
		now, err := client.Stats(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil:
		case asJSON:
			err = json.NewEncoder(out).Encode(now)
		case isTerminal(out):
			_, err = fmt.Fprint(out, cursorHome, strings.ReplaceAll(statsScreen(now, before), "\n", eraseLine+"\n"), eraseScreen)
		default:
			_, err = fmt.Fprintln(out, statsScreen(now, before))
		}
		if err != nil {
			return err
		}
		before = &now
		select {
		case <-ticks:
		case <-ctx.Done():
			return nil
		}
	}
}
