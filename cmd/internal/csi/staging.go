package csi

// The system calls on staging mounts. The caller holds the mountManager's mu.

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/fusefs"
)

// stage makes a new staging mount. Nothing may use it before a server has answered for it.
func (mgr *mountManager) stage(name string, state *handover.State) (*stagingMount, error) {
	m := mgr.track(name, "")
	m.state, state.MountPoint = state, m.point
	if err := m.mount(); err != nil {
		mgr.remove(m, err)
		return nil, err
	}
	setting, err := os.OpenFile(fmt.Sprintf("/sys/class/bdi/%s/read_ahead_kb", m.device), os.O_WRONLY, 0) // which the server may not
	if err != nil {
		mgr.log.Info("the kernel's read-ahead cannot be widened, so streams take more processor time", "error", err)
	}
	state.Set(handover.ReadAhead, setting)
	return m, nil
}

func (m *stagingMount) mount() error {
	if err := os.Mkdir(m.point, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	device, err := fusefs.MountDevice(fusefs.Options{MountPoint: m.point, Name: m.state.Source, AllowOther: true, MountOptions: m.state.KernelOptions})
	if err != nil {
		return err
	}
	m.state.Set(handover.Device, device)
	table, err := mounts.Read()
	found, _ := table.EmberfsAt(m.point)
	m.device, m.state.DeviceNumber = found.Device, found.Device
	return err
}

// isBound reports whether a pod has the mount.
func (m *stagingMount) isBound(table mounts.Table) bool {
	return slices.ContainsFunc(table.Points(mounts.Emberfs(m.point, m.device)), func(point string) bool { return point != m.point })
}

// bind gives a pod the mount. The new one is read-only, nosuid and nodev, as the staging mount is.
func (m *stagingMount) bind(target string) error {
	if err := os.Mkdir(target, 0o750); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	if err := unix.Mount(m.point, target, "", unix.MS_BIND, ""); err != nil {
		return &os.PathError{Op: "bind", Path: target, Err: err}
	}
	return nil
}

// remove ends a mount, and the server then sees its connection end. Pods that still have it get errors.
func (mgr *mountManager) remove(m *stagingMount, cause error) {
	// MNT_FORCE aborts the connection, which a copy of the mount in any other namespace would keep alive.
	err := errors.Join(unmount(m.point, unix.MNT_FORCE), os.RemoveAll(m.credentialsDir))
	if err != nil {
		mgr.log.Warn("cannot remove all of a mount", "mount", m.name, "error", err)
	}
	if m.state != nil {
		m.state.Close()
	}
	m.failure = cause
	delete(mgr.mounts, m.name)
}

// unmount takes all that is mounted off a point, busy or not, and removes its directory. It is no error if that is gone.
func unmount(point string, flags int) error {
	for {
		switch err := unix.Unmount(point, flags|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); {
		case errors.Is(err, unix.ENOENT):
			return nil
		case errors.Is(err, unix.EINVAL): // nothing is mounted there
			return os.Remove(point)
		case err != nil:
			return &os.PathError{Op: "unmount", Path: point, Err: err}
		}
	}
}
