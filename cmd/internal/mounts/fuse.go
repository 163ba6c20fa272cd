package mounts

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// CheckFUSE says why this process could not mount, where that can be told beforehand.
func CheckFUSE(allowOther bool) error {
	if err := checkDevice("/dev/fuse"); err != nil {
		return err
	}
	if isRoot() {
		return checkPrivilege()
	}
	if _, err := fusermount(); err != nil {
		return err
	}
	if allowOther {
		return checkAllowOther("/etc/fuse.conf")
	}
	return nil
}

func checkDevice(path string) error {
	device, err := os.OpenFile(path, os.O_RDWR, 0)
	switch {
	case err == nil:
		return device.Close()
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return fmt.Errorf("%s is missing; run 'modprobe fuse' as root, or start the container with --device /dev/fuse", path)
	case errors.Is(err, unix.EACCES) && !isRoot():
		return fmt.Errorf("this user may not open %s; run 'chmod 666 %s' as root, or mount as root", path, path)
	}
	return fmt.Errorf("%w; in a container, start it with --device /dev/fuse", err)
}

// checkPrivilege catches the root of a container that may not mount.
func checkPrivilege() error {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		return errors.New("this process lacks CAP_SYS_ADMIN, which mounting needs; start the container with --cap-add SYS_ADMIN")
	}
	return nil
}

func checkAllowOther(config string) error {
	text, err := os.ReadFile(config)
	if errors.Is(err, fs.ErrPermission) {
		return nil // fusermount3 will decide
	}
	for line := range strings.Lines(string(text)) {
		if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "user_allow_other" {
			return nil
		}
	}
	return fmt.Errorf("--allow-other is reserved for root here; add the line user_allow_other to %s, or mount as root", config)
}
