package lifecycle

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// Programs wait for a server that takes over after a crash, so it starts without
// whatever is optional and away: a log file, a port, a certificate, the cache. It
// then stands in. It probes for those parts, and when one is back it restarts in
// place, so that there is only one way of acquiring anything.

// The probes come at twice the interval each time.
const firstProbe, lastProbe = 500 * time.Millisecond, 30 * time.Second

// A missingPart is something that a server does without.
type missingPart struct {
	name  string
	probe func(context.Context) error // succeeds if a start would get it now
}

// without returns err, unless programs depend on this server and there is no
// earlier setup to go back to. Then it notes that the part is missing.
func (s *server) without(part string, err error, probe func(context.Context) error) error {
	if err == nil || stateOf(s.state) != takingOver {
		return err
	}
	s.Service.Log.Warn("the mount goes on without "+part+" for now", "error", err)
	s.missing = append(s.missing, missingPart{part, probe})
	return nil
}

var errUndead = errors.New("a server that cannot finish dying still has it")

// awaitUndead notes that the cache is missing until the server before is gone.
func (s *server) awaitUndead() {
	pid := s.state.UndeadPID
	s.missing = append(s.missing, missingPart{"the flash tier", func(context.Context) error {
		if !isGone(pid) {
			return errUndead
		}
		return nil
	}})
	s.Service.Log.Warn("the mount goes on without the flash tier for now", "error", errUndead)
}

// isGone is false for the 0 of a supervisor that tells no ID. That one replaces a stand-in itself.
func isGone(pid int) bool { return pid > 0 && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) }

// awaitMissingParts closes a channel once one of them is back.
func (s *server) awaitMissingParts(ctx context.Context, back chan<- struct{}) {
	for wait := firstProbe; len(s.missing) > 0; wait = min(2*wait, lastProbe) {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		for _, part := range s.missing {
			if part.probe(ctx) != nil || handover.Stuck(syscall.Getpid()) {
				continue
			}
			s.Service.Log.Info("restarting to take up " + part.name + " again")
			close(back)
			return
		}
	}
}
