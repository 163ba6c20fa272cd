package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// homeDir returns "" for a user without a home. fstab and systemd set no HOME.
func homeDir() string {
	if home := os.Getenv("HOME"); filepath.IsAbs(home) {
		return home
	}
	if me, err := user.Current(); err == nil && filepath.IsAbs(me.HomeDir) {
		return me.HomeDir
	}
	return ""
}

// ExpandHome does for "--flag=~/dir" and for variables what the shell does for arguments.
func ExpandHome(path string) (string, error) {
	if path != "~" && !strings.HasPrefix(path, "~/") {
		return path, nil
	}
	home := homeDir()
	if home == "" {
		return "", errors.New("this user has no home for ~ to stand for; give an absolute path")
	}
	return home + path[1:], nil
}

// ownDir returns the userDir or, failing that, the spareDir.
func ownDir(variable, inHome string) (string, error) {
	if dir := userDir(variable, inHome); dir != "" {
		return dir, nil
	}
	return spareDir("/var/tmp") // it outlives a reboot, unlike /tmp
}

// userDir returns the folder for emberfs in an XDG base directory, or "" if the
// user could not write there. It creates nothing.
func userDir(variable, inHome string) string {
	base := os.Getenv(variable)
	if !filepath.IsAbs(base) {
		home := homeDir()
		if _, err := os.Stat(home); err != nil {
			return ""
		}
		base = filepath.Join(home, inHome)
	}
	dir := filepath.Join(base, "emberfs")
	if unix.Access(nearestExisting(dir), unix.W_OK|unix.X_OK) != nil {
		return ""
	}
	return dir
}

// spareDir creates the private folder of a user who has no home to write to.
func spareDir(parent string) (string, error) {
	dir := filepath.Join(parent, fmt.Sprint("emberfs-", os.Geteuid()))
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", fmt.Errorf("this user has no home to write to, and cannot create %s", dir)
	}
	// Anyone may have made that name first.
	var st unix.Stat_t
	if unix.Lstat(dir, &st) != nil || st.Mode&(unix.S_IFMT|0o077) != unix.S_IFDIR || int(st.Uid) != os.Geteuid() {
		return "", fmt.Errorf("this user has no home to write to, and %s is not a private folder of theirs", dir)
	}
	return dir, nil
}

// nearestExisting returns an absolute path, or the closest of its ancestors that can be seen.
func nearestExisting(path string) string {
	for path != "/" && unix.Access(path, unix.F_OK) != nil {
		path = filepath.Dir(path)
	}
	return path
}
