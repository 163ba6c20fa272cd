package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

const (
	// A server has been of use if it answered what it inherited and lived on
	// for usefulLife. After maxUseless in a row that were not, the mount ends.
	usefulLife = 200 * time.Millisecond
	maxUseless = 10
	// deathWatch is how often the supervisor looks for a server that cannot finish dying.
	deathWatch = 500 * time.Millisecond
)

// A supervisor holds a mount's files, and starts a server for them whenever the last has died.
type supervisor struct {
	state  *handover.State // as the last server that was ready reported it
	clock  clockwork.Clock
	stderr io.Writer
	log    *slog.Logger
	ready  func(line string)
	// undead is closed when the last server that had the cache is gone; nil if it is.
	undead <-chan struct{}
}

// A life is how a server went.
type life struct {
	ended      bool  // on purpose
	err        error // what it ended with or died of
	caughtUp   time.Time
	restarting bool // in place, and not ready yet
	relieved   bool // a stand-in that was no longer needed
}

func supervise(ctx context.Context, state *handover.State, stderr io.Writer, ready func(line string)) error {
	state.SupervisorPID = os.Getpid()
	s := &supervisor{state: state, clock: clockwork.NewRealClock(), stderr: stderr, ready: ready}
	s.log, _ = logging.New(stderr, slog.LevelWarn, false)
	defer context.AfterFunc(ctx, func() { notifySystemd(daemon.SdNotifyStopping, slog.Default()) })()
	for useless := 0; ; {
		l := s.runServer(ctx)
		if !l.ended && !s.state.Mounted() {
			s.clearDeadMount(context.WithoutCancel(ctx))
		}
		switch {
		case l.ended && (l.err == nil || !s.state.Mounted()):
			return l.err
		case !s.state.Mounted() && ctx.Err() != nil:
			return nil
		case !s.state.Mounted():
			return fmt.Errorf("the server died before it was ready (%w); mount without --supervise to see why", l.err)
		case l.ended && (ctx.Err() != nil || !l.caughtUp.IsZero() && !l.restarting):
			_ = s.abandon() // the server has tried that, and said so
			return l.err
		case ctx.Err() != nil:
			s.log.Warn("the server died as the mount was stopped", "cause", l.err)
			return s.abandon()
		case l.relieved:
			continue
		case !l.caughtUp.IsZero() && s.clock.Since(l.caughtUp) >= usefulLife:
			useless = 0
		default:
			if useless++; useless == maxUseless {
				return s.giveUp(l.err)
			}
		}
		s.state.Restarts++
		s.state.Crashes++
		s.log.Warn("the server died and is being restarted", "cause", l.err, "restarts", s.state.Restarts)
		s.clock.Sleep(time.Duration(max(useless-2, 0)) * 100 * time.Millisecond)
	}
}

// abandon removes a mount that no server will serve again.
func (s *supervisor) abandon() error {
	if s.undead != nil && !s.state.Borrowed { // it holds the device too, so ours is not the last close
		if m, found := emberfsAt(s.state.MountPoint); found && m.Device == s.state.DeviceNumber {
			m.Abort()
		}
	}
	s.state.Take(handover.Device).Close() // which fails the requests that wait
	return leave(s.state, s.log)
}

// clearDeadMount removes what a first server mounted and did not live to report.
func (s *supervisor) clearDeadMount(ctx context.Context) {
	point, _ := filepath.Abs(s.state.MountPoint)
	folder, _ := filepath.EvalSymlinks(filepath.Dir(point))
	if m, found := emberfsAt(filepath.Join(folder, filepath.Base(point))); found && m.Dead(ctx) {
		_ = mounts.Detach(m.Point) // the server's death is what the user must mend
	}
}

func emberfsAt(point string) (m mounts.Mount, found bool) {
	table, err := mounts.Read()
	if err != nil {
		return m, false
	}
	return table.EmberfsAt(point)
}

func (s *supervisor) giveUp(last error) error {
	err := fmt.Errorf("the server failed %d times in a row, so the mount has ended; the last time: %w", maxUseless, last)
	if s.state.File(handover.Log) != nil {
		s.log.Error("the mount ended badly", "error", err)
	}
	_ = s.abandon() // err is what the user must mend
	return err
}

// runServer returns when its server is gone, or is as good as gone.
func (s *supervisor) runServer(ctx context.Context) (l life) {
	link, server, err := s.startServer()
	if err != nil {
		return life{err: fmt.Errorf("cannot start it: %w", err)}
	}
	defer link.Close()
	defer context.AfterFunc(ctx, link.SayStop)()
	gone, reports := make(chan struct{}), make(chan handover.Report, 16)
	go func() {
		for r, err := link.Receive(); !errors.Is(err, io.EOF); r, err = link.Receive() {
			if err == nil {
				reports <- r
			}
		}
		close(reports)
	}()
	go func() {
		_ = server.Wait() // its state is read below
		close(gone)
	}()
	watch := s.clock.NewTicker(deathWatch)
	defer watch.Stop()
	for pid := server.Process.Pid; ; {
		select {
		case r, open := <-reports:
			if open {
				s.hear(r, &l)
				continue
			}
			if <-gone; !l.ended {
				l.err = errors.New(server.ProcessState.String())
			}
			return l
		case <-s.undead:
			if s.undead = nil; ctx.Err() == nil {
				l.relieved = server.Process.Kill() == nil
			}
		case <-watch.Chan():
			if !handover.Dying(pid) || !handover.Stuck(pid) || !handover.Dying(pid) {
				continue
			}
			// What it is stuck on may be a request that only the next server can answer.
			_ = server.Process.Kill() // in case it is in exec
			if s.undead == nil && !l.relieved {
				s.undead = gone
			}
			if !l.ended {
				l.err = errors.New("a thread of it is stuck in the kernel")
			}
			return l
		}
	}
}

func (s *supervisor) startServer() (handover.Link, *exec.Cmd, error) {
	ours, theirs, err := handover.NewLink()
	if err != nil {
		return ours, nil, err
	}
	defer theirs.Close()
	s.state.StandIn = s.undead != nil
	s.state.Set(handover.Supervisor, theirs.File)
	defer s.state.Set(handover.Supervisor, nil)
	server := &exec.Cmd{Stdin: os.Stdin, Stderr: os.Stderr}
	server.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NOTIFY_SOCKET=") })
	if err = s.state.Start(server); err != nil {
		ours.Close()
	}
	return ours, server, err
}

func (s *supervisor) hear(r handover.Report, l *life) {
	switch r.Event {
	case handover.Ready:
		first := !s.state.Mounted()
		l.restarting = false
		s.state.Close()
		s.state = r.State
		if file := s.state.File(handover.Log); file != nil {
			s.log, _ = logging.New(file, slog.LevelWarn, r.LogJSON)
			s.log = s.log.With("mount", s.state.MountPoint)
		} else {
			s.log, _ = logging.New(s.stderr, slog.LevelWarn, r.LogJSON)
		}
		if first {
			s.ready(r.Text)
			notifySystemd(daemon.SdNotifyReady, s.log)
		}
	case handover.CaughtUp:
		if l.caughtUp.IsZero() {
			l.caughtUp = s.clock.Now()
		}
	case handover.Restarting:
		l.restarting = true
	case handover.Ended:
		if l.ended = true; r.Text != "" {
			l.err = errors.New(r.Text)
		}
	}
}
