package cmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

// serve keeps a started mount until ctx ends, someone unmounts it or a restart
// is due, and then saves the cache. For a restart it returns the next server's state.
func (p *process) serve(ctx context.Context, ready func(line string)) (next *handover.State, err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	running, log := p.running, p.service.Log
	if err := p.openControl(); err != nil {
		if !p.state.Borrowed {
			_ = mounts.Detach(p.service.MountPoint) // err is what the user must mend
		}
		_ = running.Close()
		return nil, err
	}
	p.announce(ready)
	restarts := make(chan *handover.State)
	server, err := control.Serve(p.state.File(handover.Control), controlled{running, p, restarts}, stop)
	if err != nil {
		return nil, errors.Join(err, leave(p.state, log), running.Close())
	}
	select {
	case <-running.Unmounted():
	case <-ctx.Done():
		err = leave(p.state, log)
	case next = <-restarts:
		saveErr := server.Shutdown(func() error { return running.HandOver(ctx) })
		if ctx.Err() != nil {
			return nil, cmp.Or(leave(p.state, log), saveErr)
		}
		if saveErr != nil {
			log.Warn("the cache was not saved whole before the restart", "error", saveErr)
		}
		return next, nil
	}
	notifySystemd(daemon.SdNotifyStopping, log)
	return nil, cmp.Or(server.Shutdown(func() error {
		control.Shut(p.state.File(handover.Control))
		return running.Close()
	}), err)
}

// openControl completes the state of a new mount.
func (p *process) openControl() error {
	s := p.state
	device, memory := p.running.Files()
	s.Set(handover.Device, device)
	s.Set(handover.Memory, memory)
	s.Anchor = p.running.Anchor()
	if err := p.settleState(); err != nil || s.File(handover.Control) != nil {
		return err
	}
	alias := ""
	if fd, _ := descriptorIn(s.MountPoint); s.Borrowed {
		s.DeviceNumber, alias = mounts.DeviceOf(device), descriptorAlias(fd)
	} else if table, err := mounts.Read(); err != nil {
		return err
	} else if m, found := table.EmberfsAt(s.MountPoint); found { // or it is unmounted already
		s.DeviceNumber = m.Device
	}
	socket, err := control.Listen(s.DeviceNumber, alias)
	s.Set(handover.Control, socket)
	return err
}

// announce tells all who wait that the mount is served. A supervisor that cannot be told is gone.
func (p *process) announce(ready func(line string)) {
	if p.daemon {
		leaveDirectory()
	}
	link := handover.Link{File: p.state.File(handover.Supervisor)}
	kept := p.state.With(handover.Device, handover.Memory, handover.Control, handover.Covered, handover.Program)
	kept.Earlier, kept.Failure = nil, ""
	kept.Set(handover.Log, p.log)
	_ = link.Send(handover.Report{Event: handover.Ready, Text: p.readyLine(), State: kept, LogJSON: p.logJSON})
	go func() {
		<-p.running.CaughtUp()
		_ = link.Send(handover.Report{Event: handover.CaughtUp})
	}()
	p.concludeRestart()
	ready(p.readyLine())
	notifySystemd(daemon.SdNotifyReady, p.service.Log)
}

// leave unmounts, busy or not. It never unmounts what has taken the mount's place.
func leave(state *handover.State, log *slog.Logger) error {
	if state.Borrowed {
		return nil
	}
	m := mounts.Emberfs(state.MountPoint, state.DeviceNumber)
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
type controlled struct {
	*service.Service
	process  *process
	restarts chan<- *handover.State
}

var _ control.Handler = controlled{}

func (c controlled) Restart(ctx context.Context, change control.Change, client *os.File) error {
	next, err := c.process.plan(ctx, change)
	if err != nil {
		return err
	}
	next.Set(handover.Client, client)
	select {
	case c.restarts <- next:
		return nil
	case <-ctx.Done():
		next.File(handover.Program).Close()
		return ctx.Err()
	}
}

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
