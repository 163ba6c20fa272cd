// Package tests runs the real emberfs binary, as its own process, over a
// directory and over an S3 server on loopback.
//
// The test process is that S3 server. So it never executes or maps a file in a
// mount, and never starts a program with its working directory there: the Go
// runtime would wait for the mount while the mount waits for the server. All
// that goes through rig.sh.
//
// As root, the tests run in a mount namespace of their own, where /dev/fuse is
// open to all and /etc/fuse.conf allows --allow-other. The machine's own stay
// as they are.
package tests

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// The test binary runs itself again in two roles, chosen by these variables.
const (
	suiteVariable = "E2E_SUITE_DIR"
	shareVariable = "E2E_SHARE_DIR"
)

// suiteDir holds the binaries and each test's files.
var suiteDir = os.Getenv(suiteVariable)

func TestMain(m *testing.M) {
	var err error
	status := 0
	switch {
	case os.Getenv(shareVariable) != "":
		err = serveShare(os.Getenv(shareVariable), os.Args[1])
	case suiteDir == "":
		status, err = runSuite()
	default:
		if err = prepare(); err == nil {
			status = m.Run()
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "end-to-end tests:", err)
		status = 1
	}
	os.Exit(status)
}

func isRoot() bool { return os.Geteuid() == 0 }

// runSuite runs the tests in a child, and removes their files however that ends.
func runSuite() (status int, err error) {
	dir, err := os.MkdirTemp("", "emberfs-e2e-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return 0, err
	}
	child := exec.Command("/proc/self/exe", os.Args[1:]...)
	child.Env = append(os.Environ(), suiteVariable+"="+dir)
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if isRoot() {
		child.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS // Go also makes every mount private
	}
	err = child.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode(), nil
	}
	return 0, err
}

func prepare() error {
	syscall.Umask(0o022)
	// Most tests wait for a timeout or a TTL, not for a processor. -parallel overrides this.
	err := errors.Join(flag.Set("test.parallel", "4"), os.Chmod(suiteDir, 0o755))
	if err != nil || !isRoot() {
		return err
	}
	return errors.Join(releaseForeignMounts(), openFUSEToAll())
}

// releaseForeignMounts drops this namespace's copies of other programs' FUSE
// mounts, which would keep their servers running after they are unmounted.
func releaseForeignMounts() error {
	here, err := os.Getwd()
	if err != nil {
		return err
	}
	all, err := mountinfo.GetMounts(nil)
	for _, m := range all {
		if strings.HasPrefix(m.FSType, "fuse.") && strings.HasPrefix(m.Mountpoint, filepath.Dir(suiteDir)+"/") && !strings.HasPrefix(here, m.Mountpoint) {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // it may have gone with its parent
		}
	}
	return err
}

func openFUSEToAll() error {
	var device unix.Stat_t
	if err := unix.Stat("/dev/fuse", &device); err != nil {
		return fmt.Errorf("/dev/fuse: %w", err)
	}
	dir := filepath.Join(suiteDir, "system")
	node, config := filepath.Join(dir, "fuse"), filepath.Join(dir, "fuse.conf")
	return errors.Join(
		os.Mkdir(dir, 0o755),
		unix.Mount("tmpfs", dir, "tmpfs", 0, ""), // the temporary directory may be nodev
		unix.Mknod(node, unix.S_IFCHR, int(device.Rdev)),
		os.Chmod(node, 0o666),
		unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""),
		os.WriteFile(config, []byte("user_allow_other\n"), 0o644),
		unix.Mount(config, "/etc/fuse.conf", "", unix.MS_BIND, ""),
	)
}

var (
	// plainBinary is for measuring memory, which the race detector multiplies.
	plainBinary = sync.OnceValues(func() (string, error) { return build("plain", "CGO_ENABLED=0") })
	// usualBinary has the race detector if the tests do.
	usualBinary = sync.OnceValues(func() (string, error) {
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			return build("race", "CGO_ENABLED=1", "-race")
		}
		return plainBinary()
	})
)

func build(name, cgo string, flags ...string) (string, error) {
	// go test reuses a result until something that the test has looked at changes.
	_ = filepath.WalkDir("..", func(_ string, e fs.DirEntry, err error) error {
		if err == nil && e.Name() == ".git" && e.IsDir() {
			return fs.SkipDir
		}
		return nil // go build reports a folder that it needs and cannot read
	})
	binary := filepath.Join(suiteDir, name, "emberfs")
	cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", binary}, flags, []string{".."})...)
	cmd.Env = append(os.Environ(), cgo)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building emberfs: %w\n%s", err, out)
	}
	return binary, nil
}
