// Package service puts the parts of a mount together, and takes them apart in order.
// A Service has what is one mount's own, and a Cache what several may share.
package service

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/fusefs"
	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/prefetch"
	"github.com/emberfs/emberfs/internal/recording"
	"github.com/emberfs/emberfs/internal/shared"
)

// Options are the settings of a mount, with all defaults filled in.
type Options struct {
	Source           backing.Source // the caller closes it
	SourceName       string         // as shown in df and stats
	MountPoint       string
	AllowUnreachable bool // mount even if the source cannot be reached, as at boot

	CacheOptions
	Cache *Cache // which has those; with nil, the service opens one for itself

	MetadataTTL  time.Duration
	NegativeTTL  *time.Duration // nil for MetadataTTL
	Prefetch     prefetch.Mode
	MaxBandwidth int64 // bytes a second; 0 for no limit

	AllowOther                  bool
	UID, GID, FileMode, DirMode *uint32 // nil leaves the source's
	MountOptions                []string

	SharedCache, SharedPassword string
	SharedName                  string // stands for the source in block keys
	Scope                       string // as in origin.Identity

	Device, Memory    *os.File // as in fusefs.Options
	OwnDevice         bool
	ReadAhead         *os.File // likewise
	Supervisor        int      // likewise
	Anchor, ID        string   // of the service before
	Restarts, Crashes int64

	Version    string        // of the binary, for stats
	Timeout    time.Duration // of the source, for stats
	SnapshotID string        // of the snapshot that Source shows, if it does

	Trace, Record io.Writer         // nil for none
	Replay        *recording.Reader // nil for none
	Log           *slog.Logger

	isServer bool            // the process is there for the cache alone, so all its memory counts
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

func (o *Options) mountOptions() fusefs.Options {
	return fusefs.Options{
		MountPoint: o.MountPoint, Name: o.SourceName, Source: o.Source,
		AllowOther: o.AllowOther, UID: o.UID, GID: o.GID, FileMode: o.FileMode, DirMode: o.DirMode,
		Device: o.Device, Memory: o.Memory, OwnDevice: o.OwnDevice, ReadAhead: o.ReadAhead, Supervisor: o.Supervisor,
		MountOptions: o.MountOptions, Log: o.Log,
	}
}

// A Service is a running mount.
type Service struct {
	opts       Options
	common     *Cache
	budget     budget.Budget // the Cache's
	flash      *flash.Store  // the Cache's
	id         string        // of its listings and pins; see Cache.reserveID
	prefetcher *prefetch.Prefetcher
	record     *recording.Writer
	started    time.Time
	shared     *shared.Tier
	tree       *meta.Tree
	cache      *blockcache.Cache
	pins       *pins
	scheduler  *blocks.Scheduler
	mount      *fusefs.Mount
	mounted    chan struct{} // closed once that is set
	waits      waitAccount

	closers []func() error // in the order of opening
	closing atomic.Bool
	close   func() error
}

// Start returns when the mount is ready. After an error nothing is left open or mounted.
func Start(ctx context.Context, o Options) (*Service, error) {
	s, err := open(ctx, o)
	if err != nil {
		return nil, err
	}
	options := o.mountOptions()
	options.Tree, options.Cache, options.Budget, options.Scheduler = s.tree, s.cache, s.budget, s.prefetcher
	options.Commands = s
	s.mount, err = fusefs.Start(ctx, options)
	if err != nil {
		s.abandon()
		return nil, err
	}
	close(s.mounted)
	s.record.Start()
	return s, nil
}

// MountDevice only mounts, for a Start in another process.
func MountDevice(o Options) (*os.File, error) { return fusefs.MountDevice(o.mountOptions()) }

// open starts everything but the kernel's side.
func open(ctx context.Context, o Options) (_ *Service, err error) {
	if o.clock == nil {
		o.clock = clockwork.NewRealClock()
	}
	common := o.Cache
	if common != nil {
		common.retain()
	} else if common, err = openCache(o); err != nil {
		return nil, err
	}
	common.starts.Add(1)
	s := &Service{opts: o, common: common, budget: common.budget, flash: common.flash, started: time.Now(), mounted: make(chan struct{}), closers: []func() error{common.Release}}
	s.close = sync.OnceValue(func() (err error) {
		s.closing.Store(true)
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
	if o.SharedCache != "" {
		s.shared, err = shared.Open(shared.Options{URL: o.SharedCache, Password: o.SharedPassword, Log: o.Log, Budget: s.budget, Arena: common.arena})
		if err != nil {
			return nil, err
		}
		s.closers = append(s.closers, s.shared.Close)
	}
	if o.Record != nil {
		s.record = recording.NewWriter(o.Record, o.Log)
		s.closers = append(s.closers, func() error { s.record.Close(); return nil })
	}
	s.prefetcher = prefetch.New(prefetch.Options{
		Mode: o.Prefetch, Budget: s.budget, Clock: clockwork.NewRealClock(), Log: o.Log, Record: s.record, Replay: o.Replay,
	})
	s.id = common.reserveID(o.namesID(), o.MountPoint, o.ID)
	s.pins = newPins(common, s.id)
	s.tree = meta.New(meta.Options{
		Source: o.Source, ID: s.id, Flash: s.flash, TTL: o.MetadataTTL, NegativeTTL: o.NegativeTTL, Budget: s.budget, Log: o.Log,
		MayPrefetch: s.prefetcher.MayList, Missed: s.prefetcher.Missed, Changed: s.pins.changed, Anchor: o.Anchor,
	})
	s.closers = append(s.closers, func() error { s.tree.Close(); common.unregister(s); return nil })
	usedBefore := common.wasUsed
	if err := s.checkSource(ctx); err != nil {
		return nil, err
	}
	s.scheduler = blocks.NewScheduler(o.MaxBandwidth, clockwork.NewRealClock())
	s.cache = common.tiers.Attach(blockcache.Options{
		Source: o.Source, Name: s.blockName(usedBefore), Shared: s.shared, Trace: o.Trace, Log: o.Log, Scheduler: s.scheduler,
	})
	s.prefetcher.Start(s.tree, s.scheduler.Cache)
	common.register(s)
	s.closers = append(s.closers, func() error { s.prefetcher.Close(); s.cache.Close(); return nil }, s.keepPins())
	return s, nil
}

// abandon undoes a start that failed. The start's own error is the one to report.
func (s *Service) abandon() {
	s.common.starts.Add(-1)
	_ = s.Close()
}

// Unmounted is closed once the kernel has let go of the mount.
func (s *Service) Unmounted() <-chan struct{} { return s.mount.Unmounted() }

// Close hands the Cache all that is to be kept, and releases it. It does not unmount.
func (s *Service) Close() error { return s.close() }

// Disconnect follows Close in a process that goes on; see fusefs.Mount.Close.
func (s *Service) Disconnect() error { return s.mount.Close() }
