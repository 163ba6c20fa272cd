package cmd

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/budget"
)

// A process holds what one mount has acquired.
type process struct {
	*mountConfig
	state    *handover.State
	layout   layout
	trace    *traceFile // nil without --trace
	running  *service.Service
	log      *os.File     // nil for standard error
	metrics  net.Listener // nil without --metrics-address
	releases []func()
}

func (p *process) onRelease(f func()) { p.releases = append(p.releases, f) }

func (p *process) release() {
	for i := len(p.releases) - 1; i >= 0; i-- {
		p.releases[i]()
	}
	p.releases = nil
}

// start mounts, or takes the mount over.
func (p *process) start(ctx context.Context, stderr io.Writer) (err error) {
	if p.mountConfig, err = configFrom(p.state); err != nil {
		return err
	}
	if p.state.Mounted() {
		ctx = context.WithoutCancel(ctx) // only a server can end the mount well
	}
	showLog := func() {}
	if p.logLevel > slog.LevelDebug {
		stderr, showLog = logging.Hold(stderr)
	}
	if err := p.prepare(ctx, stderr); err != nil {
		return err
	}
	removeMountPoint := func() {}
	if p.service.Device == nil {
		if removeMountPoint, err = patiently(ctx, p.backing.Timeout, "the mount point "+p.layout.mountPoint, p.layout.makeMountPoint); err != nil {
			return err
		}
	}
	p.running, err = p.startService(ctx, p.layout)
	if err != nil && p.service.FlashSize > 0 && p.without("the flash tier", err) == nil {
		p.service.FlashSize = 0
		p.running, err = service.Start(ctx, p.service)
	}
	if err != nil {
		removeMountPoint()
		return err
	}
	if p.trace != nil {
		p.trace.begin()
	}
	if p.metrics != nil {
		p.onRelease(metrics.Serve(p.metrics, p.running.Stats))
	}
	showLog()
	return nil
}

// prepare makes every check that it can before anything is created or mounted.
func (p *process) prepare(ctx context.Context, stderr io.Writer) (err error) {
	s, o := p.state, &p.service
	o.Device, o.Memory = s.File(handover.Device), s.File(handover.Memory)
	o.Supervisor, o.Restarts, o.Crashes, o.Anchor = s.SupervisorPID, s.Restarts, s.Crashes, s.Anchor
	if p.layout, err = p.settlePaths(ctx, s); err != nil {
		return err
	}
	if o.Device == nil && !s.Mounted() {
		if err := mounts.CheckFUSE(o.AllowOther); err != nil {
			return err
		}
	}
	if err := p.startLog(ctx, stderr); err != nil {
		return err
	}
	if p.metricsAddress != "" {
		if p.metrics, err = listenForMetrics(ctx, p.metricsAddress); err == nil {
			p.onRelease(func() { p.metrics.Close() })
		} else if p.without("metrics", err) != nil {
			return err
		}
	}
	if o.RAMSize, err = ramSize(p.ramSize, machineMemory()); err != nil {
		return err
	}
	if err := p.openSource(ctx); err != nil {
		return err
	}
	if err := p.settleCache(ctx, p.layout); err != nil {
		if p.without("the flash tier", err) != nil {
			return err
		}
		o.FlashSize = 0
	}
	if s.StandIn {
		o.FlashSize = 0
	}
	return p.without("the trace", p.openTrace(ctx))
}

// without returns err, unless programs depend on this server and there is no
// earlier setup to go back to. Then it logs that the part is left out.
func (p *process) without(part string, err error) error {
	if err == nil || !p.state.Mounted() || p.state.Earlier != nil {
		return err
	}
	p.service.Log.Warn("the mount goes on without "+part+" until its next restart", "error", err)
	return nil
}

func (p *process) openSource(ctx context.Context) (err error) {
	p.backing.Budget, p.backing.CoveredRoot = budget.New(p.service.RAMSize, 0), p.state.File(handover.Covered)
	if p.service.Source, err = backing.Open(ctx, p.source, p.backing); err != nil {
		return err
	}
	p.onRelease(func() { p.service.Source.Close() })
	if p.backing.Covered && p.backing.CoveredRoot == nil { // the next server cannot reach it by its path
		root, err := patiently(ctx, p.backing.Timeout, "the source "+p.source, func() (*os.File, error) {
			return os.OpenFile(p.source, unix.O_PATH|unix.O_DIRECTORY, 0)
		})
		p.state.Set(handover.Covered, root)
		return err
	}
	return nil
}

// settleState puts what this server has chosen or resolved into the state, for the next to keep to.
func (p *process) settleState() error {
	s := p.state
	s.Source, s.MountPoint = p.source, p.service.MountPoint
	if s.Settings == nil {
		s.Settings = map[string]setting{}
	}
	keep := func(name, text string) {
		s.Settings[name] = setting{Text: text, Origin: dashed(name), Rank: max(s.Settings[name].Rank, fromEnvironment)}
	}
	if p.service.FlashSize > 0 {
		keep("cache-dir", p.service.CacheDir)
		if p.flashSize == nil {
			keep("flash-size", fmt.Sprint(p.service.FlashSize))
		}
	}
	if p.ramSize == nil {
		keep("ram-size", fmt.Sprint(p.service.RAMSize))
	}
	if p.metrics != nil && strings.HasSuffix(p.metricsAddress, ":0") {
		keep("metrics-address", p.metrics.Addr().String())
	}
	return anchorPaths(s.Settings)
}

func (p *process) startLog(ctx context.Context, out io.Writer) error {
	var err error
	p.log, err = p.openLog(ctx, p.layout)
	if p.log != nil {
		out = p.log
		p.onRelease(func() { p.log.Close() })
		_ = debug.SetCrashOutput(p.log, debug.CrashOptions{}) // the mount works without it
	}
	log, flush := logging.New(out, p.logLevel, p.logJSON)
	p.onRelease(flush)
	if p.log != nil {
		log = log.With("mount", p.layout.mountPoint) // mounts may share a file
	}
	slog.SetDefault(log) // for the libraries
	p.backing.Log, p.service.Log = log, log
	return p.without("its log file", err)
}

func (p *process) openTrace(ctx context.Context) error {
	if p.traceFile == "" {
		return nil
	}
	file, err := p.openOutput(ctx, p.layout, "trace file", p.traceFile, "--trace", os.O_APPEND)
	if err != nil {
		return err
	}
	p.onRelease(func() { file.Close() })
	p.trace = &traceFile{file: file}
	if s := p.state; s.Mounted() && (s.Earlier == nil || s.Earlier.Settings["trace"].Text == p.traceFile) {
		p.trace.emptied.Do(func() {}) // the recording goes on
	}
	p.service.Trace = p.trace
	return nil
}

func (p *process) readyLine() string {
	o := p.service
	size := func(tier string, size int64) string {
		if size == 0 {
			return tier + " off"
		}
		return tier + " " + units.FormatBytes(size)
	}
	details := size("RAM", o.RAMSize) + ", " + size("flash", o.FlashSize)
	if o.FlashSize > 0 {
		details += " in " + o.CacheDir
	}
	if o.Source.Health().Down {
		details = "the source cannot be reached yet; " + details
	}
	if p.metrics != nil {
		details += fmt.Sprintf(", metrics at http://%s/metrics", p.metrics.Addr())
	}
	if p.log != nil {
		details += ", log in " + p.log.Name()
	}
	return printable(fmt.Sprintf("%s is mounted at %s (%s)", o.SourceName, o.MountPoint, details))
}
