package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// Programs wait for a server that takes over after a crash, so it starts without
// whatever is optional and away: a log file, a port, a certificate, the cache. It
// then stands in. It probes for those parts, and when one is back it restarts in
// place, so that there is only one way of acquiring anything.

// The probes come at twice the interval each time.
const minProbeInterval, maxProbeInterval = 500 * time.Millisecond, 30 * time.Second

// A missingPart is something that a server does without.
type missingPart struct {
	name  string
	probe func(context.Context) error // succeeds if a start would get it now
}

// tolerateMissing returns err, unless programs depend on this server and going back
// to an earlier setup would not help. Then it notes that the part is missing.
func (s *server) tolerateMissing(part string, err error, probe func(context.Context) error) error {
	if err == nil || stateOf(s.state) != takingOver && !s.state.Bystander {
		return err
	}
	s.noteMissing(part, err, probe)
	return nil
}

func (s *server) noteMissing(part string, err error, probe func(context.Context) error) {
	s.Service.Log.Warn("the mount goes on without "+part+" for now", "error", err)
	s.missing = append(s.missing, missingPart{part, probe})
}

var errStuckServer = errors.New("a server that cannot finish dying still has it")

// awaitStuckServer notes that the cache is missing until the server before is gone.
func (s *server) awaitStuckServer() {
	pid := s.state.StuckPID
	s.noteMissing("the flash tier", errStuckServer, func(context.Context) error {
		if !hasExitedOrRecovered(pid) {
			return errStuckServer
		}
		return nil
	})
}

// hasExitedOrRecovered is true once a stuck server is gone, or has come out of a stuck exec.
// It is false for 0. Supervisors of earlier releases send no ID, and replace a stand-in themselves.
func hasExitedOrRecovered(pid int) bool { return pid > 0 && !handover.Dying(pid) }

// awaitMissingPart returns true once one of the parts is available, so that a restart would get it.
// It returns false if there are none, or ctx ends.
func awaitMissingPart(ctx context.Context, log *slog.Logger, parts []missingPart) bool {
	for wait := minProbeInterval; len(parts) > 0; wait = min(2*wait, maxProbeInterval) {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return false
		}
		for _, part := range parts {
			// A stuck thread, such as that of an earlier probe, would hold up the exec.
			if !handover.Stuck(syscall.Getpid()) && part.probe(ctx) == nil {
				log.Info("restarting to take up " + part.name + " again")
				return true
			}
		}
	}
	return false
}

// restartWhenAPartIsBack restarts in place once a missing part is available.
func (s *server) restartWhenAPartIsBack(ctx context.Context) {
	select {
	case <-s.host.started:
	case <-ctx.Done():
		return
	}
	if !awaitMissingPart(ctx, s.Service.Log, s.missing) {
		return
	}
	if s.host.isNode {
		s.host.restartNode()
		return
	}
	s.host.evacuate(&restartPlan{askedOf: s, keepsHostSocket: true})
}
