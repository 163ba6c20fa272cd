package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"
)

// Go cannot fork, so --daemon runs the command again in a session of its own.
// That child finds daemonVariable set, and writes one of two prefixes and a line
// to the pipe at statusFD.
const (
	daemonVariable = "_EMBERFS_DAEMON"
	statusFD       = 3
	statusReady    = "ready "
	statusFailed   = "failed "
)

// startDaemon returns once the child has mounted, or with its error.
func startDaemon(ctx context.Context, c *cli.Context) error {
	child, status, err := spawn(c.Lineage()[1].Args().Slice())
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w; mount without --daemon", err)
	}
	defer status.Close()
	callOff := context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })
	text, _ := io.ReadAll(status) // no text is reported below
	if line, ok := strings.CutPrefix(string(text), statusReady); ok && callOff() {
		fmt.Fprintln(c.App.Writer, line)
		return nil
	}
	_ = child.Wait() // so that all is released when we return
	if line, ok := strings.CutPrefix(string(text), statusFailed); ok {
		return errors.New(line)
	}
	if ctx.Err() != nil {
		return exitError{errors.New("interrupted; nothing is mounted"), statusInterrupted}
	}
	return fmt.Errorf("the daemon ended before it was ready (%v); mount without --daemon to see why", child.ProcessState)
}

func spawn(args []string) (child *exec.Cmd, status *os.File, err error) {
	program, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	status, childEnd, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	defer childEnd.Close()
	child = exec.Command(program, args...) // with /dev/null for its standard streams
	child.Env = append(os.Environ(), daemonVariable+"=1")
	child.ExtraFiles = []*os.File{childEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := child.Start(); err != nil {
		status.Close()
		return nil, nil, err
	}
	return child, status, nil
}

// A daemonParent is the command that waits for this process to be ready.
type daemonParent struct{ status *os.File }

// waitingParent returns nil unless this process is the child of startDaemon.
func waitingParent() *daemonParent {
	if os.Getenv(daemonVariable) == "" {
		return nil
	}
	// Helpers that we start must neither see the variable nor hold the pipe open.
	os.Unsetenv(daemonVariable)
	syscall.CloseOnExec(statusFD)
	return &daemonParent{os.NewFile(statusFD, "status")}
}

func (p *daemonParent) ready(line string) {
	_ = os.Chdir("/") // or the directory that we started in could not be unmounted
	p.report(statusReady + line)
}

// fail does nothing after ready.
func (p *daemonParent) fail(err error) { p.report(statusFailed + err.Error()) }

func (p *daemonParent) report(text string) {
	fmt.Fprint(p.status, text)
	p.status.Close()
}
