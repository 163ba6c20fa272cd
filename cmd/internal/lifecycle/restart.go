package lifecycle

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// A restart has three steps. The new binary runs on trial beside the old, which
// still serves. Then the old one saves the cache and becomes the new by exec.
// If that cannot start after all, it becomes the old one again.

// trialPassed is all that a binary on trial prints if it could take over.
const trialPassed = "emberfs can take over\n"

// ComplaintPrefix begins each line of error, so a trial's refusal can be told from another program's output.
const ComplaintPrefix = "emberfs: "

// successor returns the state for a restart that changes nothing.
func (s *server) successor() *handover.State {
	next := s.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Supervisor, handover.Program)
	next.Earlier = new(s.state.Setup)
	next.Set(handover.Fallback, s.state.File(handover.Program))
	next.Restarts++
	next.StandIn = next.StandIn && !isGone(next.StuckPID)
	return next
}

// plan returns the state for a restart, once a trial has shown that it will work.
func (s *server) plan(ctx context.Context, change control.Change) (*handover.State, error) {
	next := s.successor()
	next.Installed = cmp.Or(change.Binary, next.Installed)
	for name, setting := range change.Settings {
		if setting.Rank >= next.Settings[name].Rank {
			next.Settings[name] = setting
		}
	}
	if err := s.checkPinsStay(ctx, next); err != nil {
		return nil, err
	}
	path, err := s.Resolve(ctx, next.Installed)
	if err != nil {
		return nil, err
	}
	if s.layout.IsInMount(path) {
		return nil, fmt.Errorf("%s is inside the mount, which cannot be read while it restarts; install it elsewhere", path)
	}
	program, err := handover.OpenProgram(next.Installed)
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w; install emberfs there, or give --binary", next.Installed, setup.Cause(err))
	}
	next.Set(handover.Program, program)
	if s.layout.IsInMount(runningBinary()) { // so only the settings can go back
		next.Set(handover.Fallback, program)
	}
	if err = s.try(ctx, next); err == nil && handover.Stuck(os.Getpid()) {
		err = errors.New("a call to the source or the cache's disk is stuck, and would hold up the restart; try again when they answer")
	}
	if err != nil {
		program.Close()
		return nil, err
	}
	return next, nil
}

// checkPinsStay refuses to leave a cache directory that holds pins.
func (s *server) checkPinsStay(ctx context.Context, next *handover.State) error {
	if len(s.running.Pins()) == 0 {
		return nil
	}
	dir, err := s.Resolve(ctx, next.Settings["cache-dir"].Text)
	if err == nil && dir != s.Service.CacheDir {
		return fmt.Errorf("another --cache-dir would leave the pins behind in %s; unpin them first", s.Service.CacheDir)
	}
	return err
}

func (s *server) try(ctx context.Context, next *handover.State) error {
	trial := next.With(handover.Memory, handover.Covered, handover.Program)
	trial.Trial = true
	var stdout, stderr bytes.Buffer
	// A binary that knows nothing of trials refuses this command.
	cmd := &exec.Cmd{Args: []string{next.Installed, "take-over-on-trial"}, Stdout: &stdout, Stderr: &stderr, WaitDelay: time.Second}
	if err := trial.Start(cmd); err != nil {
		return fmt.Errorf("cannot run %s: %w", next.Installed, setup.Cause(err))
	}
	limit := s.Backing.Timeout + 10*time.Second
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	_ = cmd.Wait() // its state is read below
	line, _, _ := strings.Cut(stderr.String(), "\n")
	refusal, refused := strings.CutPrefix(line, ComplaintPrefix)
	switch {
	case stdout.String() == trialPassed && cmd.ProcessState.Success():
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s did not answer within %v", next.Installed, limit)
	case refused && !strings.Contains(line, cmd.Args[1]):
		return errors.New(refusal)
	}
	return fmt.Errorf("%s is not an emberfs that can take over a mount (%s)", next.Installed,
		strings.TrimSuffix(fmt.Sprintf("%v: %.200s", cmd.ProcessState, line), ": "))
}

// rehearse is the trial. It makes each check of a start that it can while the mount runs.
func (p Program) rehearse(ctx context.Context, state *handover.State) (err error) {
	p.Stderr = io.Discard
	s := &server{Program: p, ctx: ctx, state: state}
	defer s.release()
	s.Config, err = p.Configure(state)
	if err != nil {
		return err
	}
	before := state.With()
	before.Setup = *state.Earlier
	if running, err := p.Configure(before); err == nil && running.MetricsAddress == s.MetricsAddress {
		s.MetricsAddress = "" // the running server has it
	}
	if err := s.prepare(ctx); err != nil {
		return err
	}
	if err := service.Rehearse(ctx, s.Service, setup.IsURL(s.Source)); err != nil {
		return err
	}
	_, err = io.WriteString(p.Stdout, trialPassed)
	return err
}

// concludeRestart answers the command that asked for it, if there is one.
func (s *server) concludeRestart() {
	state := s.state
	if client := state.Take(handover.Client); client != nil {
		if state.Failure != "" {
			s.Service.Log.Warn("the restart failed, and the mount goes on as it was", "error", state.Failure)
		} else {
			s.Service.Log.Info("restarted on request", "version", s.Version, "restarts", state.Restarts)
		}
		control.AnswerRestart(client, s.Version, state.Failure)
	}
	state.Take(handover.Fallback).Close()
	state.Earlier, state.Failure = nil, ""
}
