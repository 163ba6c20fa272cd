package cmd

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/lifecycle"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Usage:     "mount a directory or an S3 bucket",
		ArgsUsage: "SOURCE MOUNTPOINT",
		Description: `SOURCE is a directory or s3://bucket[/prefix]. A missing mount point is created.
The command runs until Ctrl-C or 'emberfs unmount', and then saves the cache.
Each flag is also a variable: --ram-size is EMBERFS_RAM_SIZE.

Examples:
  emberfs mount /mnt/nfs/projects ~/projects
  emberfs mount --daemon --flash-size 200G s3://bucket/datasets ~/data
  emberfs mount --endpoint http://127.0.0.1:9000 s3://models ~/models`,
		Flags:  mountFlags(),
		Action: runMount,
	}
}

func runMount(c *cli.Context) error {
	state, err := parseMount(c)
	if err == nil {
		err = program(c.App).Mount(c.Context, state)
	}
	if errors.Is(err, lifecycle.ErrInterrupted) {
		return exitError{err, statusInterrupted}
	}
	return err
}

func program(app *cli.App) lifecycle.Program {
	return lifecycle.Program{
		Version: versionText(), Configure: configFrom, Stdout: app.Writer, Stderr: app.ErrWriter,
		Announce: func(line string) { fmt.Fprintln(app.Writer, printable(line)) },
	}
}

func parseMount(c *cli.Context) (*handover.State, error) {
	if c.NArg() != 2 {
		return nil, wrongArguments(c, "a source and a mount point")
	}
	if setup.IsURL(c.Args().Get(1)) {
		return nil, errors.New("the mount point must be a directory; the order is 'emberfs mount SOURCE MOUNTPOINT'")
	}
	s, err := gatherSettings(c, os.Getenv)
	if err != nil {
		return nil, err
	}
	state := &handover.State{
		Args: os.Args, Source: c.Args().Get(0), MountPoint: c.Args().Get(1), KernelOptions: s.kernelOptions,
		StopOnHangup: !signal.Ignored(syscall.SIGHUP), // it is ignored under nohup
	}
	state.Settings = s.given()
	return state, s.err
}
