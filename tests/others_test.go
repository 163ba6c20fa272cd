package tests

// The commands, as run by those who do not own the mount.

import (
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
	"github.com/emberfs/emberfs/internal/stats"
)

func TestOthersLookAndWarmButChangeNothing(t *testing.T) {
	r, tree := newRig(t), join(series("set/%d", 3, 300*kib), files{"set/large": noise("large", 9*mib+1), "unread": noise("unread", kib)})
	owner, other := r.as(nobody), r.as(stranger)
	m := owner.mount(r.bucket(tree).name, "--allow-other")

	if status := other.emberfs("cached", "--require=cached", "mnt/set").wait(); status != 3 {
		r.Errorf("a cold folder gave the status %d", status)
	}
	r.expectAtMost("bytes that a question fetched", m.fetched(), 0)
	other.emberfs("warm", "mnt/set").succeeds()
	other.emberfs("cached", "--require=cached", "mnt/set").succeeds()
	r.expectText("the table of another user", other.sh(`emberfs cached --json mnt`), owner.sh(`emberfs cached --json mnt`))
	r.expectFetchedOnce("the folder", decode[stats.Snapshot](r, other.sh(`emberfs stats --json mnt`)).Source.Bytes, tree.size()-kib)

	for _, command := range []string{"refresh", "pin", "unpin", "evict", "restart", "unmount"} {
		other.emberfs(command, "mnt").refuses("permission denied")
	}
	other.emberfs("cached", "--require=cached", "mnt/set").succeeds()
	r.emberfs("evict", "mnt").succeeds() // as root
	r.emberfs("unmount", "mnt").succeeds()
	r.expectNothingMounted()
}

func TestOthersLearnNothingOfWhatTheyMayNotRead(t *testing.T) {
	r := newRig(t)
	other := r.as(stranger)
	src := r.directory(files{"open": noise("open", 4*kib), "private": noise("private", 8*kib), "closed/secret": noise("secret", 16*kib)})
	r.sh(`chmod 600 src/private; chmod 700 src/closed; ln -s closed/secret src/link`)
	src.settle()
	m := r.mount(src.name, "--allow-other")

	said := other.sh(`emberfs warm mnt 2>&1; emberfs cached --json mnt 2>&1; emberfs stats --json mnt`)
	r.expectMention(said, `"files": 1,`, `"bytes": 4096,`)
	if strings.Contains(said, "secret") || strings.Contains(said, "mnt-cache") {
		r.Errorf("a name in a closed folder, or the cache directory, is given away:\n%s", said)
	}
	for _, command := range []string{"warm", "cached"} {
		for _, path := range []string{"private", "link", "closed/secret", "closed/absent"} {
			other.emberfs(command, m.path(path)).refuses("permission denied")
		}
	}
	r.expectText("on flash", r.sh(`emberfs cached --json mnt | grep flash_bytes`), `"flash_bytes": 4096,`)
}

func TestOthersHearOfWhatTheSourceRefuses(t *testing.T) {
	r := newRig(t)
	r.mount(r.bucket(files{"open": {1}, "denied/file": {1}}).name, "--allow-other", "--prefetch=off")
	r.s3.SetFault(s3test.When(func(req *http.Request) bool { return strings.HasPrefix(req.URL.Query().Get("prefix"), "denied") },
		s3test.Status(http.StatusForbidden, "AccessDenied")))
	for _, command := range []string{"warm", "cached"} {
		if status := r.as(stranger).emberfs(command, "mnt").wait(); status != 1 {
			r.Errorf("%s passed over a folder that could not be listed, with the status %d", command, status)
		}
	}
}

func TestWhatOthersWarmInBoundFoldersOutlivesACrash(t *testing.T) {
	r, tree := newRig(t), join(series("train/%d", 2, 10*kib), series("test/%d", 2, 10*kib))
	other, flags := r.as(stranger), []string{"--allow-other", "--prefetch=off"}
	m := r.mount(r.bucket(tree).name, flags...)
	r.sh(`mkdir a b; mount --no-mtab --bind mnt/train a; mount --no-mtab --bind mnt/test b`)
	other.emberfs("warm", "a", "b").succeeds()
	m.signal(syscall.SIGKILL)
	r.sh(`umount --no-mtab -c a b`)
	m.crash()
	m = r.mount(bucket, flags...)
	m.expect(tree)
	r.expectAtMost("bytes fetched", m.fetched(), 0)
}

func TestAPrivateMountTellsOthersNothing(t *testing.T) {
	r := newRig(t)
	r.as(nobody).mount(r.bucket(files{"file": []byte("text")}).name)
	for _, command := range []string{"stats", "warm", "cached"} {
		r.as(stranger).emberfs(command, "mnt").refuses("permission denied")
	}
}

func TestCommandsWorkFromAnotherNetworkNamespace(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.mount(r.bucket(series("%d", 2, 300*kib)).name)
	r.sh(`unshare --net sh -ec 'emberfs stats mnt; emberfs warm mnt; emberfs cached --require cached mnt'`)
}
