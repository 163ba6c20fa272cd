package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/handover"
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
	if err != nil {
		return err
	}
	config, err := configFrom(state)
	if err != nil {
		return err
	}
	if fd, ok := descriptorIn(state.MountPoint); ok {
		device, err := borrowDevice(fd)
		if err != nil {
			return err
		}
		state.Set(handover.Device, device)
		state.Borrowed = true
	}
	if err := findProgram(state); err != nil {
		return fmt.Errorf("cannot find the running binary: %w; check that /proc is mounted", err)
	}
	if config.daemon {
		ctx, stop := onStopSignal(c.Context, state.StopOnHangup)
		defer stop()
		return startDaemon(ctx, state, c.App.Writer)
	}
	return live(c.Context, state, c.App.Writer, c.App.ErrWriter)
}

func parseMount(c *cli.Context) (*handover.State, error) {
	if c.NArg() != 2 {
		return nil, wrongArguments(c, "a source and a mount point")
	}
	if urlPattern.MatchString(c.Args().Get(1)) {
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

// findProgram notes the path that this binary was called by. If that is a link, an upgrade may move it.
func findProgram(state *handover.State) error {
	program, err := handover.OpenProgram("/proc/self/exe")
	if err != nil {
		return err
	}
	state.Set(handover.Program, program)
	called, _ := exec.LookPath(os.Args[0])
	running, _ := program.Stat()
	if found, _ := os.Stat(called); os.SameFile(found, running) {
		state.Installed, err = filepath.Abs(called)
	} else {
		state.Installed, err = os.Executable()
	}
	return err
}

// onStopSignal returns a context that ends when the process is asked to stop.
// Later signals are swallowed, so that none cuts the saving of the cache short.
func onStopSignal(ctx context.Context, hangup bool) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if hangup {
		signals = append(signals, syscall.SIGHUP)
	}
	// Neither may kill the process. Unlike Ignore, this is not passed on to the helpers that it starts.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE, syscall.SIGHUP)
	return signal.NotifyContext(ctx, signals...)
}

// live plays the part that a state gives this process: server, supervisor or binary on trial.
func live(ctx context.Context, state *handover.State, stdout, stderr io.Writer) (err error) {
	if state.Trial {
		return rehearse(ctx, state, stdout)
	}
	ctx, stop := onStopSignal(ctx, state.StopOnHangup)
	defer stop()
	state.Take(handover.Log).Close()
	ready := func(line string) { fmt.Fprintln(stdout, line) }
	if parent := state.Take(handover.Parent); parent != nil {
		ready = func(line string) {
			leaveDirectory()
			tellParent(parent, statusReady, line)
		}
		defer func() {
			if err != nil {
				tellParent(parent, statusFailed, err.Error())
			}
		}()
	}
	if link := (handover.Link{File: state.File(handover.Supervisor)}); link.File != nil {
		go func() {
			_, _ = link.Receive() // nothing comes but the end
			stop()
		}()
		ended := handover.Report{Event: handover.Ended}
		if err := mount(ctx, state, stderr, func(string) {}); err != nil {
			ended.Text = err.Error()
		}
		if link.Send(ended) != nil && ended.Text != "" {
			return errors.New(ended.Text)
		}
		return nil // the supervisor reports it
	}
	if config, err := configFrom(state); err == nil && config.supervise {
		return supervise(ctx, state, stderr, ready)
	}
	return mount(ctx, state, stderr, ready)
}

// leaveDirectory is for a daemon, or the directory that it started in could not be unmounted.
func leaveDirectory() { _ = os.Chdir("/") }

// mount serves until the mount ends, or this process becomes its next server.
// It calls ready with the line that announces a new mount.
func mount(ctx context.Context, state *handover.State, stderr io.Writer, ready func(line string)) error {
	p := &process{state: state}
	defer p.release()
	resumed := state.Mounted()
	if err := p.start(ctx, stderr); err != nil {
		switch {
		case !resumed && ctx.Err() != nil:
			return nil // stopped on request, with nothing mounted
		case state.Earlier != nil:
			p.release()
			err = fallBack(state, err)
		}
		if resumed && state.SupervisorPID == 0 {
			state.Close()
			_ = leave(state, slog.Default()) // err is what the user must mend
		}
		return err
	}
	if resumed {
		ready = func(string) {}
	}
	next, err := p.serve(ctx, ready)
	if err != nil && p.log != nil {
		p.service.Log.Error("the mount ended badly", "error", err)
	}
	if next == nil {
		return err
	}
	p.release()
	if ctx.Err() != nil { // the next server would not know that it was asked to stop
		return leave(state, slog.Default())
	}
	_ = handover.Link{File: state.File(handover.Supervisor)}.Send(handover.Report{Event: handover.Restarting})
	return fallBack(next, fmt.Errorf("cannot run %s: %w", next.Installed, next.Exec()))
}
