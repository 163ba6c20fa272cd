package tests

import (
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// withAWSConfig returns a rig whose store and keys come from the file config alone.
func (r *rig) withAWSConfig() (other *rig, write func(endpoint string)) {
	write = func(endpoint string) {
		text := ""
		if endpoint != "" {
			text = fmt.Sprintf("[profile work]\nendpoint_url = %s\naws_access_key_id = test\naws_secret_access_key = test\n", endpoint)
		}
		r.must(os.WriteFile(r.path("config"), []byte(text), 0o600))
	}
	write(r.s3.URL)
	return r.with("AWS_CONFIG_FILE="+r.path("config"), "AWS_ENDPOINT_URL=", "AWS_ENDPOINT_URL_S3=", "AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="), write
}

func TestALaterServerKeepsToTheStore(t *testing.T) {
	inBothWays(t, func(r *rig, replace func(*mount)) {
		other := s3test.Start()
		defer other.Close()
		ours := series("%d", 2, kib)
		r.bucket(ours)
		configured, configure := r.withAWSConfig()
		m := configured.mount(bucket, "--profile=work", "--metadata-ttl=0s")
		configure(other.URL)
		replace(m)
		m.expect(ours)
		r.expectAtMost("requests to the other store", other.Counts().Requests(), 0)
	})
}

func TestCrashWhileTheProfileIsAway(t *testing.T) {
	r := newRig(t)
	cached, cold := files{"cached": []byte("one")}, files{"cold": []byte("two")}
	r.bucket(cached, cold)
	configured, configure := r.withAWSConfig()
	m := configured.mount(bucket, "--profile=work", "--supervise", "--timeout=1s")
	r.emberfs("warm", m.path("cached")).succeeds()
	configure("")
	r.emberfs("restart", m.point).refuses("goes on as it was", "work")
	m.killServer()
	m.expect(cached)
	configure(r.s3.URL)
	r.eventually("the other file can be read", func() bool { return m.compare("cold", cold["cold"]) == nil })
}

func TestPartsThatWereAwayAreTakenUpAgain(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	r.bucket(tree)
	r.sh(`mkdir logs`)
	m := r.mount(bucket, "--supervise", "--log-file=logs/log", "--trace=logs/trace")
	r.emberfs("warm", m.point).succeeds()
	r.sh(`mv logs away; touch logs mnt-cache/stranger`)
	m.killServer()
	m.expect(tree)
	if m.stats().Flash.CapacityBytes != 0 {
		t.Error("a directory with a stranger's file is used")
	}
	r.sh(`rm mnt-cache/stranger`)
	r.eventually("the cache is back", func() bool { return m.stats().Flash.UsedBytes > 0 })
	before := m.stats().Process.Restarts
	r.sh(`rm logs; mv away logs`)
	r.eventually("the server has restarted for its log", func() bool { return m.stats().Process.Restarts > before })
	m.handOver()
	r.expectMention(string(r.read(r.path("logs/log"))), "restarted on request")
}

func TestABinaryInItsOwnMountIsNeverStartedAgain(t *testing.T) {
	r, tree := newRig(t), files{"file": []byte("text")}
	r.directory(tree)
	r.sh(`cp "$(command -v emberfs)" src/; mkdir other; touch other/precious`)
	inside := *r
	inside.binary = r.path("src/emberfs")
	inside.emberfs("mount", "--supervise", "src", "src").refuses("src/emberfs", "inside the mount")
	m := inside.mountAt("src", r.path("src"), "--metadata-ttl=0s")
	m.rig = r
	r.emberfs("restart", m.point).refuses("inside the mount")
	r.emberfs("restart", m.point, "--binary", r.binary, "--cache-dir=other").refuses("goes on as it was", "other")
	m.expect(tree)
}

func TestAnAbortedConnectionIsNoCleanUnmount(t *testing.T) {
	for _, supervise := range []string{"off", "on"} {
		t.Run("supervise "+supervise, func(t *testing.T) {
			r := newRig(t).with("EMBERFS_SUPERVISE=" + supervise)
			r.needRoot()
			m := r.mount(r.bucket(files{"file": []byte("text")}).name)
			r.open(m.path("file"))
			r.expectError("umount -f", unix.Unmount(m.point, unix.MNT_FORCE), syscall.EBUSY)
			if status := m.wait(); status != 1 {
				t.Errorf("it ended with %d", status)
			}
			m.awaitLog("aborted")
			r.expectNothingMounted()
		})
	}
}

func TestRestartIsRefusedWithKeysThatTheStoreRefuses(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(files{"file": nil}).name)
	r.s3.SetFault(s3test.Status(403, "InvalidAccessKeyId"))
	r.emberfs("restart", m.point).refuses("goes on as it was", "InvalidAccessKeyId")
	r.s3.SetFault(s3test.Reset())
	m.handOver()
}

func TestRestartKeepsABarePortAndTurnsTheTraceOff(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, kib)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	_, port, _ := net.SplitHostPort(free.Addr().String())
	r.must(free.Close())
	m := r.mount(r.bucket(tree).name, "--metrics-address="+port, "--trace=trace", "--prefetch=off")
	m.expect(files{"0": tree["0"]})
	m.handOver("--trace=OFF")
	recorded := string(r.read(r.path("trace")))
	m.expect(tree)
	m.stop()
	if recorded == "" || string(r.read(r.path("trace"))) != recorded {
		t.Errorf("the trace was empty, or went on after %q", recorded)
	}
	r.sh(`! test -e OFF`)
}

func TestJoiningAFleetKeepsTheFlashTier(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, 300*kib)
	m := r.mount(r.bucket(tree).name, "--shared-name=n")
	r.emberfs("warm", m.point).succeeds()
	absent, err := net.Listen("tcp", "127.0.0.1:0") // the engine itself plays no part
	r.must(err)
	defer absent.Close()
	for _, url := range []string{"redis://" + absent.Addr().String(), "off"} {
		m.handOver("--shared-cache=" + url)
		r.emberfs("warm", m.point).succeeds()
		r.expectAtMost("bytes fetched with the shared cache "+url, m.fetched(), 0)
	}
}

func TestACacheThatWasUsedWithoutANameKeepsItsBlocks(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, 300*kib)
	m := r.mount(r.bucket(tree).name)
	r.emberfs("warm", m.point).succeeds()
	m = m.restart("--shared-name=n")
	m.expect(tree)
	r.expectAtMost("bytes fetched", m.fetched(), 0)
}

func TestPinsAreServedWithoutCredentials(t *testing.T) {
	r, tree := newRig(t), series("a/%d", 2, kib)
	keyless := r.with("AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=")
	m := r.mount(r.bucket(tree).name)
	m.stop()
	keyless.emberfs("mount", "--cache-dir", m.cache, bucket, "mnt").refuses("no AWS credentials")
	m = m.restart()
	r.emberfs("pin", m.path("a")).succeeds()
	m.stop()
	keyless.mount(bucket, "--metadata-ttl=0s", "--timeout=1s").expect(tree)
}

func TestPinsAreServedWhenTheLinkToTheSourceIsAway(t *testing.T) {
	r, tree := newRig(t), files{"file": []byte("text")}
	r.needRoot()
	r.sh(`mkdir share; mount --no-mtab -t tmpfs none share; mkdir share/v3; ln -s v3 share/current; printf text > share/v3/file; touch -d yesterday share/v3/file`)
	m := r.mount(r.path("share/current"), "--timeout=1s")
	r.eventually("the file is pinned in a version that lasts", func() bool {
		m = m.restart("--metadata-ttl=0s")
		r.emberfs("pin", m.point).succeeds()
		return m.fetched() == 0
	})
	m.stop()
	r.must(unix.Unmount(r.path("share"), unix.MNT_DETACH))
	m.restart().expect(tree)
}

// autofs lets only the automounter's process group touch a mount point that is being mounted.
func TestADaemonLeavesItsProcessGroupOnlyOnceItHasMounted(t *testing.T) {
	r := newRig(t)
	r.bucket(files{"file": nil})
	release := r.hold(s3test.Any)
	command := r.startScript(`emberfs mount --daemon --supervise --log-file log --flash-size 0 s3://data mnt & echo $!; wait $!`)
	// Any sooner, a child could be the short-lived one with which Go tries out pidfd.
	r.eventually("the server has asked the store", func() bool { return r.s3.Counts().Requests() > 0 })
	child := func(parent string) string { return strings.TrimSpace(r.sh(`cat /proc/` + parent + `/task/*/children`)) }
	group := func(pid string) string { return r.sh(`cut -d' ' -f5 /proc/` + pid + `/stat`) }
	r.eventually("the command runs", func() bool { return strings.Contains(command.stdout.String(), "\n") })
	parent := strings.TrimSpace(command.stdout.String())
	supervisor := child(parent)
	server, original := child(supervisor), group(parent)
	r.expectText("the server's group while it mounts", group(server), original)
	release()
	command.succeeds()
	ended := r.adopt("mnt", r.path("log"))
	if group(server) == original || group(supervisor) == original {
		t.Error("the daemon has stayed in its caller's group")
	}
	r.unmount("emberfs", "unmount", "mnt")
	r.eventually("the daemon has ended", ended)
}

func TestDerivedSizesAreHandedOver(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.directory(files{"file": nil})
	r.sh(`mkdir disk; mount --no-mtab -t tmpfs -o size=400M none disk; emberfs mount --daemon --log-file log --cache-dir disk/cache src mnt`)
	defer func() { r.must(unix.Unmount(r.path("disk"), unix.MNT_DETACH)) }()
	ended := r.adopt("mnt", r.path("log"))
	before := r.stats("mnt").Flash.CapacityBytes
	r.sh(`mount --no-mtab -o remount,size=900M disk; emberfs restart mnt`)
	if after := r.stats("mnt").Flash.CapacityBytes; after != before || before == 0 {
		t.Errorf("the flash size went from %d to %d", before, after)
	}
	r.unmount("emberfs", "unmount", "mnt")
	r.eventually("the daemon has ended", ended)
}
