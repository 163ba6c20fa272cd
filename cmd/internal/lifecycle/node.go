package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/internal/stats"
)

// A Node serves the mounts of a Kubernetes node from one cache. It is a host whose mounts are all guests.
// Another process makes its mounts, removes them, and passes them on to the next Node.
type Node struct {
	host    *host
	config  *setup.Config
	missing []missingPart
}

// ErrLeft means that a mount has been left to the next Node.
var ErrLeft = errors.New("the server is being replaced")

// NewNode checks the settings of the cache and the log. It does not touch the cache, which another Node may still have.
func (p Program) NewNode(ctx context.Context, settings map[string]handover.Setting, log *slog.Logger) (*Node, error) {
	config, err := p.Configure(&handover.State{Setup: handover.Setup{Settings: settings}})
	if err != nil {
		return nil, err
	}
	if config.Service.CacheDir == "" { // a mount's default depends on its source, and a node has none
		return nil, errors.New("--cache-dir is empty: name a directory")
	}
	config.Service.Log = log
	if err := config.SettleRAM(); err != nil {
		return nil, err
	}
	n := &Node{host: newHost(ctx, p), config: config}
	n.host.isNode, n.host.settings = true, settings
	if err := config.SettleCache(ctx, setup.Layout{}); err != nil {
		n.withoutFlash(err)
	}
	if config.Warning != "" {
		log.Warn(config.Warning)
	}
	return n, service.CheckSizes(config.Service)
}

// Open opens the cache. A broken disk is no reason to fail, since programs may be waiting.
// It calls restart, which must not block, when a missing part such as the flash tier or an AWS configuration becomes available.
func (n *Node) Open(restart func()) (err error) {
	h := n.host
	h.cache, err = service.OpenCache(n.config.Service)
	if err != nil && n.config.Service.FlashSize > 0 {
		n.withoutFlash(err)
		h.cache, err = service.OpenCache(n.config.Service)
	}
	if err != nil {
		return err
	}
	h.restartNode = restart
	close(h.started)
	go func() {
		if awaitMissingPart(h.ctx, n.config.Service.Log, n.missing) {
			restart()
		}
	}()
	return nil
}

func (n *Node) withoutFlash(err error) {
	n.config.Service.Log.Error("the node goes on without the flash tier for now", "error", err)
	neverMoves := func(string) bool { return false }
	n.missing = append(n.missing, missingPart{"the flash tier", dropFlash(n.config, setup.Layout{}, neverMoves)})
}

// Serve starts a mount or takes it over, and returns once it has ended, or with ErrLeft.
// The state stays the caller's. Ready is given the one to start the next server from, and must close it.
func (n *Node) Serve(state *handover.State, ready func(*handover.State)) error {
	guest := state.With(movingRoles...)
	guest.Set(handover.Stderr, os.Stderr)
	guest.SupervisorPID, guest.SupervisorSupportsMoves = -1, true
	for _, name := range []string{"log-level", "log-format"} {
		copySetting(guest.Settings, n.host.settings, name)
	}
	for _, name := range service.CacheFlags() { // those of an earlier Node no longer hold
		delete(guest.Settings, name)
	}

	// This goroutine is the guest's supervisor, as far as the host can tell.
	link, hostsEnd, err := handover.NewLink()
	if err != nil {
		return err
	}
	defer link.Close()
	go n.host.serveGuest(hostsEnd)
	if err := link.Send(handover.Report{Event: handover.Join, State: guest}); err != nil {
		return err
	}
	for {
		r, err := link.Receive()
		switch {
		case err != nil: // a host that is leaving hangs up
			return ErrLeft
		case r.Event == handover.Ready:
			ready(r.State)
		case r.Event == handover.Moved:
			r.State.Close()
			return ErrLeft
		case r.Event == handover.Ended && r.Text != "":
			return errors.New(r.Text)
		case r.Event == handover.Ended:
			return nil
		}
	}
}

// Stats returns the figures of each mount.
func (n *Node) Stats() []stats.Snapshot { return n.host.cache.Stats() }

// Leave suspends all the mounts and saves the cache. The next Node may take them over once this process has ended or called exec.
func (n *Node) Leave() error {
	n.host.evacuate(nil)
	n.host.guests.Wait()
	return n.host.cache.Release()
}
