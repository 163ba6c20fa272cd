package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

func (s *server) onRelease(f func()) { s.releases = append(s.releases, f) }

// release lets go of all that was acquired, in the reverse order.
func (s *server) release() {
	for _, f := range slices.Backward(s.releases) {
		f()
	}
	s.releases = nil
}

func (s *server) start() event {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	if s.state.HasBeenServed() {
		ctx = context.WithoutCancel(ctx) // take over despite a stop, since a clean unmount needs a running server
	} else {
		go func() { // or the mounts that leave would wait for this one's source
			select {
			case <-s.host.leaving:
				cancel()
			case <-ctx.Done():
			}
		}()
	}
	switch err := s.acquire(ctx); {
	case errors.Is(err, errHosted), err != nil && ctx.Err() != nil && s.ctx.Err() == nil:
		return moved
	case err != nil && ctx.Err() != nil:
		return stop
	case err != nil:
		return s.fail(err)
	case len(s.missing) > 0:
		return partlyReady
	}
	return ready
}

// acquire mounts, or takes the mount over.
func (s *server) acquire(ctx context.Context) (err error) {
	s.Config, err = s.Configure(s.state)
	if err != nil {
		return err
	}
	showLog := func() {}
	if s.LogLevel > slog.LevelDebug {
		s.Stderr, showLog = logging.Hold(s.Stderr)
	}
	if err := s.prepare(ctx); errors.Is(err, errHosted) {
		return cmp.Or(s.prepareForHost(ctx), err)
	} else if err != nil {
		return err
	}
	removeMountPoint := func() {}
	if s.Service.Device == nil {
		removeMountPoint, err = s.MakeMountPoint(ctx, s.layout)
		if err != nil {
			return err
		}
	}
	if !s.isGuest {
		err = s.openCache(ctx)
	}
	if err == nil {
		s.running, err = service.Start(ctx, s.Service)
	}
	if err != nil {
		removeMountPoint()
		return err
	}
	s.RememberSource(ctx)
	if s.Warning != "" {
		s.Service.Log.Warn(s.Warning)
	}
	if s.trace != nil {
		s.trace.Begin()
	}
	if s.metrics != nil {
		s.onRelease(metrics.Serve(s.metrics, s.running.Stats))
	}
	showLog()
	return nil
}

// openCache lets guests in at once, so that none waits for this mount's source.
func (s *server) openCache(ctx context.Context) error {
	cache, err := s.OpenCache(ctx, s.layout)
	if err != nil && s.Service.FlashSize > 0 && s.withoutFlash(err) == nil {
		cache, err = service.OpenCache(s.Service)
	}
	if err != nil {
		return err
	}
	s.Service.Cache, s.host.cache = cache, cache
	if err := s.keepSettings(); err != nil {
		return err
	}
	s.host.welcomeGuests(s)
	return nil
}

// prepare makes every check that it can before anything is created or mounted.
func (s *server) prepare(ctx context.Context) (err error) {
	state, o := s.state, &s.Service
	o.Device, o.Memory = state.File(handover.Device), state.File(handover.Memory)
	o.Supervisor, o.Restarts, o.Crashes, o.Anchor = state.SupervisorPID, state.Restarts, state.Crashes, state.Anchor
	o.OwnDevice, s.Guest = !state.Borrowed, s.isGuest
	o.ReadAhead, o.Scope = state.File(handover.ReadAhead), state.Identity.Scope
	o.ID, o.Version, o.Timeout = state.CacheID, s.Version, s.Backing.Timeout
	s.layout, err = s.SettlePaths(ctx, state)
	if err == nil && o.Device == nil && !state.HasBeenServed() {
		err = mounts.CheckFUSE(o.AllowOther)
	}
	if err == nil && s.Supervise && !state.HasBeenServed() && !s.isGuest {
		err = s.checkBinaryOutsideMount()
	}
	for _, step := range []func(context.Context) error{
		s.openLog, s.openMetrics, s.openSource, s.openSnapshot, s.settleFlash, s.checkShared, s.openTrace, s.openRecord, s.openReplay,
	} {
		if err == nil {
			err = step(ctx)
		}
	}
	return err
}

func (s *server) checkBinaryOutsideMount() error {
	if binary := runningBinary(); s.layout.IsInMount(binary) {
		return fmt.Errorf("%s is inside the mount, so it could not be started again after a crash; install it elsewhere, or mount without --supervise and with a cache of its own", binary)
	}
	return nil
}

// runningBinary returns this process's path, or "". A binary cannot take over a mount that
// hides that path, even if it is run by a descriptor: a library opens it before main.
func runningBinary() string {
	path, _ := os.Executable()
	return path
}
