package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
)

const (
	// A start has failed unless the server answers the requests that it inherited, and then
	// runs for minUptime. After maxFailedStarts in a row, the mount ends.
	minUptime       = 200 * time.Millisecond
	maxFailedStarts = 10
	// maxMoves in a row, with no server ready in between, count as a failure. A few are usual, when a host ends just as a mount comes.
	maxMoves = 20
)

// A supervisor holds a mount's files, and starts a server for them whenever the last has died.
type supervisor struct {
	Program
	state *handover.State // as the last server that was ready reported it
	log   *slog.Logger
	stop  <-chan struct{} // nil once that event has been given

	// next is a state that a server has left for another, until one is ready. If that
	// one dies, its successor starts from state again. host is the socket to take it to, or "".
	next  *handover.State
	host  string
	moves int

	server       *peer // the latest; nil if it could not be started
	stuckServer  *peer // one that had the cache, and cannot finish dying
	failedStarts int   // in a row
	err          error // what the latest server ended with or died of
}

// supervise begins with a new mount or, given a host's socket, with one that this process has found to belong there.
func (p Program) supervise(ctx context.Context, state *handover.State, host string) error {
	s := &supervisor{Program: p, state: state, stop: ctx.Done()}
	s.log, _ = logging.New(p.Stderr, slog.LevelWarn, false)
	if host == "" {
		run(s, mounting, spawn)
	} else {
		s.next, s.host = state, host
		run(s, stateOf(state), follow)
	}
	return s.err
}

func (*supervisor) pick(t transition) action { return t.supervisor }

func (s *supervisor) do(a action) (e event, more bool) {
	switch a {
	case spawn:
		return s.spawn(), true
	case follow:
		return s.follow(), true
	case passStop:
		notifySystemd(daemon.SdNotifyStopping, s.log)
		if !s.server.hasMount { // a host that is slow to start has nothing to save for us
			s.server.link.HangUp()
		}
		s.server.link.SayStop()
		return s.watch(), true
	case watch:
		return s.watch(), true
	}
	s.abandon()
	return "", false
}

func (s *supervisor) spawn() event {
	if s.state.HasBeenServed() && !s.countCrash() {
		return exhausted
	}
	s.setNext(nil, "")
	return s.begin(s.state)
}

func (s *supervisor) follow() event {
	if !s.state.HasBeenServed() && s.next != s.state { // a new mount has no earlier state to start again from
		s.state.Close()
		s.state = s.next
	}
	if s.moves++; s.moves > maxMoves {
		s.moves, s.err = 0, errors.New("no server on its cache directory takes the mount; see their logs, or give another --cache-dir")
		return failed
	}
	return s.begin(s.next)
}

func (s *supervisor) setNext(next *handover.State, host string) {
	if s.next != nil && s.next != s.state {
		s.next.Close()
	}
	s.next, s.host = next, host
}

// begin has a server take up a state: the host if there is one, and otherwise a child.
func (s *supervisor) begin(state *handover.State) event {
	if s.hasStuckServer() && !state.HasBeenServed() { // no program waits for a new mount, so it gets all its parts or none
		s.err = errors.New("the server that has the cache directory is stuck on a source or a disk; try again when that answers, or give another --cache-dir")
		return failed
	}
	state.SupervisorPID, state.SupervisorSupportsMoves = os.Getpid(), true
	state.StandIn, state.StuckPID, state.Environment = false, 0, nil
	if s.hasStuckServer() {
		state.StandIn, state.StuckPID, s.host = true, s.stuckServer.pid, ""
	}
	s.server, s.err = nil, nil
	if s.host != "" {
		s.server, s.err = joinHost(s.host, state)
		s.host = "" // should it fail to answer, a child finds out who has the cache by then
	}
	if s.server == nil && s.err == nil {
		s.server, s.err = startChild(state)
	}
	if s.err != nil {
		s.err = fmt.Errorf("cannot start a server: %w", s.err)
		return failed
	}
	return s.watch()
}

// countCrash reports whether another server is worth starting, and pauses if the last few starts failed.
func (s *supervisor) countCrash() bool {
	s.failedStarts++
	if c := s.server; c != nil && !c.caughtUp.IsZero() && time.Since(c.caughtUp) >= minUptime {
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

// watch waits for the next event of the latest server.
func (s *supervisor) watch() event {
	c := s.server
	tick := time.NewTicker(handover.StuckPollInterval)
	defer tick.Stop()
	for {
		select {
		case <-s.stop:
			s.stop = nil
			return stop
		case r, open := <-c.reports:
			if !open {
				if !c.closesFiles() {
					<-c.gone
				}
				if isClosed(s.stop) { // a signal to the whole group may be what ended it
					continue
				}
				return s.classifyExit(c.cause())
			}
			if e, ok := s.hear(r); ok {
				return e
			}
		case <-tick.C:
			if !handover.CannotDie(c.pid) || len(c.reports) > 0 {
				continue
			}
			// What it is stuck on may be a request that only the next server can answer.
			if c.child != nil {
				_ = c.child.Process.Kill() // in case it is in exec
			}
			c.link.SayStop() // so that a host which comes out of a stuck exec drops our Join
			if !s.hasStuckServer() && !c.closesFiles() {
				s.stuckServer = c
			}
			return s.classifyExit(causeStuck)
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
	case handover.Accepted:
		c.hasMount = true
	case handover.Moved:
		c.endReport = &r
		s.setNext(r.State, r.Text)
	case handover.Ended:
		c.endReport = &r
	}
	return "", false
}

// keep takes the state of a server that is ready, to start the next from.
func (s *supervisor) keep(r handover.Report) {
	first := !s.state.HasBeenServed()
	s.setNext(nil, "")
	s.state.Close()
	s.state, s.moves = r.State, 0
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
	case !c.hasMount, c.endReport != nil && c.endReport.Event == handover.Moved:
		return moved
	case c.endReport != nil && c.endReport.Text == "":
		return finished
	case c.endReport != nil:
		s.err = errors.New(c.endReport.Text)
		return failed
	case s.stop == nil:
		s.log.Warn("the server died as the mount was stopped", "cause", cause)
	case !s.state.HasBeenServed() && c.child == nil:
		s.err = errors.New("the server that has the cache directory died before this mount was ready; see its log, and mount again")
	case !s.state.HasBeenServed():
		s.err = fmt.Errorf("the server died before it was ready (%s); mount without --supervise to see why", cause)
	default:
		s.err = errors.New(cause)
	}
	return died
}

func (s *supervisor) abandon() {
	// We still hold a prepared mount's device, so clearDeadMount would take it for alive.
	if !s.state.HasBeenServed() && s.next != nil && s.next.Prepared {
		s.err = cmp.Or(s.err, unmountOurs(s.next, s.log))
		return
	}
	s.setNext(nil, "")
	if !s.state.HasBeenServed() {
		clearDeadMount(s.state.MountPoint)
		return
	}
	m, found := emberfsAt(s.state.MountPoint)
	ours := found && m.Device == s.state.DeviceNumber
	if ours && s.hasStuckServer() && !s.state.Borrowed { // it holds the device too, so ours is not the last close
		m.Abort()
	}
	s.state.Take(handover.Device).Close() // which fails the requests that wait
	s.err = cmp.Or(s.err, unmountOurs(s.state, s.log))
}
