package cmd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

// serve keeps a started mount until ctx ends or someone unmounts it, and then saves the cache.
func serve(ctx context.Context, running *service.Service, point string, log *slog.Logger, ready func()) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	table, err := mounts.Read()
	m, found := table.EmberfsAt(point)
	if err == nil && !found { // unmounted already
		return running.Close()
	}
	var server *control.Server
	if err == nil {
		server, err = control.Listen(m.Device, controlled{running}, stop)
	}
	if err != nil {
		_ = mounts.Detach(point) // err is what the user must mend
		_ = running.Close()
		return err
	}
	ready()
	notifySystemd(daemon.SdNotifyReady, log)

	select {
	case <-running.Unmounted():
	case <-ctx.Done():
		err = leave(m, log)
	}
	notifySystemd(daemon.SdNotifyStopping, log)
	if saveErr := server.Shutdown(running.Close); saveErr != nil {
		return saveErr
	}
	return err
}

// leave unmounts m, busy or not. It never unmounts what has taken m's place.
func leave(m mounts.Mount, log *slog.Logger) error {
	table, err := mounts.Read()
	if err != nil {
		return err
	}
	// The device, since a folder above the mount point may have been renamed.
	points := table.Points(m)
	if slices.Contains(points, m.Point) {
		points = []string{m.Point} // bind mounts are for their makers to remove
	}
	if len(points) != 1 {
		return nil
	}
	point := points[0]
	if top, _ := table.EmberfsAt(point); top.Device != m.Device {
		return fmt.Errorf("another mount covers %s; unmount that, then run 'emberfs unmount' to clear this one", point)
	}
	err = mounts.Unmount(point)
	if errors.Is(err, mounts.ErrBusy) {
		log.Warn("the mount is busy and will be detached; files that are open in it can no longer be read")
		err = mounts.Detach(point)
	}
	if err != nil {
		if table, readErr := mounts.Read(); readErr == nil && !slices.Contains(table.Points(m), point) {
			return nil // someone else was quicker
		}
	}
	return err
}

func notifySystemd(state string, log *slog.Logger) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		log.Warn("cannot notify systemd", "state", state, "error", err)
	}
}

// controlled puts a service's answers into the types of the control channel.
type controlled struct{ *service.Service }

var _ control.Handler = controlled{}

func (c controlled) Cached(ctx context.Context, path string) (control.Usage, error) {
	usage, err := c.Service.Cached(ctx, path)
	return control.Usage(usage), err
}

func (c controlled) Evict(ctx context.Context, path string) (control.Usage, error) {
	usage, err := c.Service.Evict(ctx, path)
	return control.Usage(usage), err
}

func (c controlled) Warm(ctx context.Context, paths []string, progress func(control.Progress)) error {
	return c.Service.Warm(ctx, paths, sendProgress(progress))
}

func sendProgress(progress func(control.Progress)) func(service.Progress) {
	return func(p service.Progress) {
		sent := control.Progress{Files: p.Files, Bytes: p.Bytes, FetchedBytes: p.FetchedBytes}
		if p.Err != nil {
			sent.Path, sent.Failure = p.Path, p.Err.Error()
		}
		progress(sent)
	}
}
