package tests

import (
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestRefusals(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, script, words string }{
		{"mistyped command", `emberfs mnout src mnt`, `mount`},
		{"mistyped flag", `emberfs mount --flash-sise 1G src mnt`, `--flash-size`},
		{"no mount point", `emberfs mount src`, `mount point`},
		{"bad size", `emberfs mount --ram-size lots src mnt`, `--ram-size|lots`},
		{"bad variable", `EMBERFS_METADATA_TTL=soon emberfs mount src mnt`, `EMBERFS_METADATA_TTL|soon`},
		{"bad policy", `emberfs mount --flash-policy arc src mnt`, `arc|s3fifo`},
		{"bad compression", `emberfs mount --compression lz4 src mnt`, `lz4|zstd`},
		{"bad block size", `emberfs mount --block-size 1000 src mnt`, `--block-size`},
		{"tiny flash", `emberfs mount --flash-size 10K src mnt`, `--flash-size`},
		{"missing source", `emberfs mount absent mnt`, `absent`},
		{"missing source of a daemon", `emberfs mount --daemon --log-file log absent mnt`, `absent`},
		{"source is a file", `emberfs mount src/file mnt`, `src/file|directory`},
		{"other scheme", `emberfs mount gs://data mnt`, `s3://`},
		{"missing bucket", `emberfs mount s3://absent mnt`, `bucket|absent`},
		{"missing prefix", `emberfs mount s3://data/absent mnt`, `prefix|absent`},
		{"no credentials", `unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY; emberfs mount s3://data mnt`, `AWS_ACCESS_KEY_ID|--anonymous`},
		{"missing profile", `emberfs mount --profile absent s3://data mnt`, `profile|absent`},
		{"mount point is a file", `touch point; emberfs mount src point`, `not a directory`},
		{"mount point in the source", `emberfs mount src src/mnt`, `inside the source`},
		{"source in the mount point", `mkdir -p top/inner; emberfs mount top/inner top`, `inside the mount point`},
		{"cache in the source", `ln -s src alias; emberfs mount --cache-dir alias/cache src mnt`, `inside the source|--cache-dir`},
		{"cache in the mount point", `emberfs mount --cache-dir mnt/cache src mnt`, `inside the mount point|--cache-dir`},
		{"bad shared cache", `emberfs mount --shared-cache http://127.0.0.1 s3://data mnt`, `redis://`},
		{"metrics port in use", `emberfs mount --metrics-address "${AWS_ENDPOINT_URL#http://}" src mnt`, `--metrics-address|in use`},
		{"stats of no mount", `emberfs stats src`, `not in an emberfs mount`},
		{"unmount of no mount", `emberfs unmount src`, `not in an emberfs mount`},
		{"missing trace", `emberfs simulate absent`, `absent`},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			r.directory(files{"file": {1}})
			r.startScript(strings.Replace(c.script, "emberfs ", "exec emberfs ", 1)).refuses(strings.Split(c.words, "|")...)
			r.expectNothingMounted()
			r.expectText("left behind", r.sh(`test ! -e mnt; ls -A src`), "file")
		})
	}
}

func TestBadCredentialsAndDeadEndpoint(t *testing.T) {
	r := newRig(t)
	r.s3.SetFault(s3test.Status(http.StatusForbidden, "SignatureDoesNotMatch"))
	p := r.emberfs("mount", bucket, "mnt")
	if p.refuses("credentials", "AWS_SECRET_ACCESS_KEY"); strings.Contains(p.stderr.String(), "testsecret") {
		r.Error("the secret key was printed")
	}
	r.s3.SetFault(s3test.Hang())
	r.emberfs("mount", "--timeout=1s", bucket, "mnt").refuses("--endpoint")
	r.expectNothingMounted()
}

func TestMountPointAndCacheInUse(t *testing.T) {
	r, tree := newRig(t), files{"file": noise("file", mib)}
	m := r.mount(r.bucket(tree).name)
	r.emberfs("mount", bucket, "mnt").refuses("already mounted", "unmount")
	// Its lock alone tells of a server that cannot share, as one of an earlier release.
	r.must(os.Mkdir(r.path("locked"), 0o700))
	locked := r.open(r.path("locked"))
	r.must(syscall.Flock(int(locked.Fd()), syscall.LOCK_EX))
	r.emberfs("mount", bucket, "second", "--cache-dir", "locked").refuses("in use", "--cache-dir")
	r.expectText("what is mounted", strings.Join(r.mounted(), " "), m.point)
	m.expectTree(tree)
}

func TestForeignCacheDirectoryIsLeftUntouched(t *testing.T) {
	r := newRig(t)
	r.sh(`mkdir photos newer; echo cat > photos/cat.jpg; touch newer/emberfs-format-99; echo data > newer/emberfs-00000001.seg`)
	const describe = `find photos newer -printf '%p %m %s %T@\n' | sort`
	before := r.sh(describe)
	r.emberfs("mount", "--cache-dir=photos", bucket, "mnt").refuses("cat.jpg", "--cache-dir")
	r.emberfs("mount", "--cache-dir=newer", bucket, "mnt").refuses("format", "upgrade")
	r.expectText("the directories", r.sh(describe), before)
	r.expectNothingMounted()
}

// Each case takes something away in a mount namespace of its own.
func TestMachineThatCannotMount(t *testing.T) {
	r := newRig(t)
	r.needRoot()
	r.directory()
	const asUser = `exec setpriv --reuid=65534 --regid=65534 --clear-groups `
	for script, words := range map[string][]string{
		`mount -t tmpfs empty /dev; exec emberfs mount src mnt`:                                                    {"/dev/fuse", "modprobe"},
		`mount --bind /dev/null /etc/fuse.conf; ` + asUser + `emberfs mount --allow-other src mnt`:                 {"user_allow_other"},
		`mount --bind /dev/null "$(command -v fusermount3)"; ` + asUser + `emberfs mount src mnt`:                  {"fusermount3"},
		`exec setpriv --bounding-set=-sys_admin emberfs mount src mnt`:                                             {"CAP_SYS_ADMIN"},
		`mkdir -m 755 roots; ` + asUser + `emberfs mount --flash-size=0 src roots`:                                 {"permission", "roots"},
		`mkdir -m 700 closed; ` + asUser + `emberfs mount --flash-size=0 closed mnt`:                               {"closed"},
		`mkdir -m 755 read-only; ` + asUser + `emberfs mount --flash-size=64M --cache-dir=read-only/cache src mnt`: {"--cache-dir"},
	} {
		r.start("unshare", "--mount", "/bin/sh", "-ec", script).refuses(words...)
	}
}
