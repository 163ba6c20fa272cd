package csi

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

// serverWait is how long a new pod waits for a server before the kubelet is told to try again.
const serverWait = 20 * time.Second

// republish reports whether a target has been published already. If so it takes up the
// volume's latest credentials, which is why the kubelet calls again about once a minute.
//
// v is nil if the request has become invalid. The pod then goes on with the credentials that it had.
func (mgr *mountManager) republish(volumeID, target string, v *volume) (published bool, err error) {
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	m, err := mgr.mountAt(target)
	switch {
	case m == nil:
		return false, err
	case m.state != nil && m.state.VolumeID != volumeID:
		return true, status.Error(codes.AlreadyExists, "another volume is published at the target path")
	case v != nil && mgr.synced:
		if err := mgr.refresh(m, v); err != nil {
			mgr.log.Error("cannot take up a volume's new credentials", "mount", m.name, "error", err)
		}
	}
	return true, nil
}

// mountAt returns the mount that is bound at a target, or nil. It clears away a dead
// one, so that publishing again gives a container that restarts a working volume.
func (mgr *mountManager) mountAt(target string) (*stagingMount, error) {
	table, err := mounts.Read()
	bound, found := table.EmberfsAt(target)
	if !found {
		return nil, err
	}
	for _, m := range mgr.mounts {
		mayBeLive := m.isLive() || m.state == nil && !mgr.synced
		if m.device == bound.Device && mayBeLive {
			return m, nil
		}
	}
	return nil, unmount(target, 0)
}

// publish binds the volume's mount at a target. If there is no such mount yet, it makes one from state.
func (mgr *mountManager) publish(ctx context.Context, v *volume, state *handover.State, target string) error {
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	limited, cancel := context.WithTimeout(ctx, serverWait)
	defer cancel()
	if mgr.await(limited, func() bool { return mgr.synced && !mgr.leaving }) != nil {
		return status.Error(codes.Unavailable, "the node's emberfs server is not running; see its pod")
	}
	m, err := mgr.mountFor(v, state)
	if err != nil {
		return err
	}

	m.wantedAt[target] = true
	if err := mgr.await(ctx, func() bool { return m.failure != nil || m.isServed() && !mgr.leaving }); err != nil {
		return status.FromContextError(err).Err() // the kubelet will publish again, or unpublish
	}
	delete(m.wantedAt, target)
	defer mgr.reconcile() // which removes the mount if it is left unused
	if m.failure != nil {
		return status.Error(codes.FailedPrecondition, m.failure.Error())
	}
	if bound, err := mgr.mountAt(target); bound != nil || err != nil { // by a call that came meanwhile
		return err
	}
	return m.bind(target)
}

// mountFor returns the mount that a volume's pods share, with the latest credentials.
func (mgr *mountManager) mountFor(v *volume, state *handover.State) (*stagingMount, error) {
	mgr.reconcile() // which removes a dead one
	scope, err := mgr.scopes.scopeOf(v)
	if err != nil {
		return nil, err
	}
	name := v.mountName(scope)
	if m := mgr.mounts[name]; m != nil {
		return m, mgr.refresh(m, v)
	}
	m, err := mgr.stage(name, state)
	if err != nil {
		return nil, err
	}
	if err := m.setCredentials(v.credentials, scope); err != nil {
		mgr.remove(m, err)
		return nil, err
	}
	mgr.offer(m)
	return m, nil
}

// setCredentials writes the file that the server reads them from, and then has the mount's state name it.
func (m *stagingMount) setCredentials(c credentials, scope string) error {
	if err := c.store(credentialsFile(m.credentialsDir, scope)); err != nil {
		return err
	}
	m.state.Identity = c.identity(m.credentialsDir, scope)
	return nil
}

// refresh gives a running mount a pod's latest token or keys.
func (mgr *mountManager) refresh(m *stagingMount, v *volume) error {
	switch file := credentialsFile(m.credentialsDir, m.state.Identity.Scope); {
	case v.credentials.matchesFile(file):
		return nil
	case v.credentials.hasKeys():
		return mgr.rotate(m, v)
	default:
		return v.credentials.store(file)
	}
}

// rotate gives a running mount new keys. They may be allowed more than the old ones, so
// nobody who has only the old ones may read what the mount caches from now on.
//
// The old scope is therefore closed to later mounts. If no other mount is in it, this one
// stays, and keeps its cached data. Otherwise it moves to the scope of the new keys. A server
// fixes a mount's scope when it starts to serve it, so reconcile then has the server restart.
func (mgr *mountManager) rotate(m *stagingMount, v *volume) error {
	scope := m.state.Identity.Scope
	err := mgr.scopes.retire(scope)
	if err == nil && !mgr.isAloneInScope(m) {
		scope, err = mgr.scopes.scopeOf(v)
	}
	if err == nil {
		err = m.setCredentials(v.credentials, scope)
	}
	if err != nil {
		return err
	}
	mgr.log.Info("a volume has new keys", "mount", m.name)
	return nil
}

func (mgr *mountManager) isAloneInScope(m *stagingMount) bool {
	scope := m.state.Identity.Scope
	for _, other := range mgr.mounts {
		if other != m && other.state != nil && (other.state.Identity.Scope == scope || other.scopeAtServer == scope) {
			return false
		}
	}
	return true
}

// unpublish needs no server. The last pod takes the staging mount with it.
func (mgr *mountManager) unpublish(target string) error {
	mgr.mu.Lock()
	defer mgr.unlockAndNotify()
	defer mgr.reconcile()
	for _, m := range mgr.mounts {
		delete(m.wantedAt, target)
	}
	return unmount(target, 0)
}
