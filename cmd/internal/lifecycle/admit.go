package lifecycle

// The host's side of a join; see guest.go.

import (
	"context"
	"errors"
	"fmt"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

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
	// If the host's restart had to go back, so must that of a guest which restarted with it.
	if earlier := s.state.Earlier; earlier != nil && s.host.failure != "" && earlier.Settings["cache-dir"].Text == s.host.settings["cache-dir"].Text {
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
	s.host.noteStarting(s) // before the check, so that of two concurrent joins at least one sees the other
	if stateOf(s.state) == takingOver {
		return nil
	}
	return s.checkRoomAmongMounts()
}

func (s *server) checkRoomAmongMounts() error {
	others, count := s.host.others(s)
	if !s.state.HasBeenServed() && count >= s.host.cache.Budget().MaxMounts() {
		if s.host.isNode {
			return fmt.Errorf("the node has %d mounts, and its RAM budget allows no more; raise that, or spread the pods", count)
		}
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
