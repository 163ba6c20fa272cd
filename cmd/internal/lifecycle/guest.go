package lifecycle

// A mount becomes a guest in two steps. Its own process starts as a server does,
// and finds that the cache directory has a host. It resolves all that depends on
// its working directory and environment, mounts, and moves. The host then starts
// a server for it, on the cache that is open already.

import (
	"context"
	"errors"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

var errHosted = errors.New("another server has the cache directory")

// movingRoles are the files that go with a mount from one process to the next.
var movingRoles = []handover.Role{
	handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Snapshot,
	handover.Program, handover.Fallback, handover.Client, handover.ReadAhead,
}

// claimSocket reports whether this process has the cache directory's socket, or could get it.
func (s *server) claimSocket() bool {
	name := handover.SocketFor(s.Service.CacheDir)
	if handover.ListensOn(s.state.File(handover.Hosting), name) { // since before a restart
		return true
	}
	s.state.Take(handover.Hosting).Close()
	socket, err := handover.Listen(name)
	s.state.Set(handover.Hosting, socket)
	return err == nil
}

// findHost returns errHosted if the mount is to move. Otherwise the directory's
// flock decides, which also keeps out a server that cannot be a host.
func (s *server) findHost() error {
	if s.isGuest || s.state.Trial || !s.NamesCacheDir() {
		return nil
	}
	// A host may be between binding its socket and listening on it, or may end meanwhile.
	const tries, pause = 10, 20 * time.Millisecond
	for range tries {
		if s.claimSocket() {
			return nil
		}
		if s.canMoveTo(s.Service.CacheDir) {
			s.movesTo = handover.SocketFor(s.Service.CacheDir)
			return errHosted
		}
		time.Sleep(pause)
	}
	return nil
}

// canMoveTo reports whether a cache directory has a host, and the mount a way there.
func (s *server) canMoveTo(cacheDir string) bool {
	if s.state.SupervisorPID != 0 && !s.state.SupervisorSupportsMoves {
		return false
	}
	link, _, err := handover.Dial(handover.SocketFor(cacheDir))
	link.Close()
	return err == nil
}

// prepareForHost does for a new mount what the host cannot. That includes mounting:
// autofs lets only the automounter's process group touch a mount point that is being mounted.
func (s *server) prepareForHost(ctx context.Context) error {
	state := s.state
	if state.HasBeenServed() || state.Prepared {
		return nil
	}
	if err := s.checkBinaryOutsideMount(); err != nil {
		return err
	}
	s.noteSource()
	if s.log != nil {
		s.keepSetting("log-file", s.log.Name())
	}
	if err := setup.AnchorPaths(state.Settings); err != nil {
		return err
	}
	if !state.Borrowed {
		removeMountPoint, err := s.MakeMountPoint(ctx, s.layout)
		if err != nil {
			return err
		}
		device, err := service.MountDevice(s.Service)
		if err != nil {
			removeMountPoint()
			return err
		}
		state.Set(handover.Device, device)
		m, _ := emberfsAt(state.MountPoint)
		state.DeviceNumber = m.Device
	}
	s.RememberSource(ctx)
	state.Prepared = true
	return nil
}
