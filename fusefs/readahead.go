package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/moby/sys/mountinfo"
)

// The kernel reads ahead too, and its window is also the size of its requests and
// what a page fault fetches. A wide one saves processor time on streams. But it
// runs on past the end of each column of a table, and emberfs cannot tell those
// bytes from the program's own, so it can double what is fetched.
const (
	wideReadAhead   = 1 << 20
	narrowReadAhead = 128 << 10 // the kernel's default
)

// kernelReadAhead is the mount's setting in sysfs. A file keeps the value that it
// finds when its open returns, so each open can have its own. One that races with
// another may get the other's, which costs only speed.
type kernelReadAhead struct {
	mu       sync.Mutex
	setting  *os.File // nil unless it may be changed, which takes root
	borrowed bool     // so it is not closed
	current  int
}

// attach uses the given setting, or with nil opens the mount's.
func (k *kernelReadAhead) attach(mountPoint string, given *os.File) (err error) {
	k.setting, k.borrowed = given, given != nil
	if given == nil {
		k.setting, err = openReadAhead(mountPoint)
	}
	k.set(wideReadAhead)
	return err
}

// openReadAhead reads the mount table and leaves the mount point alone. At an automount,
// autofs would hold up a server that has other mounts until this one is ready.
func openReadAhead(mountPoint string) (*os.File, error) {
	parent, name := filepath.Split(filepath.Clean(mountPoint))
	parent, err := filepath.Abs(parent)
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	if err != nil {
		return nil, err
	}
	stacked, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != filepath.Join(parent, name), false })
	if err != nil {
		return nil, err
	}
	if len(stacked) == 0 || stacked[len(stacked)-1].FSType != "fuse.emberfs" {
		return nil, fmt.Errorf("%q does not lead to the mount", mountPoint)
	}
	top := stacked[len(stacked)-1]
	return os.OpenFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", top.Major, top.Minor), os.O_WRONLY, 0)
}

func (k *kernelReadAhead) set(bytes int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.setting != nil && bytes != k.current {
		k.current = bytes
		_, _ = k.setting.WriteAt([]byte(strconv.Itoa(bytes>>10)), 0) // it fails only once the mount is gone
	}
}

// detach leaves the window wide for the next server, which may not set it.
func (k *kernelReadAhead) detach() {
	k.set(wideReadAhead)
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.borrowed {
		k.setting.Close()
	}
	k.setting = nil
}
