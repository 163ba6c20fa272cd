// Package service puts the parts of a mount together, and takes them apart in order.
package service

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/fusefs"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/prefetch"
	"github.com/emberfs/emberfs/internal/shared"
	"github.com/emberfs/emberfs/internal/stats"
)

// Options are the settings of a mount, with all defaults filled in.
type Options struct {
	Source           backing.Source // the caller closes it
	SourceName       string         // as shown in df and stats
	MountPoint       string
	CacheDir         string
	AllowUnreachable bool // mount even if the source cannot be reached, as at boot

	RAMSize, FlashSize, BlockSize int64
	SegmentSize                   int64 // 0 derives it
	RAMPolicy, FlashPolicy        string
	Compression                   string
	Admission                     bool
	MetadataTTL                   time.Duration
	NegativeTTL                   *time.Duration // nil for MetadataTTL
	Prefetch                      prefetch.Mode
	MaxBandwidth                  int64 // bytes a second; 0 for no limit

	AllowOther                  bool
	UID, GID, FileMode, DirMode *uint32 // nil leaves the source's
	MountOptions                []string

	SharedCache, SharedPassword string
	SharedName                  string // stands for the source in block keys

	Device, Memory    *os.File // as in fusefs.Options
	Anchor            string   // of the service before
	Supervisor        int      // its process ID; 0 for none
	Restarts, Crashes int64

	Trace io.Writer // nil for none
	Log   *slog.Logger

	resident func() int64    // nil unless the process is the mount's alone
	openFile disk.Opener     // where tests put in faults
	clock    clockwork.Clock // of the pins' keeper; nil for the real one
}

func (o *Options) checkBlockSize() error {
	if o.BlockSize < frame.Size || o.BlockSize > 4<<20 || o.BlockSize%disk.Page != 0 {
		return errors.New("--block-size must be a multiple of 4KiB from 16KiB to 4MiB")
	}
	return nil
}

func (o *Options) flashOptions() flash.Options {
	return flash.Options{
		Dir: o.CacheDir, Size: o.FlashSize, SegmentSize: o.SegmentSize, MaxEntry: max(frame.RawSize(int(o.BlockSize)), meta.MaxStored),
		Policy: o.FlashPolicy, Admission: o.Admission, Log: o.Log, Open: o.openFile, Budget: budget.New(o.RAMSize, o.FlashSize),
	}
}

// A Service is a running mount.
type Service struct {
	opts       Options
	budget     budget.Budget
	prefetcher *prefetch.Prefetcher
	started    time.Time
	flash      *flash.Store
	shared     *shared.Tier
	tree       *meta.Tree
	cache      *blockcache.Cache
	pins       *pins
	mount      *fusefs.Mount

	newCache os.FileInfo    // the cache directory, if it was not there before
	closers  []func() error // in the order of opening
	close    func() error
}

// Start returns when the mount is ready. After an error nothing is left open or mounted.
func Start(ctx context.Context, o Options) (*Service, error) {
	tuneRuntime()
	o.resident = func() int64 { return resident(os.Getpid()) + resident(o.Supervisor) }
	s, err := open(ctx, o)
	if err != nil {
		return nil, err
	}
	s.mount, err = fusefs.Start(ctx, fusefs.Options{
		MountPoint: o.MountPoint, Name: o.SourceName, Source: o.Source, Tree: s.tree, Cache: s.cache,
		AllowOther: o.AllowOther, UID: o.UID, GID: o.GID, FileMode: o.FileMode, DirMode: o.DirMode,
		Device: o.Device, Memory: o.Memory, Supervisor: o.Supervisor,
		MountOptions: o.MountOptions, Log: o.Log, Budget: s.budget, Scheduler: s.prefetcher,
	})
	if err != nil {
		s.abandon()
		return nil, err
	}
	return s, nil
}

// open starts everything but the kernel's side.
func open(ctx context.Context, o Options) (_ *Service, err error) {
	if o.clock == nil {
		o.clock = clockwork.NewRealClock()
	}
	s := &Service{opts: o, budget: budget.New(o.RAMSize, o.FlashSize), started: time.Now()}
	s.prefetcher = prefetch.New(prefetch.Options{Mode: o.Prefetch, Budget: s.budget, Clock: clockwork.NewRealClock(), Log: o.Log})
	s.close = sync.OnceValue(func() (err error) {
		for _, closer := range slices.Backward(s.closers) {
			err = errors.Join(err, closer())
		}
		return err
	})
	defer func() {
		if err != nil {
			s.abandon()
		}
	}()
	if err := o.checkBlockSize(); err != nil {
		return nil, err
	}
	codec, err := frame.ParseCodec(o.Compression)
	if err != nil {
		return nil, err
	}
	memory := arena.New(0) // the block cache sets its limit
	if o.SharedCache != "" {
		s.shared, err = shared.Open(shared.Options{URL: o.SharedCache, Password: o.SharedPassword, Log: o.Log, Budget: s.budget, Arena: memory})
		if err != nil {
			return nil, err
		}
		s.closers = append(s.closers, s.shared.Close)
	}
	if o.FlashSize > 0 {
		_, err = os.Lstat(o.CacheDir)
		missing := errors.Is(err, os.ErrNotExist)
		s.flash, err = flash.Open(o.flashOptions())
		if err != nil {
			return nil, err
		}
		s.closers = append(s.closers, s.flash.Close)
		if missing {
			s.newCache, _ = os.Stat(o.CacheDir)
		}
	}
	s.pins = newPins(s.flash, o.Source.Traits().ID)
	s.tree = meta.New(meta.Options{
		Source: o.Source, Flash: s.flash, TTL: o.MetadataTTL, NegativeTTL: o.NegativeTTL, Budget: s.budget, Log: o.Log,
		MayPrefetch: s.prefetcher.MayList, Missed: s.prefetcher.Missed, Changed: s.pins.changed, Anchor: o.Anchor,
	})
	s.closers = append(s.closers, func() error { s.tree.Close(); return nil })
	usedBefore := s.flash.Stats().Entries > 0
	if err := s.checkSource(ctx); err != nil {
		return nil, err
	}
	name := s.blockName(usedBefore)
	scheduler := blocks.NewScheduler(o.MaxBandwidth, clockwork.NewRealClock())
	s.cache, err = blockcache.New(blockcache.Options{
		Source: o.Source, Name: name, Flash: s.flash, Shared: s.shared, BlockSize: int(o.BlockSize),
		RAMSize: o.RAMSize, RAMPolicy: o.RAMPolicy, Codec: codec, Trace: o.Trace, Log: o.Log,
		Budget: s.budget, Scheduler: scheduler, Resident: o.resident, Arena: memory,
	})
	if err != nil {
		return nil, err
	}
	s.prefetcher.Start(s.tree, scheduler.Cache)
	s.closers = append(s.closers, func() error { s.prefetcher.Close(); s.cache.Close(); return nil }, s.keepPins())
	return s, nil
}

// abandon undoes a start that failed, so that a mistyped source leaves no cache
// directory behind. The start's own error is the one to report.
func (s *Service) abandon() {
	_ = s.Close()
	if there, _ := os.Stat(s.opts.CacheDir); os.SameFile(s.newCache, there) { // and not a disk that was mounted meanwhile
		_ = os.RemoveAll(s.opts.CacheDir)
	}
}

// Unmounted is closed once the kernel has let go of the mount.
func (s *Service) Unmounted() <-chan struct{} { return s.mount.Unmounted() }

// Close saves the cache and frees its directory. It does not unmount.
func (s *Service) Close() error { return s.close() }

// Stats returns the mount's figures.
func (s *Service) Stats() stats.Snapshot {
	h := s.opts.Source.Health()
	snapshot := stats.Snapshot{
		MountPoint: s.opts.MountPoint, UptimeSeconds: time.Since(s.started).Seconds(),
		Source: stats.Source{
			Name: s.opts.SourceName, Reachable: !h.Down && h.Silence < meta.StaleAfter,
			Requests: h.Requests, Bytes: h.Bytes, Errors: h.Errors, Answers: h.Answers,
			HedgedRequests: h.HedgedRequests, SecondRequests: h.HedgedRequests,
			LatencySeconds:  h.Latency.Seconds() / float64(max(h.Answers, 1)),
			DataWaitSeconds: s.prefetcher.Waited().Seconds(), NamesWaitSeconds: s.tree.Waited().Seconds(),
		},
		Prefetch: s.prefetcher.Stats(),
		Process: stats.Process{
			PID: os.Getpid(), Goroutines: runtime.NumGoroutine(), Inodes: s.mount.Inodes(),
			SupervisorPID: s.opts.Supervisor, Restarts: s.opts.Restarts, Crashes: s.opts.Crashes,
		},
	}
	s.cache.Stats(&snapshot)
	return snapshot
}
