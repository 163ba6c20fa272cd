package cmd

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
)

// A restart has three steps. The new binary runs on trial beside the old, which
// still serves. Then the old one saves the cache and becomes the new by exec.
// If that cannot start after all, it becomes the old one again.

// trialPassed is all that a binary on trial prints if it could take over.
const trialPassed = "emberfs can take over\n"

// plan returns the state for a restart, once a trial has shown that it will work.
func (p *process) plan(ctx context.Context, change control.Change) (*handover.State, error) {
	next := p.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Supervisor)
	next.Earlier, next.Installed = new(p.state.Setup), cmp.Or(change.Binary, next.Installed)
	next.Restarts++
	for name, s := range change.Settings {
		if s.Rank >= next.Settings[name].Rank {
			next.Settings[name] = s
		}
	}
	if err := p.checkPinsStay(ctx, next); err != nil {
		return nil, err
	}
	path, err := p.resolve(ctx, next.Installed)
	if err != nil {
		return nil, err
	}
	if p.layout.table.Contains(p.layout.mountPoint, path) {
		return nil, fmt.Errorf("%s is inside the mount, which cannot be read while it restarts; install it elsewhere", path)
	}
	program, err := handover.OpenProgram(next.Installed)
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w; install emberfs there, or give --binary", next.Installed, cause(err))
	}
	next.Set(handover.Program, program)
	next.Set(handover.Fallback, p.state.File(handover.Program))
	if err = p.try(ctx, next); err == nil && handover.Stuck(os.Getpid()) {
		err = errors.New("a call to the source or the cache's disk is stuck, and would hold up the restart; try again when they answer")
	}
	if err != nil {
		program.Close()
		return nil, err
	}
	return next, nil
}

// checkPinsStay refuses to leave a cache directory that holds pins.
func (p *process) checkPinsStay(ctx context.Context, next *handover.State) error {
	if len(p.running.Pins()) == 0 {
		return nil
	}
	dir, err := p.resolve(ctx, next.Settings["cache-dir"].Text)
	if err == nil && dir != p.service.CacheDir {
		return fmt.Errorf("another --cache-dir would leave the pins behind in %s; unpin them first", p.service.CacheDir)
	}
	return err
}

func (p *process) try(ctx context.Context, next *handover.State) error {
	trial := next.With(handover.Memory, handover.Covered, handover.Program)
	trial.Trial = true
	var stdout, stderr bytes.Buffer
	// A binary that knows nothing of trials refuses this command.
	cmd := &exec.Cmd{Args: []string{next.Installed, "take-over-on-trial"}, Stdout: &stdout, Stderr: &stderr, WaitDelay: time.Second}
	if err := trial.Start(cmd); err != nil {
		return fmt.Errorf("cannot run %s: %w", next.Installed, cause(err))
	}
	limit := p.backing.Timeout + 10*time.Second
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	_ = cmd.Wait() // its state is read below
	line, _, _ := strings.Cut(stderr.String(), "\n")
	refusal, refused := strings.CutPrefix(line, complaintPrefix)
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
func rehearse(ctx context.Context, state *handover.State, stdout io.Writer) error {
	config, err := configFrom(state)
	if err != nil {
		return err
	}
	if state.Earlier.Settings["metrics-address"].Text == config.metricsAddress {
		config.metricsAddress = "" // the running server has it
	}
	p := &process{mountConfig: config, state: state}
	defer p.release()
	if err := p.prepare(ctx, io.Discard); err != nil {
		return err
	}
	if err := service.Rehearse(p.service); err != nil {
		return err
	}
	_, err = io.WriteString(stdout, trialPassed)
	return err
}

// fallBack returns to the setup before a restart. It returns only if that fails too.
func fallBack(state *handover.State, cause error) error {
	state.Setup, state.Earlier, state.Failure = *state.Earlier, nil, cause.Error()
	state.Restarts--
	state.Set(handover.Program, state.Take(handover.Fallback))
	return fmt.Errorf("%w; and going back failed: %w", cause, state.Exec())
}

// concludeRestart answers the command that asked for it, if there is one.
func (p *process) concludeRestart() {
	s := p.state
	if client := s.Take(handover.Client); client != nil {
		if s.Failure != "" {
			p.service.Log.Warn("the restart failed, and the mount goes on as it was", "error", s.Failure)
		} else {
			p.service.Log.Info("restarted on request", "version", versionText(), "restarts", s.Restarts)
		}
		control.AnswerRestart(client, versionText(), s.Failure)
	}
	s.Take(handover.Fallback).Close()
	s.Earlier, s.Failure = nil, ""
}
