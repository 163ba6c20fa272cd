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

// A mountManager is the plugin's set of staging mounts. It holds their files, sees to it
// that a server serves them, and removes those that are of no more use.
//
// It keeps nothing on disk about them. A new plugin finds them in the mount table, and gets their files from the server.
type mountManager struct {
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
	name, point    string
	credentialsDir string
	device         string          // "major:minor", which its bind mounts have too
	state          *handover.State // nil for one that is known only from the table

	// The server may lag behind a rotation, and so have the mount in another scope than state says.
	scopeAtServer string    // "" while it does not have the mount's files
	answering     bool      // it has started to answer the kernel
	lastAnswered  time.Time // or else when the plugin learned of the mount

	// wantedAt has the targets whose publishing has begun and not ended. They keep the mount from
	// being removed as unused, also between the kubelet's calls if its start outlasts one.
	wantedAt map[string]bool
	failure  error // why it was removed
}

// isLive is false of a mount whose connection has ended, and of one that we do not hold.
func (m *stagingMount) isLive() bool {
	return m.state != nil && mounts.IsConnected(m.state.File(handover.Device))
}

func (m *stagingMount) isServed() bool {
	return m.answering && m.scopeAtServer == m.state.Identity.Scope
}

var (
	errServerGone = errors.New("the node's emberfs server ended before the volume was ready")
	errUnused     = errors.New("the volume has been unpublished meanwhile")
	errDead       = errors.New("its connection to the kernel has ended")
	errDeadline   = errors.New("no server has served it within the deadline")
)

// await releases mu until the condition holds, or ctx ends.
func (mgr *mountManager) await(ctx context.Context, condition func() bool) error {
	for !condition() {
		changed := mgr.changed
		mgr.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		mgr.mu.Lock()
		if ctx.Err() != nil && !condition() {
			return ctx.Err()
		}
	}
	return nil
}

// unlockAndNotify has those in await look again.
func (mgr *mountManager) unlockAndNotify() {
	close(mgr.changed)
	mgr.changed = make(chan struct{})
	mgr.mu.Unlock()
}

// serveConnection works with one server until that is gone.
func (mgr *mountManager) serveConnection(server *peer) {
	mgr.mu.Lock()
	mgr.server = server
	mgr.unlockAndNotify()
	server.receive(mgr.handle)

	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	mgr.server, mgr.synced = nil, false
	for _, m := range mgr.mounts {
		m.noteDropped()
		// The server may have consumed FUSE_INIT, which the kernel sends only once. No pod has the mount yet.
		if m.state != nil && !m.state.HasBeenServed() {
			mgr.remove(m, errServerGone)
		}
	}
	mgr.log.Info("the server is gone", "mounts", len(mgr.mounts))
}

// noteDropped says that no server has the mount any more.
func (m *stagingMount) noteDropped() {
	if m.answering {
		m.lastAnswered = time.Now()
	}
	m.scopeAtServer, m.answering = "", false
}

func (mgr *mountManager) handle(message handover.Report) {
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	switch state := message.State; {
	case message.Event == msgSynced:
		mgr.synced = true
		mgr.reconcile()
		mgr.log.Info("a server has connected", "mounts", len(mgr.mounts))
	case state == nil:
	case message.Event == msgHolding || message.Event == msgServing:
		mgr.adopt(state, message.Event == msgServing)
	case message.Event == msgEnded:
		mgr.noteEnded(state, message.Text)
	default:
		state.Close()
	}
}

// adopt takes a mount's files from the server.
func (mgr *mountManager) adopt(state *handover.State, answering bool) {
	name := filepath.Base(state.MountPoint)
	m := mgr.mounts[name]
	isOther := m != nil && m.state != nil && m.state.Instance != state.Instance
	if isOther || !mounts.IsConnected(state.File(handover.Device)) { // we have removed it since
		state.Close()
		return
	}
	if m == nil {
		m = mgr.track(name, state.DeviceNumber)
	}
	m.scopeAtServer, m.answering = state.Identity.Scope, answering
	if m.state != nil {
		state.Identity = m.state.Identity // which a rotation may have changed; see rotate
		m.state.Close()
	}
	m.state = state
}

func (mgr *mountManager) track(name, device string) *stagingMount {
	m := &stagingMount{
		name: name, point: filepath.Join(mgr.stagingDir, name), credentialsDir: filepath.Join(mgr.credentialsDir, name),
		device: device, lastAnswered: time.Now(), wantedAt: map[string]bool{},
	}
	mgr.mounts[name] = m
	return m
}

func (mgr *mountManager) noteEnded(ended *handover.State, failure string) {
	defer ended.Close()
	m := mgr.mounts[filepath.Base(ended.MountPoint)]
	switch {
	case m == nil || m.state == nil || m.state.Instance != ended.Instance:
	case !m.isLive():
		mgr.remove(m, errDead)
	case !m.state.HasBeenServed():
		mgr.remove(m, errors.New(failure))
	default: // pods have it, so reconcile offers it again until the deadline
		m.noteDropped()
		mgr.log.Error("the server cannot take a mount over", "mount", m.name, "error", failure)
	}
}

// reconcileEvery is the pace of retries, and the precision of the deadline.
const reconcileEvery = 2 * time.Second

// startReconciling returns after a first round, so that the kubelet's first call finds the mounts that are there.
func (mgr *mountManager) startReconciling() {
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	mgr.reconcile()
	time.AfterFunc(reconcileEvery, mgr.startReconciling)
}

// reconcile takes each staging mount a step towards being served or being gone. It
// goes by the mount table, so it also mends whatever a crash has cut short.
func (mgr *mountManager) reconcile() {
	table, err := mounts.Read()
	if err != nil {
		mgr.log.Error("cannot look after the mounts", "error", err)
		return
	}
	entries, _ := os.ReadDir(mgr.stagingDir) // which, unlike a stat, does not enter them
	for _, entry := range entries {
		if mgr.mounts[entry.Name()] == nil {
			found, _ := table.EmberfsAt(filepath.Join(mgr.stagingDir, entry.Name()))
			mgr.track(entry.Name(), found.Device)
		}
	}
	for _, m := range mgr.mounts {
		switch {
		case len(m.wantedAt) == 0 && !m.isBound(table):
			mgr.remove(m, errUnused)
		case !m.isLive() && (m.state != nil || mgr.synced):
			mgr.log.Error("a mount has been lost; its pods must be restarted", "mount", m.name)
			mgr.remove(m, errDead)
		case !m.answering && time.Since(m.lastAnswered) > mgr.deadline:
			mgr.log.Error("aborting a mount, so that its programs fail and do not hang", "mount", m.name, "cause", errDeadline)
			mgr.remove(m, errDeadline)
		case !mgr.synced:
		case m.scopeAtServer == "":
			mgr.offer(m)
		case m.answering && !m.isServed(): // in its old scope
			mgr.server.send(handover.Report{Event: msgRestart})
		}
	}
}

func (mgr *mountManager) offer(m *stagingMount) {
	offered := m.state.Clone()
	if offered.HasBeenServed() {
		offered.Restarts++
	}
	m.scopeAtServer = offered.Identity.Scope
	mgr.server.send(handover.Report{Event: msgServe, State: offered})
}

// tryBeginExit reports whether the server has all the mounts. If so, the plugin adds no more.
func (mgr *mountManager) tryBeginExit() bool {
	mgr.mu.Lock()
	server, held, served := mgr.server, 0, 0
	for _, m := range mgr.mounts {
		if m.state != nil && m.state.HasBeenServed() {
			held++
			if m.isServed() {
				served++
			}
		}
	}
	mgr.leaving = held == served
	mgr.unlockAndNotify()
	safe := held == 0 || held == served && server.hasCaughtUp()
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	mgr.leaving = safe
	return safe
}

// count returns how many mounts are served, and how many wait for a server.
func (mgr *mountManager) count() (served, waiting int) {
	mgr.mu.Lock()
	defer mgr.mu.Unlock()
	for _, m := range mgr.mounts {
		if m.isServed() {
			served++
		}
	}
	return served, len(mgr.mounts) - served
}
