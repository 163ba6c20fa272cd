package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// DeviceOf returns the Device of the mount that an open /dev/fuse serves, or "" if the kernel does not tell.
func DeviceOf(fuse *os.File) string { return deviceIn(fmt.Sprint("/proc/self/fdinfo/", fuse.Fd())) }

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
