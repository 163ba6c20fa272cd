// Package sshfstest mounts a directory with the real sshfs, which talks to a
// local sftp-server through a pipe.
package sshfstest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
)

// sshfs passes ssh's arguments, which the script drops.
const fakeSSH = `PATH=$PATH:/usr/lib/openssh:/usr/libexec/openssh:/usr/lib/ssh exec sftp-server`

// Mount shows dir at another directory until the test ends, and fails the test
// if sshfs ends before that. The options are those after -o.
func Mount(t testing.TB, dir, at, options string) {
	t.Helper()
	home, err := os.MkdirTemp("", "sshfstest") // not t.TempDir, whose name may have a comma
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(home) })
	script := filepath.Join(home, "ssh")
	if err := os.WriteFile(script, []byte(fakeSSH), 0o600); err != nil {
		t.Fatal(err)
	}
	var output bytes.Buffer
	cmd := exec.Command("sshfs", "-f", "-o", "ssh_command=sh "+script+","+options, "localhost:"+dir, at)
	cmd.Stderr, cmd.WaitDelay = &output, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} // a test that panics runs no cleanup
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v (Debian's packages are sshfs and openssh-sftp-server)", err)
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	t.Cleanup(func() {
		early := len(ended) > 0
		_ = exec.Command("fusermount3", "-uz", at).Run() // it may never have been mounted
		_ = cmd.Process.Kill()
		if err := <-ended; early {
			t.Errorf("sshfs ended (%v): %s", err, &output)
		}
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if mounted, _ := mountinfo.Mounted(at); mounted {
			return
		}
		if len(ended) > 0 || time.Now().After(deadline) {
			t.Fatal("sshfs did not mount")
		}
	}
}
