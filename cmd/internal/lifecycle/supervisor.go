package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
)

const (
	// A server has been of use if it answered what it inherited and lived on
	// for usefulLife. After maxFailedStarts in a row that were not, the mount ends.
	usefulLife      = 200 * time.Millisecond
	maxFailedStarts = 10
	// deathWatch is how often the supervisor looks for a server that cannot finish dying.
	deathWatch = 500 * time.Millisecond
)

// A supervisor holds a mount's files, and starts a server for them whenever the last has died.
type supervisor struct {
	Program
	state *handover.State // as the last server that was ready reported it
	log   *slog.Logger
	stop  <-chan struct{} // nil once that event has been given

	server       *child // the latest; nil if it could not be started
	stuckServer  *child // one that had the cache, and cannot finish dying
	failedStarts int    // servers in a row that were of no use
	err          error  // what the latest server ended with or died of
}

// A child is one server process, through all its restarts in place.
type child struct {
	cmd       *exec.Cmd
	link      handover.Link
	reports   chan handover.Report // closed after the last
	gone      chan struct{}
	endReport *handover.Report // nil unless it has ended on purpose
	caughtUp  time.Time
}

func (p Program) supervise(ctx context.Context, state *handover.State) error {
	state.SupervisorPID = os.Getpid()
	s := &supervisor{Program: p, state: state, stop: ctx.Done()}
	s.log, _ = logging.New(p.Stderr, slog.LevelWarn, false)
	run(s, mounting, spawn)
	return s.err
}

func (*supervisor) pick(t transition) action { return t.supervisor }

func (s *supervisor) do(a action) (e event, more bool) {
	switch a {
	case spawn:
		return s.spawn(), true
	case passStop:
		notifySystemd(daemon.SdNotifyStopping, s.log)
		s.server.link.SayStop()
		return s.watch(), true
	case watch:
		return s.watch(), true
	}
	s.abandon()
	return "", false
}

func (s *supervisor) spawn() event {
	if s.state.Mounted() && !s.countCrash() {
		return exhausted
	}
	s.state.StandIn, s.state.StuckPID = false, 0
	if s.hasStuckServer() {
		s.state.StandIn, s.state.StuckPID = true, s.stuckServer.cmd.Process.Pid
	}
	s.server, s.err = startChild(s.state)
	if s.err != nil {
		s.err = fmt.Errorf("cannot start a server: %w", s.err)
		return failed
	}
	return s.watch()
}

// countCrash reports whether another server is worth starting, and pauses if the last few were of no use.
func (s *supervisor) countCrash() bool {
	s.failedStarts++
	if c := s.server; c != nil && !c.caughtUp.IsZero() && time.Since(c.caughtUp) >= usefulLife {
		s.failedStarts = 0
	}
	if s.failedStarts == maxFailedStarts {
		s.err = fmt.Errorf("the server failed %d times in a row, so the mount has ended; the last time: %w", maxFailedStarts, s.err)
		if s.state.File(handover.Log) != nil {
			s.log.Error("the mount ended badly", "error", s.err)
		}
		return false
	}
	s.state.Restarts++
	s.state.Crashes++
	s.log.Warn("the server died and is being restarted", "cause", s.err, "restarts", s.state.Restarts)
	time.Sleep(time.Duration(max(s.failedStarts-2, 0)) * 100 * time.Millisecond)
	return true
}

func (s *supervisor) hasStuckServer() bool {
	return s.stuckServer != nil && !isClosed(s.stuckServer.gone)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func startChild(state *handover.State) (*child, error) {
	ours, theirs, err := handover.NewLink()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	state.Set(handover.Supervisor, theirs.File)
	defer state.Set(handover.Supervisor, nil)
	c := &child{cmd: &exec.Cmd{Stdin: os.Stdin, Stderr: os.Stderr}, link: ours, reports: make(chan handover.Report, 16), gone: make(chan struct{})}
	c.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NOTIFY_SOCKET=") })
	if err := state.Start(c.cmd); err != nil {
		ours.Close()
		return nil, err
	}
	go func() {
		for r, err := ours.Receive(); !errors.Is(err, io.EOF); r, err = ours.Receive() {
			if err == nil {
				c.reports <- r
			}
		}
		close(c.reports)
	}()
	go func() {
		_ = c.cmd.Wait() // classifyExit reads its state
		close(c.gone)
	}()
	return c, nil
}

// watch waits for the next event of the latest server.
func (s *supervisor) watch() event {
	c := s.server
	tick := time.NewTicker(deathWatch)
	defer tick.Stop()
	for {
		select {
		case <-s.stop:
			s.stop = nil
			return stop
		case r, open := <-c.reports:
			if !open {
				<-c.gone
				if isClosed(s.stop) { // a signal to the whole group may be what ended it
					continue
				}
				return s.classifyExit(c.cmd.ProcessState.String())
			}
			if e, ok := s.hear(r); ok {
				return e
			}
		case <-tick.C:
			pid := c.cmd.Process.Pid
			if len(c.reports) > 0 || !handover.Dying(pid) || !handover.Stuck(pid) || !handover.Dying(pid) {
				continue
			}
			// What it is stuck on may be a request that only the next server can answer.
			_ = c.cmd.Process.Kill() // in case it is in exec
			if !s.hasStuckServer() {
				s.stuckServer = c
			}
			return s.classifyExit("a thread of it is stuck in the kernel")
		}
	}
}

// hear takes in a report, and returns the event that it stands for, if any.
func (s *supervisor) hear(r handover.Report) (event, bool) {
	switch c := s.server; r.Event {
	case handover.Ready:
		s.keep(r)
		return ready, true
	case handover.Restarting:
		return restart, true
	case handover.CaughtUp:
		if c.caughtUp.IsZero() {
			c.caughtUp = time.Now()
		}
	case handover.Ended:
		c.endReport = &r
	}
	return "", false
}

// keep takes the state of a server that is ready, to start the next from.
func (s *supervisor) keep(r handover.Report) {
	first := !s.state.Mounted()
	s.state.Close()
	s.state = r.State
	if file := s.state.File(handover.Log); file != nil {
		s.log, _ = logging.New(file, slog.LevelWarn, r.LogJSON)
		s.log = s.log.With("mount", s.state.MountPoint)
	} else {
		s.log, _ = logging.New(s.Stderr, slog.LevelWarn, r.LogJSON)
	}
	if first {
		s.Announce(r.Text)
		notifySystemd(daemon.SdNotifyReady, s.log)
	}
}

// classifyExit says how the latest server has gone, given what it died of if it did not end on purpose.
func (s *supervisor) classifyExit(cause string) event {
	c := s.server
	c.link.Close()
	s.err = nil
	switch {
	case c.endReport != nil && c.endReport.Text == "":
		return finished
	case c.endReport != nil:
		s.err = errors.New(c.endReport.Text)
		return failed
	case s.stop == nil:
		s.log.Warn("the server died as the mount was stopped", "cause", cause)
	case !s.state.Mounted():
		s.err = fmt.Errorf("the server died before it was ready (%s); mount without --supervise to see why", cause)
	default:
		s.err = errors.New(cause)
	}
	return died
}

func (s *supervisor) abandon() {
	if !s.state.Mounted() {
		clearDeadMount(s.state.MountPoint)
		return
	}
	m, found := emberfsAt(s.state.MountPoint)
	ours := found && m.Device == s.state.DeviceNumber
	if ours && s.hasStuckServer() && !s.state.Borrowed { // it holds the device too, so ours is not the last close
		m.Abort()
	}
	s.state.Take(handover.Device).Close() // which fails the requests that wait
	if isLeftDead(s.state) {
		s.err = cmp.Or(s.err, unmountOurs(s.state, s.log))
	}
}
