package mounts

import (
	"fmt"
	"os"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"
)

// descriptorPattern matches a mount point that stands for a mount that someone else has made.
var descriptorPattern = regexp.MustCompile(`^(?:/dev|/proc/self)/fd/(\d{1,9})$`)

// DescriptorIn returns N for /dev/fd/N.
func DescriptorIn(point string) (fd int, ok bool) {
	match := descriptorPattern.FindStringSubmatch(point)
	if match == nil {
		return 0, false
	}
	fd, _ = strconv.Atoi(match[1]) // the pattern allows nothing else
	return fd, true
}

// DescriptorAlias stands for the device's number in the commands, where the mount itself may be out of sight.
func DescriptorAlias(fd int) string { return fmt.Sprint("fd-", fd) }

// Borrow takes over an open /dev/fuse that a helper has mounted.
func Borrow(fd int) (*os.File, error) {
	const fuseMajor, fuseMinor = 10, 229
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFCHR || st.Rdev != unix.Mkdev(fuseMajor, fuseMinor) {
		return nil, fmt.Errorf("descriptor %d is not an open /dev/fuse; the helper that mounts must leave it open for emberfs", fd)
	}
	if !isConnected(fd) {
		return nil, fmt.Errorf("nothing is mounted with descriptor %d; the helper must mount before it starts emberfs", fd)
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, false); err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "/dev/fuse"), nil
}
