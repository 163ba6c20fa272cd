// Package lifecycle runs the processes behind a mount, from the command that asks
// for it until it is gone.
//
// A server answers the kernel. It can become the next server by exec, which is a
// restart (restart.go). With --supervise, a supervisor holds the mount's files and
// starts another server whenever one dies. With --daemon, the command first hands
// all that to a child (daemon.go). What passes between them is a handover.State.
//
// A process serves a set of mounts, on one cache (host.go). It begins with its own.
// A later mount that names the same cache directory becomes its guest: that mount's
// process turns supervisor, and has the host serve it in place of a child (guest.go).
// When a host ends, restarts or dies, its guests' supervisors each start a server.
// One of those gets the directory, and the others' mounts move to that one.
//
// In Kubernetes the host has only guests, and the CSI driver supervises them (node.go).
//
// Each mount's server and supervisor follow one state machine, whose table is in
// machine.go. server.go and supervisor.go hold its actions, and decide nothing
// about what comes next.
package lifecycle

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// A Program is what the life cycle needs of the command line.
type Program struct {
	Version string
	// Configure reads a mount's settings, and adds this version's defaults.
	Configure func(*handover.State) (*setup.Config, error)
	// Announce prints the line that says that a new mount is ready.
	Announce       func(line string)
	Stdout, Stderr io.Writer
}

// Mount makes a new mount. It returns when that has ended, or with --daemon once it is ready.
func (p Program) Mount(ctx context.Context, state *handover.State) error {
	config, err := p.Configure(state)
	if err != nil {
		return err
	}
	if fd, ok := mounts.DescriptorIn(state.MountPoint); ok {
		device, err := mounts.Borrow(fd)
		if err != nil {
			return err
		}
		state.Set(handover.Device, device)
		state.Borrowed = true
	}
	if err := findProgram(state); err != nil {
		return fmt.Errorf("cannot find the running binary: %w; check that /proc is mounted", err)
	}
	if config.Daemon {
		ctx, cancel := onStopSignal(ctx, state.StopOnHangup)
		defer cancel()
		return startDaemon(ctx, state, p.Announce)
	}
	return p.Resume(ctx, state)
}

// Resume plays the part that a state gives this process: server, supervisor or binary on trial.
func (p Program) Resume(ctx context.Context, state *handover.State) (err error) {
	if state.Trial {
		return p.rehearse(ctx, state)
	}
	ctx, cancel := onStopSignal(ctx, state.StopOnHangup)
	defer cancel()
	state.Take(handover.Log).Close()
	if parent := state.Take(handover.Parent); parent != nil {
		p.Announce = func(line string) {
			detach()
			tellParent(parent, statusReady, line)
		}
		defer func() {
			if err != nil {
				tellParent(parent, statusFailed, err.Error())
			}
			parent.Close() // a stuck thread would keep it open past our exit
		}()
	}
	if state.File(handover.Supervisor) == nil {
		if config, err := p.Configure(state); err == nil && config.Supervise {
			return p.supervise(ctx, state, "")
		}
	}
	return p.serve(ctx, state)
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

func notifySystemd(state string, log *slog.Logger) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		log.Warn("cannot notify systemd", "state", state, "error", err)
	}
}
