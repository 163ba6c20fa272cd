package csi

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

// A custody is the plugin's set of staging mounts. It holds their files, sees to it
// that a server serves them, and removes those that are of no more use.
//
// It keeps nothing on disk about them. A new plugin finds them in the mount table, and gets their files from the server.
type custody struct {
	stagingDir, credentialsDir string // each has an entry for each mount, under its name
	scopes                     scopeTable
	deadline                   time.Duration // for a mount to be without a server
	log                        *slog.Logger

	// mu guards the rest. It is held during mount and umount, which never wait for a server.
	mu      sync.Mutex
	changed chan struct{}            // closed and replaced when a waiter should look again
	mounts  map[string]*stagingMount // by name
	server  *peer                    // nil while there is none
	synced  bool                     // the server has sent all that it holds, so a mount that we still lack is dead
	leaving bool                     // so no mount may be added
}

type stagingMount struct {
	name, point string
	device      string          // "major:minor", which its bind mounts have too
	state       *handover.State // nil for one that is known only from the table

	offered     bool      // the server has its files
	servedScope string    // in which the server serves it; "" while it does not
	lastServed  time.Time // or else when the plugin learned of it
	publishers  int       // calls that wait for it, and keep it from being removed as unused
	failure     error     // why it was removed
}

// isLive is false of a mount whose connection has ended, and of one that we do not hold.
func (m *stagingMount) isLive() bool {
	return m.state != nil && mounts.IsConnected(m.state.File(handover.Device))
}

func (m *stagingMount) isServed() bool {
	return m.state != nil && m.servedScope == m.state.Identity.Scope
}

var (
	errServerGone = errors.New("the node's emberfs server ended before the volume was ready")
	errDead       = errors.New("its connection to the kernel has ended")
	errDeadline   = errors.New("no server has served it within the deadline")
)

// await releases mu until the condition holds, or ctx ends.
func (c *custody) await(ctx context.Context, condition func() bool) error {
	for !condition() {
		changed := c.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		c.mu.Lock()
		if ctx.Err() != nil && !condition() {
			return ctx.Err()
		}
	}
	return nil
}

// unlock wakes the waiters.
func (c *custody) unlock() {
	close(c.changed)
	c.changed = make(chan struct{})
	c.mu.Unlock()
}

// follow works with one server until that is gone.
func (c *custody) follow(server *peer) {
	c.mu.Lock()
	c.server = server
	c.unlock()
	server.receive(c.handle)

	c.mu.Lock()
	defer c.unlock()
	c.server, c.synced = nil, false
	for _, m := range c.mounts {
		m.offered = false
		m.noteUnserved()
		// It may have answered the kernel's first request, which no other server would get. No pod has the mount yet.
		if m.state != nil && !m.state.HasBeenServed() {
			c.remove(m, errServerGone)
		}
	}
	c.log.Info("the server is gone", "mounts", len(c.mounts))
}

func (m *stagingMount) noteUnserved() {
	if m.servedScope != "" {
		m.servedScope, m.lastServed = "", time.Now()
	}
}

func (c *custody) handle(message handover.Report) {
	c.mu.Lock()
	defer c.unlock()
	switch state := message.State; {
	case message.Event == msgSynced:
		c.synced = true
		c.reconcile()
		c.log.Info("a server has connected", "mounts", len(c.mounts))
	case state == nil:
	case message.Event == msgHolding || message.Event == msgServing:
		c.adopt(state, message.Event == msgServing)
	case message.Event == msgEnded:
		c.noteEnded(state, message.Text)
	default:
		state.Close()
	}
}

// adopt takes a mount's files from the server.
func (c *custody) adopt(state *handover.State, served bool) {
	name := filepath.Base(state.MountPoint)
	m := c.mounts[name]
	isOther := m != nil && m.state != nil && m.state.Instance != state.Instance
	if isOther || !mounts.IsConnected(state.File(handover.Device)) { // we have removed it since
		state.Close()
		return
	}
	if m == nil {
		m = c.track(name, state.DeviceNumber)
	}
	m.offered = true
	if served {
		m.servedScope = state.Identity.Scope
	}
	if m.state != nil {
		state.Identity = m.state.Identity // which a rotation may have changed; see rotate
		m.state.Close()
	}
	m.state = state
}

func (c *custody) track(name, device string) *stagingMount {
	m := &stagingMount{name: name, point: filepath.Join(c.stagingDir, name), device: device, lastServed: time.Now()}
	c.mounts[name] = m
	return m
}

func (c *custody) noteEnded(ended *handover.State, failure string) {
	defer ended.Close()
	m := c.mounts[filepath.Base(ended.MountPoint)]
	switch {
	case m == nil || m.state == nil || m.state.Instance != ended.Instance:
	case !m.isLive():
		c.remove(m, errDead)
	case !m.state.HasBeenServed():
		c.remove(m, errors.New(failure))
	default: // pods have it, so reconcile offers it again until the deadline
		m.offered = false
		m.noteUnserved()
		c.log.Error("the server cannot take a mount over", "mount", m.name, "error", failure)
	}
}

// reconcileEvery is the pace of retries, and the precision of the deadline.
const reconcileEvery = 2 * time.Second

func (c *custody) keepReconciling() {
	for ; ; time.Sleep(reconcileEvery) {
		c.mu.Lock()
		c.reconcile()
		c.unlock()
	}
}

// reconcile takes each staging mount a step towards being served or being gone. It
// goes by the mount table, so it also mends whatever a crash has cut short.
func (c *custody) reconcile() {
	table, err := mounts.Read()
	if err != nil {
		c.log.Error("cannot look after the mounts", "error", err)
		return
	}
	entries, _ := os.ReadDir(c.stagingDir) // which, unlike a stat, does not enter them
	for _, entry := range entries {
		if c.mounts[entry.Name()] == nil {
			found, _ := table.EmberfsAt(filepath.Join(c.stagingDir, entry.Name()))
			c.track(entry.Name(), found.Device)
		}
	}
	for _, m := range c.mounts {
		switch {
		case m.publishers == 0 && !m.isBound(table):
			c.remove(m, nil)
		case !m.isLive() && (m.state != nil || c.synced):
			c.log.Error("a mount has been lost; its pods must be restarted", "mount", m.name)
			c.remove(m, errDead)
		case m.servedScope == "" && time.Since(m.lastServed) > c.deadline:
			c.log.Error("aborting a mount, so that its programs fail and do not hang", "mount", m.name, "cause", errDeadline)
			c.remove(m, errDeadline)
		case !c.synced:
		case !m.offered:
			c.offer(m)
		case m.servedScope != "" && !m.isServed():
			c.server.send(handover.Report{Event: msgRestart})
		}
	}
}

func (c *custody) offer(m *stagingMount) {
	offered := m.state.Clone()
	if offered.HasBeenServed() {
		offered.Restarts++
	}
	m.offered = true
	c.server.send(handover.Report{Event: msgServe, State: offered})
}

// mountsAreSafe reports whether the plugin could end now. If so, it adds no more mounts.
func (c *custody) mountsAreSafe() bool {
	c.mu.Lock()
	server, held, served := c.server, 0, 0
	for _, m := range c.mounts {
		if m.state != nil && m.state.HasBeenServed() {
			held++
			if m.isServed() {
				served++
			}
		}
	}
	c.leaving = held == served
	c.unlock()
	safe := held == 0 || held == served && server.hasCaughtUp()
	c.mu.Lock()
	defer c.unlock()
	c.leaving = safe
	return safe
}

// count returns how many mounts are served, and how many wait for a server.
func (c *custody) count() (served, waiting int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.mounts {
		if m.isServed() {
			served++
		}
	}
	return served, len(c.mounts) - served
}
