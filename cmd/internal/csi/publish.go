package csi

import (
	"context"
	"path/filepath"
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
func (c *custody) republish(volumeID, target string, v *volume) (published bool, err error) {
	c.mu.Lock()
	defer c.unlock()
	m, err := c.mountAt(target)
	switch {
	case m == nil:
		return false, err
	case m.state != nil && m.state.VolumeID != volumeID:
		return true, status.Error(codes.AlreadyExists, "another volume is published at the target path")
	case v != nil && c.synced:
		if err := c.refresh(m, v); err != nil {
			c.log.Error("cannot take up a volume's new credentials", "mount", m.name, "error", err)
		}
	}
	return true, nil
}

// mountAt returns the mount that is bound at a target, or nil. It clears away a dead
// one, so that publishing again gives a container that restarts a working volume.
func (c *custody) mountAt(target string) (*stagingMount, error) {
	table, err := mounts.Read()
	bound, found := table.EmberfsAt(target)
	if !found {
		return nil, err
	}
	for _, m := range c.mounts {
		mayBeLive := m.isLive() || m.state == nil && !c.synced
		if m.device == bound.Device && mayBeLive {
			return m, nil
		}
	}
	return nil, unmount(target, 0)
}

// publish binds the volume's mount at a target. If there is no such mount yet, it makes one from state.
func (c *custody) publish(ctx context.Context, v *volume, state *handover.State, target string) error {
	c.mu.Lock()
	defer c.unlock()
	limited, cancel := context.WithTimeout(ctx, serverWait)
	defer cancel()
	if c.await(limited, func() bool { return c.synced && !c.leaving }) != nil {
		return status.Error(codes.Unavailable, "the node's emberfs server is not running; see its pod")
	}
	m, err := c.mountFor(v, state)
	if err != nil {
		return err
	}

	m.publishers++
	err = c.await(ctx, func() bool { return m.failure != nil || m.isServed() && !c.leaving })
	m.publishers--
	defer c.reconcile() // which removes the mount if it is left unused
	switch {
	case err != nil:
		return status.FromContextError(err).Err()
	case m.failure != nil:
		return status.Error(codes.FailedPrecondition, m.failure.Error())
	}
	if bound, err := c.mountAt(target); bound != nil || err != nil { // by a call that came meanwhile
		return err
	}
	return m.bind(target)
}

// mountFor returns the mount that a volume's pods share, with the latest credentials.
func (c *custody) mountFor(v *volume, state *handover.State) (*stagingMount, error) {
	c.reconcile() // which removes a dead one
	scope, err := c.scopes.scopeOf(v)
	if err != nil {
		return nil, err
	}
	name := v.mountName(scope)
	if m := c.mounts[name]; m != nil {
		return m, c.refresh(m, v)
	}
	dir := filepath.Join(c.credentialsDir, name)
	state.Identity = v.credentials.identity(dir, scope)
	m, err := c.stage(name, state)
	if err != nil {
		return nil, err
	}
	if err := v.credentials.store(credentialsFile(dir, scope)); err != nil {
		c.remove(m, err)
		return nil, err
	}
	c.offer(m)
	return m, nil
}

// refresh gives a running mount a pod's latest token or keys.
func (c *custody) refresh(m *stagingMount, v *volume) error {
	dir := filepath.Join(c.credentialsDir, m.name)
	if v.credentials.hasKeys() && !v.credentials.areIn(credentialsFile(dir, m.state.Identity.Scope)) {
		return c.rotate(m, v)
	}
	return v.credentials.store(credentialsFile(dir, m.state.Identity.Scope))
}

// rotate gives a running mount new keys. They may be allowed more than the old ones, so
// nobody who has only the old ones may read what the mount caches from now on.
//
// Usually the mount is alone in its scope. It keeps that, and so its cache, and later
// mounts are kept out. Otherwise it moves to the scope of the new keys. The cache's
// keys are fixed when a server takes a mount over, so reconcile then has the server restart.
func (c *custody) rotate(m *stagingMount, v *volume) (err error) {
	dir, scope := filepath.Join(c.credentialsDir, m.name), m.state.Identity.Scope
	if c.isAloneInScope(m) {
		err = c.scopes.retire(scope)
	} else {
		scope, err = c.scopes.scopeOf(v)
	}
	if err == nil {
		err = v.credentials.store(credentialsFile(dir, scope))
	}
	if err != nil {
		return err
	}
	m.state.Identity = v.credentials.identity(dir, scope)
	c.log.Info("a volume has new keys", "mount", m.name)
	return nil
}

func (c *custody) isAloneInScope(m *stagingMount) bool {
	for _, other := range c.mounts {
		if other != m && other.state != nil && other.state.Identity.Scope == m.state.Identity.Scope {
			return false
		}
	}
	return true
}

// unpublish needs no server. The last pod takes the staging mount with it.
func (c *custody) unpublish(target string) error {
	c.mu.Lock()
	defer c.unlock()
	defer c.reconcile()
	return unmount(target, 0)
}
