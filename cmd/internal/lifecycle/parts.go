package lifecycle

// The parts that a server acquires as it starts. Each step does without its part if it may; see standin.go.

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"runtime/debug"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/origin"
)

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
	if s.log != nil || s.isGuest && s.host.isNode {
		log = log.With("mount", s.layout.MountPoint()) // mounts may share a file
	}
	if !s.isGuest {
		slog.SetDefault(log) // for the libraries
		if s.log != nil {
			_ = debug.SetCrashOutput(s.log, debug.CrashOptions{}) // the mount works without it
		}
	}
	s.Backing.Log, s.Service.Log = log, log
	return s.tolerateMissing("its log file", err, func(ctx context.Context) error { return closeIfOpened(s.OpenLog(ctx, s.layout)) })
}

func (s *server) openMetrics(ctx context.Context) (err error) {
	if s.MetricsAddress == "" {
		return nil
	}
	s.metrics, err = setup.ListenForMetrics(ctx, s.MetricsAddress)
	if err == nil {
		s.onRelease(func() { s.metrics.Close() })
	}
	return s.tolerateMissing("metrics", err, func(ctx context.Context) error { return closeIfOpened(setup.ListenForMetrics(ctx, s.MetricsAddress)) })
}

func (s *server) openSource(ctx context.Context) (err error) {
	if err := s.SettleRAM(); err != nil {
		return err
	}
	o := &s.Backing
	o.Budget, o.CoveredRoot, o.Origin = budget.New(s.Service.RAMSize, 0), s.state.File(handover.Covered), s.state.Origin
	o.Environment, o.Identity = s.state.Environment, s.state.Identity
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

// openSnapshot puts the snapshot's names in place of the source's.
func (s *server) openSnapshot(ctx context.Context) error {
	if s.SnapshotFile == "" {
		return nil
	}
	file, reader, err := s.ReadSnapshot(ctx, s.state.File(handover.Snapshot))
	if err != nil {
		return err
	}
	if id := s.state.SnapshotID; id != "" && id != reader.ID {
		return fmt.Errorf("the snapshot %s has been overwritten in place; put back the one that is mounted, or mount again", s.SnapshotFile)
	}
	s.state.Set(handover.Snapshot, file)
	s.state.SnapshotID, s.Service.SnapshotID = reader.ID, reader.ID
	s.Service.Source, err = reader.Over(ctx, s.Service.Source, s.Backing.Timeout, s.Service.Log)
	return err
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
	// Only after a crash may a server go without. In a restart the new settings may be at fault, so it goes back.
	if stateOf(s.state) != takingOver {
		return err
	}
	return s.tolerateMissing("the flash tier", err, dropFlash(s.Config, s.layout, s.canMoveTo))
}

// dropFlash turns the flash tier off in c. The probe succeeds once the tier that c
// asked for can be opened, or another server has opened it and can take the mount.
func dropFlash(c *setup.Config, layout setup.Layout, canMoveTo func(cacheDir string) bool) (probe func(context.Context) error) {
	wanted := *c
	c.Service.FlashSize = 0
	return func(ctx context.Context) error {
		config := wanted
		if err := config.SettleCache(ctx, layout); err != nil {
			return err
		}
		if canMoveTo(config.Service.CacheDir) {
			return nil
		}
		return service.CheckFlash(config.Service)
	}
}

func (s *server) checkShared(context.Context) error {
	wanted := s.Service
	err := service.CheckShared(wanted)
	if err != nil {
		s.Service.SharedCache = ""
	}
	return s.tolerateMissing("the shared cache", err, func(context.Context) error { return service.CheckShared(wanted) })
}

// flagUnchanged reports whether the server before had the same value for a flag.
func (s *server) flagUnchanged(flag string) bool {
	earlier := s.state.Earlier
	return s.state.HasBeenServed() && (earlier == nil || earlier.Settings[flag].Text == s.state.Settings[flag].Text)
}

func (s *server) openTrace(ctx context.Context) (err error) {
	if s.TraceFile == "" {
		return nil
	}
	s.trace, err = s.OpenTrace(ctx, s.layout, s.flagUnchanged("trace"))
	if err == nil {
		s.Service.Trace = s.trace
		s.onRelease(func() { s.trace.Close() })
	}
	return s.tolerateMissing("the trace", err, func(ctx context.Context) error { return closeIfOpened(s.OpenTrace(ctx, s.layout, true)) })
}

func (s *server) openRecord(ctx context.Context) error {
	if s.RecordFile == "" {
		return nil
	}
	file, err := s.OpenRecord(ctx, s.layout, s.flagUnchanged("record"))
	if err == nil {
		s.Service.Record = file
		s.onRelease(func() { file.Close() })
	}
	return s.tolerateMissing("the recording", err, func(ctx context.Context) error { return closeIfOpened(s.OpenRecord(ctx, s.layout, true)) })
}

// openReplay does not resume a replay after a restart: the program's position in it is lost.
func (s *server) openReplay(ctx context.Context) error {
	if s.ReplayFile == "" || s.flagUnchanged("replay") {
		return nil
	}
	file, reader, err := s.OpenReplay(ctx, s.layout)
	if err == nil {
		s.Service.Replay = reader
		s.onRelease(func() { file.Close() })
	}
	return err
}

// closeIfOpened closes what a probe has opened.
func closeIfOpened(opened io.Closer, err error) error {
	if err != nil {
		return err
	}
	return opened.Close()
}
