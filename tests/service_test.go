package tests

import (
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// adopt sees to it that the daemon behind a mount point ends with the test, and has not crashed.
func (r *rig) adopt(point, log string) (ended func() bool) {
	r.Helper()
	pid := r.stats(point).Process.PID
	daemon, err := os.FindProcess(pid) // by a pidfd, so never a later process of that number
	r.must(err)
	r.Cleanup(func() {
		_ = daemon.Kill() // it has ended already if the test passed
		if text := r.read(log); crashReport.Match(text) {
			r.Errorf("the daemon crashed:\n%s", text)
		}
	})
	return func() bool {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		return err != nil || strings.Contains(string(status), "zombie")
	}
}

func TestDaemon(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	r.directory(tree)
	r.bucket(tree)
	for run := range 2 {
		// $(...) returns only if the daemon lets go of standard output.
		out := r.sh(`line=$(emberfs mount --daemon --log-file log --cache-dir cache --flash-size 64M s3://data mnt 2>&1)
			diff -r src mnt; echo "$line"`)
		ended := r.adopt("mnt", r.path("log"))
		r.expectMention(out, "mounted", r.path("mnt"))
		r.expectFetchedOnce(fmt.Sprint("up to run ", run), r.s3.Counts().Bytes, tree.size())
		r.sh(`emberfs unmount mnt`)
		r.expectNothingMounted()
		r.eventually("the daemon has ended", ended)
	}
}

func TestUsersDaemonLogsInTheirHome(t *testing.T) {
	r := newRig(t)
	user := r.as(nobody)
	r.directory(files{"file": []byte("text")})
	r.expectText("the file", user.sh(`emberfs mount --daemon src mnt > /dev/null; cat mnt/file`), "text")
	ended := r.adopt("mnt", r.path(".local/state/emberfs/emberfs.log"))
	user.sh(`fusermount3 -u mnt`)
	r.eventually("the daemon has ended", ended)
}

// The two ways in which mount(8) finds emberfs are put in place in the tests' own mount namespace.
func TestFstab(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.directory(files{"file": []byte("text")})
	r.must(os.WriteFile(r.path("fstab"), fmt.Appendf(nil,
		`%[1]s/src %[1]s/my\040mnt fuse.emberfs defaults,_netdev,nofail,x-systemd.requires=network.target,allow_other,noexec,`+
			"ram-size=8M,flash_size=64M,cache-dir=%[1]s/cache,log-file=%[1]s/log 0 0\n", r.dir), 0o644))
	r.sh(`mkdir 'my mnt' bin sbin; ln -s "$(command -v emberfs)" bin/emberfs; ln -s "$(command -v emberfs)" sbin/mount.fuse.emberfs`)
	const mountAll = `env -i GORACE="$GORACE" "$(command -v mount)" --no-mtab --all --fstab fstab 2>&1`

	for _, way := range []struct{ install, place string }{
		{`mount --no-mtab --bind bin`, "/usr/local/sbin"}, // through mount.fuse3
		{`mount --no-mtab -t overlay -o "lowerdir=$PWD/sbin:$(realpath /sbin)" overlay`, "/sbin"},
	} {
		r.sh(way.install + " " + way.place)
		r.expectText("the output of mount -a, twice", r.sh(mountAll+"; "+mountAll), "")
		ended := r.adopt("my mnt", r.path("log"))
		r.expectText("what is mounted", strings.Join(r.mounted(), ","), r.path("my mnt"))
		r.expectText("another user's read", r.as(stranger).sh(`cat 'my mnt/file'`), "text")
		r.expectMention(r.sh(`findmnt -n -o FSTYPE,OPTIONS 'my mnt'`), "fuse.emberfs", "ro,", "nosuid", "nodev", "noexec")
		if s := r.stats("my mnt"); s.RAM.CapacityBytes != 8*mib || s.Flash.CapacityBytes != 64*mib || s.Flash.Directory != r.path("cache") {
			r.Errorf("the options did not take: %+v", s)
		}
		r.sh(`umount --no-mtab 'my mnt'`)
		r.eventually("the daemon has ended", ended)
		r.startScript(`mount --no-mtab -t fuse.emberfs -o "log-file=$PWD/log,flash-sise=1G" "$PWD/src" 'my mnt'`).refuses("flash-size")
		r.expectNothingMounted()
		r.must(syscall.Unmount(way.place, syscall.MNT_DETACH))
	}
}

func TestAStoreThatIsLateAtBoot(t *testing.T) {
	r := newRig(t)
	r.bucket(files{"file": []byte("text")})
	const mount = `emberfs mount --daemon --timeout 1s --log-file log --flash-size 0 `
	r.s3.SetFault(s3test.Reset())
	r.startScript(mount + `s3://data mnt`).refuses("network")
	r.expectMention(r.sh(mount+`-o _netdev s3://data mnt; `+mount+`-o nofail s3://mistyped other`), "cannot be reached yet")
	r.adopt("mnt", r.path("log"))
	r.adopt("other", r.path("log"))
	_, err := os.ReadDir(r.path("mnt"))
	r.expectError("a listing meanwhile", err, syscall.EIO)

	r.s3.SetFault(nil)
	r.eventually("the file can be read", func() bool {
		text, _ := os.ReadFile(r.path("mnt/file"))
		return string(text) == "text"
	})
	r.eventually("the log names the mistake", func() bool { return strings.Contains(string(r.read(r.path("log"))), "there is no bucket") })
	r.sh(`emberfs unmount mnt; emberfs unmount other`)
}

func TestAJobCanWaitForAFile(t *testing.T) {
	r := newRig(t)
	source := r.bucket(files{"out/part": []byte("text")})
	m := r.mount(bucket, "--metadata-ttl", "forever", "--negative-ttl", "100ms")
	exists := func() bool {
		_, err := os.Stat(m.path("out/_SUCCESS"))
		return err == nil
	}
	if exists() {
		t.Error("the file is there before it is written")
	}
	source.put(files{"out/_SUCCESS": nil})
	r.eventually("the file is seen", exists)
}

func TestSystemdIsToldOfReadiness(t *testing.T) {
	r, tree := newRig(t), files{"file": []byte("text")}
	r.bucket(tree)
	socket, err := net.ListenPacket("unixgram", r.path("notify"))
	r.must(err)
	defer socket.Close()
	r.must(socket.SetDeadline(time.Now().Add(2 * patience)))
	expectMessage := func(want string) {
		message := make([]byte, kib)
		n, _, err := socket.ReadFrom(message)
		r.must(err)
		r.expectMention(string(message[:n]), want)
	}
	service := r.with("NOTIFY_SOCKET="+r.path("notify")).emberfs("mount", bucket, "mnt")
	expectMessage("READY=1")
	r.expectText("the file", string(r.read(r.path("mnt/file"))), "text")
	service.signal(syscall.SIGTERM)
	expectMessage("STOPPING=1")
	service.succeeds()
}
