// Package mounts finds emberfs mounts in the kernel's table, compares paths
// across symbolic links and bind mounts, and unmounts. It takes care never to
// wait for long on a file system that has stopped answering.
package mounts

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

const fsType = "fuse.emberfs"

// A Mount is one line of the table.
type Mount struct {
	Point  string
	Source string
	Device string // "major:minor"; a bind mount has that of its original
	Owner  int    // the user who made a FUSE mount

	id, parent int
	root       string // the folder of the file system that Point shows
	fsType     string
}

// Emberfs returns the Mount that emberfs has made on a device.
func Emberfs(point, device string) Mount { return Mount{Point: point, Device: device, fsType: fsType} }

// IsEmberfs reports whether emberfs made the mount.
func (m Mount) IsEmberfs() bool { return m.fsType == fsType }

// Inner returns where a path below m.Point lies in m's file system: relative
// to its root, and "" for the root itself.
func (m Mount) Inner(path string) string {
	return strings.TrimPrefix(filepath.Join("/", m.root, strings.TrimPrefix(path, m.Point)), "/")
}

// Outer is the inverse of Inner.
func (m Mount) Outer(inner string) string {
	return filepath.Join(m.Point, strings.TrimPrefix("/"+inner, m.root))
}

// A Table is the mounts that this process could see at one moment. Its methods
// take paths that Resolve returned, and do no I/O.
type Table []Mount

// Read returns the current table.
func Read() (Table, error) {
	lines, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("cannot list the mounts: %w; check that /proc is mounted", err)
	}
	return newTable(lines), nil
}

func newTable(lines []*mountinfo.Info) Table {
	var table Table
	for _, line := range lines {
		m := Mount{
			Point: line.Mountpoint, Source: line.Source, Device: fmt.Sprintf("%d:%d", line.Major, line.Minor),
			id: line.ID, parent: line.Parent, root: line.Root, fsType: line.FSType,
		}
		for option := range strings.SplitSeq(line.VFSOptions, ",") {
			if text, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(text) // the kernel wrote it
			}
		}
		table = append(table, m)
	}
	return table
}

// Holding returns the mount that a lookup of path ends in. In a chroot there may be none.
func (t Table) Holding(path string) (Mount, bool) {
	above := slices.DeleteFunc(slices.Clone(t), func(m Mount) bool { return !within(path, m.Point) })
	// Descend as the kernel does: of a mount's children, the one nearest to the
	// root hides the others.
	next := func(m Mount) bool {
		return !slices.ContainsFunc(above, func(p Mount) bool { return p.id == m.parent && p.id != m.id })
	}
	var current Mount
	for depth := 0; ; depth++ {
		best := -1
		for i, m := range above {
			if next(m) && (best < 0 || len(m.Point) <= len(above[best].Point)) {
				best = i
			}
		}
		if best < 0 {
			return current, depth > 0
		}
		current = above[best]
		above = slices.Delete(above, best, best+1)
		next = func(m Mount) bool { return m.parent == current.id }
	}
}

// EmberfsAt returns the topmost mount at point, if that is an emberfs.
func (t Table) EmberfsAt(point string) (Mount, bool) {
	m, ok := t.Holding(point)
	return m, ok && m.IsEmberfs() && m.Point == point
}

// Points returns every place where m's file system is mounted.
func (t Table) Points(m Mount) []string {
	var points []string
	for _, other := range t {
		if other.Device == m.Device && other.fsType == m.fsType {
			points = append(points, other.Point)
		}
	}
	return points
}

// Contains reports whether path is the folder or lies below it, by its name or
// through a bind mount.
func (t Table) Contains(folder, path string) bool {
	if within(path, folder) {
		return true
	}
	outer, ok1 := t.Holding(folder)
	inner, ok2 := t.Holding(path)
	return ok1 && ok2 && outer.Device == inner.Device && within("/"+inner.Inner(path), "/"+outer.Inner(folder))
}

// Same reports whether two paths name one folder.
func (t Table) Same(a, b string) bool { return t.Contains(a, b) && t.Contains(b, a) }

func within(path, folder string) bool {
	return path == folder || strings.HasPrefix(path, strings.TrimSuffix(folder, "/")+"/")
}
