package tests

import (
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// expectDenied reads a file that the pod's credentials may not.
func (m *mount) expectDenied(name string, content []byte) {
	m.rig.Helper()
	m.rig.expectError("reading "+name, m.compare(name, content), syscall.EACCES)
}

func TestCSIPodNeverReadsWhatOtherCredentialsHaveCached(t *testing.T) {
	r, tree := newRig(t), files{"private": noise("private", mib)}
	r.bucket(tree)
	n := r.newNode()
	n.accounts.Allow("test", s3test.Any) // the key in the server's environment
	n.accounts.Allow("lister", s3test.IsList)
	n.accounts.Allow("", s3test.IsList)
	n.accounts.Trust(func(_, token string) string { return map[string]string{"owner": "first-key", "guest": "lister"}[token] })
	v := n.volume("data")

	for pod, allowed := range map[string]volume{"keys": v, "role": v.withToken("owner", "owner"), "node": v.withKey("").with("node-credentials", "true")} {
		n.publish(pod, allowed).expect(tree)
	}
	for pod, denied := range map[string]volume{"other-keys": v.withKey("lister"), "other-account": v.withToken("guest", "guest"), "public": v.withKey("").with("anonymous", "true")} {
		n.publish(pod, denied).expectDenied("private", tree["private"])
	}

	// The store here checks no signature, so only the bytes show that the key's ID alone opens no cache.
	guessed := v.withKey("first-key")
	guessed.secrets["AWS_SECRET_ACCESS_KEY"] = "a guess"
	if fetched := n.bytesFetchedBy(func() { n.publish("guesser", guessed).expect(tree) }); fetched < tree.size() {
		t.Errorf("a pod with another secret key fetched only %d bytes", fetched)
	}
}

func TestCSIRotatedKeysAreTakenUpUnderARunningPod(t *testing.T) {
	r, before, after := newRig(t), files{"before": noise("before", mib)}, files{"after": noise("after", mib)}
	later := files{"later": noise("later", kib)}
	r.bucket(before, after, later)
	n := r.newNode()
	v := n.volume("data").with("prefetch", "off", "hedge", "off", "metadata-ttl", "0s")
	pod := n.publish("one", v)
	pod.expect(before)

	n.accounts.Allow("second-key", s3test.Any)
	n.publish("one", v.withKey("second-key"))
	r.eventually("the new key is used, though the old one still works", func() bool {
		r.expectFetchedOnce("what was cached", n.bytesFetchedBy(func() { pod.expect(before) }), 0)
		return n.accounts.Requests("second-key") > 0
	})
	n.accounts.Allow("first-key", s3test.IsList)
	pod.expect(after)

	// A secret that has been emptied changes nothing, even for the next server.
	n.publish("one", v.withKey(""))
	n.server.kill()
	n.server = n.startServer()
	pod.expect(later)

	// What the new key has fetched is closed to the old one.
	n.publish("two", n.volume("other")).expectDenied("after", after["after"])
}

func TestCSIVolumesWithTheSameKeysPartWhenOneGetsOthers(t *testing.T) {
	r, tree := newRig(t), files{"private": noise("private", mib)}
	r.bucket(tree)
	n := r.newNode()
	n.accounts.Allow("lister", s3test.IsList)
	promoted, other := n.volume("promoted").withKey("lister"), n.volume("other").withKey("lister")
	promotedPod, otherPod := n.publish("one", promoted), n.publish("two", other)

	n.publish("one", promoted.withKey("first-key"))
	r.eventually("the new keys are in use", func() bool { return promotedPod.compare("private", tree["private"]) == nil })
	otherPod.expectDenied("private", tree["private"])

	// When the secret is changed back, a new pod has never had the stronger keys.
	n.publish("one", promoted)
	n.publish("three", promoted).expectDenied("private", tree["private"])
}

func TestCSIKeysAreKeptApartWhileTheServerHasYetToRestart(t *testing.T) {
	r, tree := newRig(t), files{"private": noise("private", kib)}
	r.bucket(tree)
	n := r.newNode()
	n.accounts.Allow("lister", s3test.IsList)
	n.accounts.Allow("next-lister", s3test.IsList)
	weak, promoted := n.volume("weak").withKey("lister"), n.volume("promoted").withKey("lister")
	weakPod, promotedPod := n.publish("one", weak), n.publish("two", promoted)

	lock, err := os.Open(r.path("run/leave.lock")) // without which the server does not restart
	r.must(err)
	defer lock.Close()
	r.must(unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	n.publish("one", weak.withKey("next-lister"))
	n.publish("two", promoted.withKey("first-key"))
	_ = promotedPod.compare("private", tree["private"]) // which may succeed only in another scope
	weakPod.expectDenied("private", tree["private"])
}

func TestCSIRoleIsAssumedWithThePodsLatestToken(t *testing.T) {
	r, first, second := newRig(t), files{"first": noise("first", kib)}, files{"second": noise("second", kib)}
	r.bucket(first, second)
	n := r.newNode()
	var valid atomic.Value
	n.accounts.Trust(func(role, token string) string {
		if strings.HasSuffix(role, "role/reader") && token == valid.Load() {
			return "key-for-" + token
		}
		return ""
	})
	v := n.volume("data").with("prefetch", "off")

	valid.Store("old")
	n.accounts.Allow("key-for-old", s3test.Any)
	pod := n.publish("one", v.withToken("reader", "old"))
	pod.expect(first)

	valid.Store("new")
	n.accounts.Allow("key-for-old", nil)
	n.accounts.Allow("key-for-new", s3test.Any)
	n.publish("one", v.withToken("reader", "new"))
	pod.expect(second)
}
