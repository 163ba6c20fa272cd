package cmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/budget"
)

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Usage:     "mount a directory or an S3 bucket",
		ArgsUsage: "SOURCE MOUNTPOINT",
		Description: `SOURCE is a directory or s3://bucket[/prefix]. A missing mount point is created.
The command runs until Ctrl-C or 'emberfs unmount', and then saves the cache.
Each flag is also a variable: --ram-size is EMBERFS_RAM_SIZE.

Examples:
  emberfs mount /mnt/nfs/projects ~/projects
  emberfs mount --daemon --flash-size 200G s3://bucket/datasets ~/data
  emberfs mount --endpoint http://127.0.0.1:9000 s3://models ~/models`,
		Flags:  mountFlags(),
		Action: runMount,
	}
}

func runMount(c *cli.Context) error {
	parent := waitingParent()
	ctx, stop := onStopSignal(c.Context, parent != nil)
	defer stop()
	config, err := parseMount(c)
	switch {
	case err != nil:
	case parent != nil:
		err = mount(ctx, config, c.App.ErrWriter, parent.ready)
	case config.daemon:
		return startDaemon(ctx, c)
	default:
		err = mount(ctx, config, c.App.ErrWriter, func(line string) { fmt.Fprintln(c.App.Writer, line) })
	}
	if parent != nil && err != nil {
		parent.fail(err)
	}
	return err
}

func parseMount(c *cli.Context) (*mountConfig, error) {
	if c.NArg() != 2 {
		return nil, wrongArguments(c, "a source and a mount point")
	}
	if urlPattern.MatchString(c.Args().Get(1)) {
		return nil, errors.New("the mount point must be a directory; the order is 'emberfs mount SOURCE MOUNTPOINT'")
	}
	s, err := gatherSettings(c, os.Getenv)
	if err != nil {
		return nil, err
	}
	return readMountConfig(s, c.Args().Get(0), c.Args().Get(1))
}

// onStopSignal returns a context that ends when the process is asked to stop.
// Later signals are swallowed, so that none cuts the saving of the cache short.
func onStopSignal(ctx context.Context, daemon bool) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !daemon && !signal.Ignored(syscall.SIGHUP) { // it is ignored under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	// Neither may kill the process. Unlike Ignore, this is not passed on to the helpers that it starts.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE, syscall.SIGHUP)
	return signal.NotifyContext(ctx, signals...)
}

// mount runs a mount from start to end. It calls ready with the line that announces it.
func mount(ctx context.Context, c *mountConfig, stderr io.Writer, ready func(line string)) error {
	p := &process{mountConfig: c}
	defer p.release()
	showLog := func() {}
	if c.logLevel > slog.LevelDebug {
		stderr, showLog = logging.Hold(stderr)
	}
	if err := p.start(ctx, stderr); err != nil {
		if ctx.Err() != nil {
			return nil // stopped on request, with nothing mounted
		}
		return err
	}
	showLog()
	err := serve(ctx, p.running, c.service.MountPoint, c.service.Log, func() { ready(p.readyLine()) })
	if err != nil && p.log != nil {
		c.service.Log.Error("the mount ended badly", "error", err)
	}
	return err
}

// A process holds what one mount has acquired.
type process struct {
	*mountConfig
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
}

// start makes every check that it can before it creates the mount point and mounts.
func (p *process) start(ctx context.Context, stderr io.Writer) error {
	l, err := p.settlePaths(ctx)
	if err != nil {
		return err
	}
	if err := mounts.CheckFUSE(p.service.AllowOther); err != nil {
		return err
	}
	if err := p.startLog(ctx, l, stderr); err != nil {
		return err
	}
	if p.metricsAddress != "" {
		if p.metrics, err = listenForMetrics(ctx, p.metricsAddress); err != nil {
			return err
		}
		p.onRelease(func() { p.metrics.Close() })
	}
	if p.service.RAMSize, err = ramSize(p.ramSize, machineMemory()); err != nil {
		return err
	}
	p.backing.Budget = budget.New(p.service.RAMSize, 0) // no amount of a source's follows the flash size
	if p.service.Source, err = backing.Open(ctx, p.source, p.backing); err != nil {
		return err
	}
	p.onRelease(func() { p.service.Source.Close() })
	if err := p.settleCache(ctx, l); err != nil {
		return err
	}
	trace, err := p.openTrace(ctx, l)
	if err != nil {
		return err
	}
	removeMountPoint, err := patiently(ctx, p.backing.Timeout, "the mount point "+l.mountPoint, l.makeMountPoint)
	if err != nil {
		return err
	}
	if p.running, err = p.startService(ctx, l); err != nil {
		removeMountPoint()
		return err
	}
	if trace != nil {
		trace.begin()
	}
	if p.metrics != nil {
		p.onRelease(metrics.Serve(p.metrics, p.running.Stats))
	}
	return nil
}

func (p *process) startLog(ctx context.Context, l layout, out io.Writer) (err error) {
	if p.log, err = p.openLog(ctx, l); err != nil {
		return err
	}
	if p.log != nil {
		out = p.log
		p.onRelease(func() { p.log.Close() })
		_ = debug.SetCrashOutput(p.log, debug.CrashOptions{}) // the mount works without it
	}
	log, flush := logging.New(out, p.logLevel, p.logJSON)
	p.onRelease(flush)
	if p.log != nil {
		log = log.With("mount", l.mountPoint) // mounts may share a file
	}
	slog.SetDefault(log) // for the libraries
	p.backing.Log, p.service.Log = log, log
	return nil
}

func (p *process) openTrace(ctx context.Context, l layout) (*traceFile, error) {
	if p.traceFile == "" {
		return nil, nil
	}
	file, err := p.openOutput(ctx, l, "trace file", p.traceFile, "--trace", 0)
	if err != nil {
		return nil, err
	}
	p.onRelease(func() { file.Close() })
	trace := &traceFile{file: file}
	p.service.Trace = trace
	return trace, nil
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
	if p.metrics != nil {
		details += fmt.Sprintf(", metrics at http://%s/metrics", p.metrics.Addr())
	}
	if p.log != nil {
		details += ", log in " + p.log.Name()
	}
	return printable(fmt.Sprintf("%s is mounted at %s (%s)", o.SourceName, o.MountPoint, details))
}
