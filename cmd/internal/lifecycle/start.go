package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/origin"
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
		ctx = context.WithoutCancel(ctx) // only a server can end the mount well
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
	o.ID = state.CacheID
	s.layout, err = s.SettlePaths(ctx, state)
	if err == nil && o.Device == nil && !state.HasBeenServed() {
		err = mounts.CheckFUSE(o.AllowOther)
	}
	if err == nil && s.Supervise && !state.HasBeenServed() && !s.isGuest {
		err = s.checkBinaryStaysInSight()
	}
	for _, step := range []func(context.Context) error{s.openLog, s.openMetrics, s.openSource, s.settleFlash, s.checkShared, s.openTrace} {
		if err == nil {
			err = step(ctx)
		}
	}
	return err
}

func (s *server) checkBinaryStaysInSight() error {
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

func (s *server) openLog(ctx context.Context) (err error) {
	out := s.Stderr
	s.log, err = s.OpenLog(ctx, s.layout)
	if s.log != nil {
		out = s.log
	}
	if s.log != nil && s.isGuest { // see Program.serve for the process's own
		s.onRelease(func() { s.log.Close() })
	}
	log, flush := logging.New(out, s.LogLevel, s.LogJSON)
	s.onRelease(flush)
	if s.log != nil {
		log = log.With("mount", s.layout.MountPoint()) // mounts may share a file
	}
	if !s.isGuest {
		slog.SetDefault(log) // for the libraries
		if s.log != nil {
			_ = debug.SetCrashOutput(s.log, debug.CrashOptions{}) // the mount works without it
		}
	}
	s.Backing.Log, s.Service.Log = log, log
	return s.tolerateMissing("its log file", err, func(ctx context.Context) error { return closed(s.OpenLog(ctx, s.layout)) })
}

func (s *server) openMetrics(ctx context.Context) (err error) {
	if s.MetricsAddress == "" {
		return nil
	}
	s.metrics, err = setup.ListenForMetrics(ctx, s.MetricsAddress)
	if err == nil {
		s.onRelease(func() { s.metrics.Close() })
	}
	return s.tolerateMissing("metrics", err, func(ctx context.Context) error { return closed(setup.ListenForMetrics(ctx, s.MetricsAddress)) })
}

func (s *server) openSource(ctx context.Context) (err error) {
	if err := s.SettleRAM(); err != nil {
		return err
	}
	o := &s.Backing
	o.Budget, o.CoveredRoot, o.Origin = budget.New(s.Service.RAMSize, 0), s.state.File(handover.Covered), s.state.Origin
	o.Environment = s.state.Environment
	if s.isGuest {
		o.Budget = s.host.cache.Budget()
	}
	source, err := backing.Open(ctx, s.Source, *o)
	if err != nil {
		return err
	}
	s.Service.Source = source
	s.onRelease(func() { source.Close() })
	if o.Covered && o.CoveredRoot == nil { // the next server cannot reach it by its path
		root, err := s.HoldSource(ctx)
		s.state.Set(handover.Covered, root)
		return err
	}
	return s.tolerateMissing("the AWS configuration", configError(source), func(ctx context.Context) error {
		again, err := backing.Open(ctx, s.Source, *o)
		if err != nil {
			return err
		}
		defer again.Close()
		return configError(again)
	})
}

func configError(source backing.Source) error {
	if bucket, ok := source.(origin.Source); ok {
		return bucket.ConfigError()
	}
	return nil
}

func (s *server) settleFlash(ctx context.Context) error {
	if s.isGuest {
		return s.joinCache(ctx)
	}
	if s.state.StandIn { // its disk may be what the last server is stuck on
		s.awaitStuckServer()
		return nil
	}
	if err := s.SettleCache(ctx, s.layout); err != nil {
		return s.withoutFlash(err)
	}
	return s.findHost()
}

func (s *server) withoutFlash(err error) error {
	if stateOf(s.state) != takingOver { // then it is what a restart has changed, even for a bystander
		return err
	}
	wanted := *s.Config
	s.Service.FlashSize = 0
	return s.tolerateMissing("the flash tier", err, func(ctx context.Context) error {
		config := wanted
		if err := config.SettleCache(ctx, s.layout); err != nil {
			return err
		}
		if s.canMoveTo(config.Service.CacheDir) {
			return nil
		}
		return service.CheckFlash(config.Service)
	})
}

func (s *server) checkShared(context.Context) error {
	wanted := s.Service
	err := service.CheckShared(wanted)
	if err != nil {
		s.Service.SharedCache = ""
	}
	return s.tolerateMissing("the shared cache", err, func(context.Context) error { return service.CheckShared(wanted) })
}

func (s *server) openTrace(ctx context.Context) (err error) {
	if s.TraceFile == "" {
		return nil
	}
	earlier := s.state.Earlier
	resume := s.state.HasBeenServed() && (earlier == nil || earlier.Settings["trace"].Text == s.TraceFile)
	s.trace, err = s.OpenTrace(ctx, s.layout, resume)
	if err == nil {
		s.Service.Trace = s.trace
		s.onRelease(func() { s.trace.Close() })
	}
	return s.tolerateMissing("the trace", err, func(ctx context.Context) error { return closed(s.OpenTrace(ctx, s.layout, true)) })
}

// closed closes what a probe has opened.
func closed(opened io.Closer, err error) error {
	if err != nil {
		return err
	}
	return opened.Close()
}
