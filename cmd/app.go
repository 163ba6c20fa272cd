// Package cmd is the command line of emberfs. It reads flags and prints text. A
// mount is run by internal/lifecycle, and the other commands talk to that.
package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// version is set by the linker in a release build.
var version string

// Main runs the command line args, whose first element is the program's name,
// and returns the exit status.
func Main(args []string) int {
	return run(args, os.Stdout, os.Stderr)
}

func run(args []string, stdout, stderr io.Writer) int {
	app := newApp(stdout, stderr)
	err := dispatch(app, args)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		complain(stderr, err)
	}
	if coder, ok := errors.AsType[exitError](err); ok {
		return coder.status
	}
	return 1
}

func dispatch(app *cli.App, args []string) error {
	if state, err := handover.Received(); err != nil {
		return err
	} else if state != nil {
		return program(app).Resume(context.Background(), state)
	}
	if isMountHelper(app, args) {
		mountArgs, err := fromMountHelper(args)
		if mountArgs == nil {
			return err
		}
		args = append([]string{app.Name}, mountArgs...)
		app.Writer = io.Discard // mount(8) is silent when all is well
	}
	args, err := arrange(app, args)
	if err != nil {
		return err
	}
	return app.Run(args)
}

// errReported fails a command that has already said what went wrong.
var errReported = errors.New("see the errors above")

const (
	statusNotAsRequired = 3   // of cached --require; 2 is what a crash exits with
	statusInterrupted   = 130 // as shells report SIGINT
)

// An exitError ends the program with a status other than 1.
type exitError struct {
	error
	status int
}

func newApp(stdout, stderr io.Writer) *cli.App {
	app := &cli.App{
		Name:        "emberfs",
		Usage:       "mount a slow directory or an S3 bucket read-only, cached in RAM and on flash",
		Description: appExamples,
		Version:     versionText(),
		Commands: []*cli.Command{
			mountCommand(), unmountCommand(), restartCommand(), statsCommand(), warmCommand(), pinCommand(), unpinCommand(),
			refreshCommand(), evictCommand(), cachedCommand(), snapshotCommand(), simulateCommand(), csiCommand(), completionCommand(),
		},
		Writer:                stdout,
		ErrWriter:             stderr,
		CustomAppHelpTemplate: appHelp,
		ExitErrHandler:        func(*cli.Context, error) {}, // run prints the error
	}
	for _, command := range app.Commands {
		command.CustomHelpTemplate = commandHelp
		command.HideHelpCommand = true // "help" may be the name of a file
		command.OnUsageError = func(c *cli.Context, err error, _ bool) error {
			return fmt.Errorf("%w; see 'emberfs %s --help'", err, c.Command.Name)
		}
	}
	return app
}

const appExamples = `Examples:
  emberfs mount --daemon s3://bucket/datasets ~/data
  emberfs warm ~/data/train
  emberfs stats --watch ~/data
  emberfs unmount ~/data`

func versionText() string {
	text := version
	if info, ok := debug.ReadBuildInfo(); ok && text == "" {
		text = info.Main.Version
	}
	return fmt.Sprintf("%s (%s, %s/%s)", text, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
