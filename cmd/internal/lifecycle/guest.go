package lifecycle

// A mount becomes a guest in two steps. Its own process starts as a server does,
// and finds that the cache directory has a host. It resolves all that depends on
// its working directory and environment, mounts, and moves. The host then starts
// a server for it, on the cache that is open already.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

var errHosted = errors.New("another server has the cache directory")

// movingRoles are the files that go with a mount from one process to the next.
var movingRoles = []handover.Role{
	handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Program, handover.Fallback, handover.Client,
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

// findHost returns errHosted if the mount is to move. Otherwise the lock on the
// directory has the last word, as it does against a server that cannot be a host.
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
	if s.state.SupervisorPID != 0 && !s.state.SupervisorFollows {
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
	if state.Mounted() || state.Prepared {
		return nil
	}
	if err := s.checkBinaryStaysInSight(); err != nil {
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

func copySetting(to, from map[string]handover.Setting, name string) {
	delete(to, name)
	if setting, given := from[name]; given {
		to[name] = setting
	}
}

// joinCache has a guest use the host's cache. What the guest says of the cache must agree
// with that, unless it is taken over from a server that is gone, and programs wait.
func (s *server) joinCache(ctx context.Context) error {
	var given []string
	for _, name := range service.CacheFlags() {
		if _, ok := s.state.Settings[name]; ok && stateOf(s.state) != takingOver {
			given = append(given, name)
		}
	}
	if stateOf(s.state) == handingOver && s.host.failure != "" { // in the same restart
		return errors.New(s.host.failure)
	}
	if len(given) > 0 {
		if err := s.SettleCache(ctx, s.layout); err != nil {
			return err
		}
	}
	if err := s.host.cache.Join(&s.Service, given); err != nil {
		return err
	}
	for _, name := range service.CacheFlags() { // in case this mount's server is the next host
		copySetting(s.state.Settings, s.host.settings, name)
	}
	if s.state.Mounted() {
		return nil
	}
	return s.checkRoomAmongMounts()
}

func (s *server) checkRoomAmongMounts() error {
	others, count := s.host.others(s)
	if count >= s.host.cache.Budget().MaxMounts() {
		return fmt.Errorf("the cache in %s has %d mounts, and its --ram-size allows no more; raise that with 'emberfs restart', or give another --cache-dir", s.Service.CacheDir, count)
	}
	for _, other := range others {
		// A server that waited for itself could not be restarted, or even killed.
		if s.layout.LeadsThrough(other.layout) || other.layout.LeadsThrough(s.layout) {
			return fmt.Errorf("this mount and the one at %s cannot share a cache, since the source or mount point of one is inside the other; give another --cache-dir", other.layout.MountPoint())
		}
	}
	return nil
}
