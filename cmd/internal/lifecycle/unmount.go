package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

// unmountTime is how long 'umount -f' may take to remove a mount whose connection it has aborted.
const unmountTime = time.Second

// wasAborted reports whether a mount is still there although its connection has ended.
func wasAborted(state *handover.State) bool {
	for began := time.Now(); isLeftDead(state); time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > unmountTime {
			return true
		}
	}
	return false
}

// isLeftDead reports whether the mount is in the table, without a connection. Its
// device number alone does not tell, since a new mount may have been given that.
func isLeftDead(state *handover.State) bool {
	table, _ := mounts.Read() // without it there is nothing to clear either
	points := table.Points(mounts.Emberfs(state.MountPoint, state.DeviceNumber))
	return len(points) > 0 && mounts.Emberfs(points[0], state.DeviceNumber).Dead(context.Background())
}

// unmountOurs unmounts, busy or not. It never unmounts what has taken the mount's place, or its device number.
func unmountOurs(state *handover.State, log *slog.Logger) error {
	if state.Borrowed || !mounts.IsConnected(state.File(handover.Device)) && !isLeftDead(state) {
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

// clearDeadMount removes what a first server mounted and did not live to report.
func clearDeadMount(mountPoint string) {
	point, _ := filepath.Abs(mountPoint)
	folder, _ := filepath.EvalSymlinks(filepath.Dir(point))
	if m, found := emberfsAt(filepath.Join(folder, filepath.Base(point))); found && m.Dead(context.Background()) {
		_ = mounts.Detach(m.Point) // the server's death is what the user must mend
	}
}

func emberfsAt(point string) (m mounts.Mount, found bool) {
	table, err := mounts.Read()
	if err != nil {
		return m, false
	}
	return table.EmberfsAt(point)
}
