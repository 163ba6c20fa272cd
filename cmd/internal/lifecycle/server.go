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

// A server answers the kernel for one mount.
type server struct {
	Program
	*setup.Config
	host      *host
	isGuest   bool            // and not the mount that the process was started for
	ctx       context.Context // ends when it is asked to stop
	askToStop context.CancelFunc
	state     *handover.State

	// What it has acquired; see start.go.
	layout      setup.Layout
	log         *os.File          // nil for standard error
	metrics     net.Listener      // nil without --metrics-address
	trace       *setup.OutputFile // nil without --trace
	running     *service.Service  // nil until it has started
	wasShutDown bool              // shutDown has been called
	control     *control.Server   // nil until it serves
	missing     []missingPart
	releases    []func()

	next     *handover.State // of a restart, from its event on
	movesTo  string          // the socket of the host that has its cache directory, if another has
	hasMoved bool
	stays    bool  // the process goes on for its guests, though this mount has ended
	err      error // what it will exit with
}

// serve runs the process's own mount, and whatever guests join it.
func (p Program) serve(ctx context.Context, state *handover.State) error {
	h := newHost(ctx, p)
	s := h.newServer(state, false)
	defer func() {
		s.state.Take(handover.Hosting).Close()
		h.socket.Close()
		s.log.Close() // only now, since the cache writes to it too
	}()
	err := s.live()
	if s.hasMoved && supervisorOf(s.state).File == nil {
		return p.supervise(ctx, s.state, s.movesTo)
	}
	if s.stays {
		return cmp.Or(h.serveGuests(), err)
	}
	return err
}

// live takes a mount through its life in this process. If it has a supervisor,
// it is left to that to announce the mount, and to report its end.
func (s *server) live() error {
	link := supervisorOf(s.state)
	if link.File != nil {
		s.Announce = func(string) {}
		go func() {
			_, _ = link.Receive() // nothing comes but the end
			s.askToStop()
		}()
	}
	run(s, stateOf(s.state), start)
	if s.err != nil && s.control != nil && s.log != nil {
		s.Service.Log.Error("the mount ended badly", "error", s.err)
	}
	s.release()
	s.err = cmp.Or(s.err, s.host.remove(s)) // if it never came to save the cache

	report := handover.Report{Event: handover.Ended, ClosesFiles: s.isGuest || s.stays}
	if s.hasMoved {
		// A mount that was served here keeps its files and its link open until we exit or exec,
		// since the supervisor starts the next server when the link closes.
		closesFiles := s.running == nil && link.File != nil
		report = handover.Report{Event: handover.Moved, Text: s.movesTo, State: s.state.With(movingRoles...), ClosesFiles: closesFiles}
	} else if s.err != nil {
		report.Text = s.err.Error()
	}
	reported := link.File != nil && link.Send(report) == nil
	if report.ClosesFiles {
		s.closeFiles()
	}
	if reported {
		return nil
	}
	return s.err
}

// closeFiles lets go of the mount before the process ends.
func (s *server) closeFiles() {
	if s.running != nil {
		s.state.Take(handover.Device) // Disconnect closes it, so state.Close must not
		if err := s.running.Disconnect(); err != nil {
			s.Service.Log.Warn("programs that still use the mount may have to wait for the end of its server", "error", err)
		}
	}
	supervisorOf(s.state).HangUp()
	s.state.Take(handover.Hosting) // which is the host's
	s.state.Close()
}

// stateOf returns the state in which a server begins.
func stateOf(handed *handover.State) lifeState {
	switch {
	case !handed.HasBeenServed():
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
	case move:
		s.hasMoved, s.err = true, nil
		return "", false
	}
	s.quit()
	return "", false
}

func (s *server) fail(err error) event {
	s.err = err
	return failed
}

func (s *server) serve() event {
	resumed := s.state.HasBeenServed()
	if err := s.completeState(); err != nil {
		return s.fail(err)
	}
	s.announce(resumed)
	s.host.noteServing(s)
	if socket := s.state.File(handover.Control); socket != nil {
		var err error
		s.control, err = control.Serve(socket, controlled{s.running, s}, s.askToStop)
		if err != nil {
			return s.fail(err)
		}
	}
	probing, cancel := context.WithCancel(s.ctx)
	defer cancel()
	go s.restartWhenAPartIsBack(probing)
	select {
	case <-s.ctx.Done():
		return stop
	case <-s.host.leaving:
		s.next = s.host.restart.stateFor(s)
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
	if s.Daemon && !s.isGuest {
		detach()
	}
	link, caughtUp := supervisorOf(s.state), s.running.CaughtUp()
	kept := s.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Snapshot, handover.Program, handover.ReadAhead)
	kept.Earlier, kept.Failure, kept.Bystander = nil, "", false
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
	s.notifySystemd(daemon.SdNotifyReady)
}

// notifySystemd leaves a guest's unit to its supervisor.
func (s *server) notifySystemd(state string) {
	if !s.isGuest {
		notifySystemd(state, s.Service.Log)
	}
}

// shutDown ends the commands that are under way, and then has the cache saved, unless that has been done.
func (s *server) shutDown(saveCache func(*service.Service) error) error {
	if s.wasShutDown {
		return nil
	}
	s.wasShutDown = true
	if s.control == nil {
		return saveCache(s.running)
	}
	return s.control.Shutdown(func() error { return saveCache(s.running) })
}

func (s *server) save() event {
	s.notifySystemd(daemon.SdNotifyStopping)
	err := s.shutDown(func(running *service.Service) error {
		if socket := s.state.File(handover.Control); socket != nil {
			control.Shut(socket)
		}
		return cmp.Or(running.Close(), s.host.remove(s))
	})
	s.err = cmp.Or(err, s.err)
	if s.err != nil {
		return failed
	}
	return finished
}

// handOver returns only for a guest, or if this process stays what it is.
func (s *server) handOver() event {
	err := s.shutDown(func(running *service.Service) error { return cmp.Or(running.HandOver(s.ctx), s.host.remove(s)) })
	if err != nil {
		s.Service.Log.Warn("the cache was not saved whole before the restart", "error", err)
	}
	if s.ctx.Err() != nil { // the next server would not know that it was asked to stop
		s.err = err
		return stop
	}
	s.state = s.next
	if s.isGuest {
		return moved
	}
	s.release()
	_ = supervisorOf(s.state).Send(handover.Report{Event: handover.Restarting})
	return s.fail(fmt.Errorf("cannot run %s: %w", s.state.Installed, s.state.Exec()))
}

// fallBack returns to the setup before a restart. It returns only for a guest, or if the mount is to end.
func (s *server) fallBack() event {
	s.release()
	_ = s.host.remove(s) // s.err is what went wrong
	state := s.state
	if s.ctx.Err() != nil && state.SupervisorPID == 0 { // an exec would lose the stop, and no supervisor would repeat it
		return failed
	}
	state.Setup, state.Earlier, state.Failure = *state.Earlier, nil, s.err.Error()
	state.Restarts--
	if s.isGuest {
		state.Take(handover.Program).Close()
		state.Set(handover.Program, state.Take(handover.Fallback))
		return moved
	}
	state.Set(handover.Program, state.Take(handover.Fallback))
	return s.fail(fmt.Errorf("%w; and going back failed: %w", s.err, state.Exec()))
}

func (s *server) quit() {
	// s.err, if anything, is what the user must mend.
	switch served := s.state.HasBeenServed(); {
	case served && s.state.SupervisorPID == 0:
		s.state.Close()
		_ = unmountOurs(s.state, slog.Default())
	case !served && s.state.Prepared:
		_ = unmountOurs(s.state, slog.Default())
	}
}
