package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

var errAborted = errors.New("the kernel's connection was aborted, as by 'umount -f' or a request timeout, so the mount has ended; mount it again")

// A server is the process that answers the kernel.
type server struct {
	Program
	*setup.Config
	ctx       context.Context // ends when it is asked to stop
	askToStop context.CancelFunc
	state     *handover.State

	// What it has acquired; see start.go.
	layout   setup.Layout
	log      *os.File         // nil for standard error
	metrics  net.Listener     // nil without --metrics-address
	trace    *setup.TraceFile // nil without --trace
	running  *service.Service // nil until it has started
	saved    bool             // the cache has been, or that was tried
	control  *control.Server  // nil until it serves
	missing  []missingPart
	releases []func()

	next *handover.State // of a restart, from its event on
	err  error           // what it will exit with
}

func (p Program) serve(ctx context.Context, state *handover.State) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &server{Program: p, ctx: ctx, askToStop: cancel, state: state}
	defer s.release()
	run(s, stateOf(state), start)
	if s.err != nil && s.control != nil && s.log != nil {
		s.Service.Log.Error("the mount ended badly", "error", s.err)
	}
	return s.err
}

// serveUnderSupervisor leaves it to the supervisor to announce the mount, and to report its end.
func (p Program) serveUnderSupervisor(ctx context.Context, state *handover.State) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	link := supervisorOf(state)
	go func() {
		_, _ = link.Receive() // nothing comes but the end
		cancel()
	}()
	p.Announce = func(string) {}
	report := handover.Report{Event: handover.Ended}
	err := p.serve(ctx, state)
	if err != nil {
		report.Text = err.Error()
	}
	if link.Send(report) != nil {
		return err
	}
	return nil
}

// stateOf returns the state in which a server begins.
func stateOf(handed *handover.State) lifeState {
	switch {
	case !handed.Mounted():
		return mounting
	case handed.Earlier != nil:
		return handingOver
	}
	return takingOver
}

func supervisorOf(state *handover.State) handover.Link {
	return handover.Link{File: state.File(handover.Supervisor)}
}

func (*server) pick(t transition) action { return t.server }

func (s *server) do(a action) (e event, more bool) {
	switch a {
	case start:
		return s.start(), true
	case serve:
		return s.serve(), true
	case handOver:
		return s.handOver(), true
	case fallBack:
		return s.fallBack(), true
	case unmount:
		s.err = cmp.Or(s.err, unmountOurs(s.state, s.Service.Log))
		return s.save(), true
	case save:
		return s.save(), true
	}
	s.quit()
	return "", false
}

func (s *server) fail(err error) event {
	s.err = err
	return failed
}

func (s *server) serve() event {
	resumed := s.state.Mounted()
	if err := s.completeState(); err != nil {
		return s.fail(err)
	}
	s.announce(resumed)
	restarts := make(chan *handover.State)
	var err error
	s.control, err = control.Serve(s.state.File(handover.Control), controlled{s.running, s, restarts}, s.askToStop)
	if err != nil {
		return s.fail(err)
	}
	probing, cancel := context.WithCancel(s.ctx)
	defer cancel()
	partIsBack := make(chan struct{})
	go s.awaitMissingParts(probing, partIsBack)
	select {
	case <-s.ctx.Done():
		return stop
	case <-partIsBack:
		s.next = s.successor()
		return restart
	case s.next = <-restarts:
		return restart
	case <-s.running.Unmounted():
	}
	if wasAborted(s.state) {
		s.err = errAborted
		return aborted
	}
	return unmounted
}

// announce tells all who wait that the mount is served. A supervisor that cannot be told is gone.
func (s *server) announce(resumed bool) {
	if s.Daemon {
		detach()
	}
	link, caughtUp := supervisorOf(s.state), s.running.CaughtUp()
	kept := s.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Program)
	kept.Earlier, kept.Failure = nil, ""
	kept.Set(handover.Log, s.log)
	_ = link.Send(handover.Report{Event: handover.Ready, Text: s.readyLine(), State: kept, LogJSON: s.LogJSON})
	go func() {
		<-caughtUp
		_ = link.Send(handover.Report{Event: handover.CaughtUp})
	}()
	s.concludeRestart()
	if !resumed {
		s.Announce(s.readyLine())
	}
	notifySystemd(daemon.SdNotifyReady, s.Service.Log)
}

// shutDown ends the commands that are under way, and then has the cache saved, unless that has been done.
func (s *server) shutDown(saveCache func(*service.Service) error) error {
	if s.saved {
		return nil
	}
	s.saved = true
	if s.control == nil {
		return saveCache(s.running)
	}
	return s.control.Shutdown(func() error { return saveCache(s.running) })
}

func (s *server) save() event {
	notifySystemd(daemon.SdNotifyStopping, s.Service.Log)
	err := s.shutDown(func(running *service.Service) error {
		if socket := s.state.File(handover.Control); socket != nil {
			control.Shut(socket)
		}
		return running.Close()
	})
	s.err = cmp.Or(err, s.err)
	if s.err != nil {
		return failed
	}
	return finished
}

// handOver returns only if this process stays what it is.
func (s *server) handOver() event {
	err := s.shutDown(func(running *service.Service) error { return running.HandOver(s.ctx) })
	if err != nil {
		s.Service.Log.Warn("the cache was not saved whole before the restart", "error", err)
	}
	if s.ctx.Err() != nil { // the next server would not know that it was asked to stop
		s.err = err
		return stop
	}
	s.release()
	_ = supervisorOf(s.state).Send(handover.Report{Event: handover.Restarting})
	s.state = s.next
	return s.fail(fmt.Errorf("cannot run %s: %w", s.state.Installed, s.state.Exec()))
}

// fallBack returns to the setup before a restart. It returns only if that fails too.
func (s *server) fallBack() event {
	s.release()
	state := s.state
	state.Setup, state.Earlier, state.Failure = *state.Earlier, nil, s.err.Error()
	state.Restarts--
	state.Set(handover.Program, state.Take(handover.Fallback))
	return s.fail(fmt.Errorf("%w; and going back failed: %w", s.err, state.Exec()))
}

func (s *server) quit() {
	if s.state.SupervisorPID == 0 {
		s.state.Close()
		_ = unmountOurs(s.state, slog.Default()) // s.err is what the user must mend
	}
}
