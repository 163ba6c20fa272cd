package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// DeviceOf returns the Device of the mount that an open /dev/fuse serves, or "" if the kernel does not tell.
func DeviceOf(fuse *os.File) string { return deviceIn(fmt.Sprint("/proc/self/fdinfo/", fuse.Fd())) }

// IsConnected reports whether a /dev/fuse, which may be nil or closed, still has a mount
// behind it. Only for so long is that mount's device number sure to be its own.
func IsConnected(fuse *os.File) (connected bool) {
	if raw, err := fuse.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { connected = isConnected(int(fd)) }) // it fails if the file is closed
	}
	return connected
}

func isConnected(fd int) bool {
	asked := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
	_, err := unix.Poll(asked, 0)
	return err != nil || asked[0].Revents&unix.POLLERR == 0
}

// ServedBy reports whether a process can be seen to hold the kernel's connection for m.
func (m Mount) ServedBy(pid int) bool {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	for _, info := range descriptors {
		if deviceIn(info) == m.Device {
			return true
		}
	}
	return false
}

func deviceIn(fdinfo string) string {
	text, _ := os.ReadFile(fdinfo) // it may have been closed
	var number uint64
	_, rest, _ := strings.Cut(string(text), "\nfuse_connection:")
	if _, err := fmt.Sscan(rest, &number); err != nil {
		return ""
	}
	const minorBits = 20 // the number is the kernel's own dev_t
	return fmt.Sprintf("%d:%d", number>>minorBits, number&(1<<minorBits-1))
}
