// Package cmd is the command line of emberfs. It parses flags, checks paths,
// and wires the parts of a mount together.
package cmd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"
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
	args, err := arrange(app, args)
	if err == nil {
		err = app.Run(args)
	}
	if err == nil {
		return 0
	}
	complain(stderr, err)
	if coder, ok := errors.AsType[exitError](err); ok {
		return coder.status
	}
	return 1
}

// errReported fails a command that has already said what went wrong.
var errReported = errors.New("see the errors above")

const statusInterrupted = 130 // as shells report SIGINT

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
			simulateCommand(),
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
