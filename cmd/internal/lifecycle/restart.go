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
	"slices"
	"strings"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/fusefs"
)

// A restart has three steps. The new binary runs on trial beside the old, which
// still serves. Then the old one saves the cache and becomes the new by exec.
// If that cannot start after all, it becomes the old one again.
//
// All the mounts of a host restart together. The bystanders, of which it was not
// asked, take the new binary and the new settings of the cache, and keep the rest.

// These are all that a binary on trial prints if it could take over. A release
// that cannot be a host knows only the first, so a bystander's trial shows it up.
const (
	trialPassed           = "emberfs can take over\n"
	bystandersTrialPassed = "emberfs can take over several\n"
)

// ComplaintPrefix begins each line of error, so a trial's refusal can be told from another program's output.
const ComplaintPrefix = "emberfs: "

var errStuckCall = errors.New("a call to the source or a disk is stuck, and would hold up the restart; try again when they answer")

// successor returns the state for a restart that changes nothing.
func (s *server) successor() *handover.State {
	next := s.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Snapshot, handover.Supervisor, handover.Program)
	next.Earlier = new(s.state.Setup)
	next.Set(handover.Fallback, s.state.File(handover.Program))
	next.Restarts++
	next.StandIn = next.StandIn && !hasExitedOrRecovered(next.StuckPID)
	return next
}

// A restartPlan is a restart that is known to work.
type restartPlan struct {
	askedOf         *server
	next            *handover.State // of that mount; nil if every mount keeps its own binary and settings
	keepsHostSocket bool            // the next binary is known to take guests
}

// stateFor returns the next state of any of the host's mounts. Without a plan, it only moves.
func (p *restartPlan) stateFor(s *server) *handover.State {
	next := s.successor()
	switch {
	case p == nil:
		next.Earlier = nil
		next.Take(handover.Fallback)
		return next
	case p.next == nil:
		next.Bystander = p.askedOf != s
	case p.askedOf == s:
		next = p.next.Clone() // the bystanders read it meanwhile
	default:
		next = p.forBystander(next)
	}
	if p.keepsHostSocket { // so the guests wait for this process, and none takes its place
		next.Set(handover.Hosting, s.state.File(handover.Hosting))
	}
	return next
}

func (p *restartPlan) forBystander(successor *handover.State) *handover.State {
	next := successor.Clone()
	next.Bystander, next.Installed = true, p.next.Installed
	next.Set(handover.Program, p.next.File(handover.Program))
	for _, name := range service.CacheFlags() {
		copySetting(next.Settings, p.next.Settings, name)
	}
	return next
}

// plan returns a restart once trials have shown that it will work.
func (s *server) plan(ctx context.Context, change control.Change) (*restartPlan, error) {
	if err := s.host.awaitStart(ctx); err != nil {
		return nil, err
	}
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
	others, _ := s.host.others(s)
	if s.layout.IsInMount(path) || slices.ContainsFunc(others, func(m *member) bool { return m.layout.IsInMount(path) }) {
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

	bystanders := slices.DeleteFunc(others, func(m *member) bool { return m.successor == nil })
	plan := &restartPlan{askedOf: s, next: next, keepsHostSocket: len(bystanders) > 0}
	err = s.try(ctx, next)
	for i := 0; err == nil && i < len(bystanders); i++ {
		if err = s.try(ctx, plan.forBystander(bystanders[i].successor)); err != nil {
			err = fmt.Errorf("for %s, which shares its cache: %w", bystanders[i].layout.MountPoint(), err)
		}
	}
	if err == nil && handover.Stuck(os.Getpid()) {
		err = errStuckCall
	}
	if err != nil {
		program.Close()
		return nil, err
	}
	return plan, nil
}

// checkPinsStay refuses to leave a cache directory that holds pins.
func (s *server) checkPinsStay(ctx context.Context, next *handover.State) error {
	if !s.host.cache.HasPins() {
		return nil
	}
	dir, err := s.Resolve(ctx, next.Settings["cache-dir"].Text)
	if err == nil && dir != s.Service.CacheDir {
		return fmt.Errorf("another --cache-dir would leave the pins behind in %s; unpin them first", s.Service.CacheDir)
	}
	return err
}

func (s *server) try(ctx context.Context, next *handover.State) error {
	trial := next.With(handover.Memory, handover.Covered, handover.Snapshot, handover.Program)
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
	if !handover.WaitUnlessStuck(cmd) {
		return errStuckCall
	}
	line, _, _ := strings.Cut(stderr.String(), "\n")
	refusal, refused := strings.CutPrefix(line, ComplaintPrefix)
	switch {
	case stdout.String() == passedText(trial) && cmd.ProcessState.Success():
		return nil
	case stdout.String() == trialPassed && trial.Bystander:
		return fmt.Errorf("%s is of a release that serves only one mount; unmount the others first", next.Installed)
	case ctx.Err() != nil:
		return fmt.Errorf("%s did not answer within %v", next.Installed, limit)
	case refused && !strings.Contains(line, cmd.Args[1]):
		return errors.New(refusal)
	}
	return fmt.Errorf("%s is not an emberfs that can take over a mount (%s)", next.Installed,
		strings.TrimSuffix(fmt.Sprintf("%v: %.200s", cmd.ProcessState, line), ": "))
}

func passedText(trial *handover.State) string {
	if trial.Bystander {
		return bystandersTrialPassed
	}
	return trialPassed
}

// rehearse is the trial.
func (p Program) rehearse(ctx context.Context, state *handover.State) (err error) {
	p.Stderr = io.Discard
	s := &server{Program: p, state: state}
	defer s.release()
	s.Config, err = p.Configure(state)
	if err != nil {
		return err
	}
	if state.Bystander { // whose own troubles, such as refused keys, must not hold up the others
		err = fusefs.CheckMemory(state.File(handover.Memory))
	} else {
		err = s.rehearseStart(ctx)
	}
	if err == nil {
		_, err = io.WriteString(p.Stdout, passedText(state))
	}
	return err
}

// rehearseStart makes each check of a start that it can while the mount runs.
func (s *server) rehearseStart(ctx context.Context) error {
	state := s.state
	before := state.With()
	before.Setup = *state.Earlier
	if running, err := s.Configure(before); err == nil && running.MetricsAddress == s.MetricsAddress {
		s.MetricsAddress = "" // the running server has it
	}
	if err := s.prepare(ctx); err != nil {
		return err
	}
	return service.Rehearse(ctx, s.Service, setup.IsURL(s.Source))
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
	state.Earlier, state.Failure, state.Bystander = nil, "", false
}
