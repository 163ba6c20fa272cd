package tests

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestASnapshotsMountShowsItsTreeAndNeverOtherBytes(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		tree := join(sampleTree(), files{"changed": noise("old", mib)})
		src.put(tree)
		live := r.mountAt("live", src.name)
		r.expectMention(r.emberfs("snapshot", src.name, "file").succeeds(), fmt.Sprint(len(tree), " files"), "without version IDs")
		const describe = `find . -mindepth 1 -printf '%p %y %m %u %s %T@ %i\n' | sort`
		want := r.sh("cd live; " + describe)

		src.put(files{"changed": noise("new", mib), "added": nil})
		live.stop()
		before := r.s3.Counts()
		m := r.mount(src.name, "--snapshot=file", "--metadata-ttl=0s")
		r.expectText("the tree", r.sh("cd mnt; "+describe), want)
		if cost := r.s3.Counts().Sub(before); cost.Lists+cost.Heads > 0 {
			r.Errorf("the mount and its walk cost %+v", cost)
		}
		r.expectError("a file that has changed", m.compare("changed", tree["changed"]), syscall.ESTALE)
		m.awaitLog("no longer has the snapshot's version", "changed")
		delete(tree, "changed")
		m.expect(tree)
	})
}

func TestASnapshotSharesBlocksAndWorksWithTheCommands(t *testing.T) {
	r, tree := newRig(t), join(series("warm/%d", 3, mib), series("pinned/%d", 3, mib), series("read/%d", 3, mib))
	r.s3.KeepVersions()
	src := r.bucket(tree)
	live := r.mountAt("live", bucket, "--cache-dir=cache")
	r.emberfs("warm", "live/read").succeeds()
	r.emberfs("snapshot", bucket, "file").succeeds()
	m := r.mount(bucket, "--snapshot=file", "--cache-dir=cache", "--prefetch=off")
	m.expect(series("read/%d", 3, mib))
	r.expectAtMost("bytes fetched of what the live mount had", m.fetched(), 0)
	live.stop()

	for name := range tree {
		src.remove(name)
	}
	r.emberfs("snapshot", bucket, "file").succeeds() // the mount keeps the one that it began with
	r.emberfs("warm", "mnt/warm").succeeds()
	r.emberfs("pin", "mnt/pinned").succeeds()
	m.handOver()
	m.killServer()
	r.emberfs("restart", "--snapshot=file", "mnt").refuses("cannot change")
	r.s3.SetFault(s3test.Reset())
	m.expectTree(tree)
	r.expectMention(r.emberfs("pin", "--list", "mnt").succeeds(), "pinned")
}

func TestARestartNeverMovesToAnotherSnapshot(t *testing.T) {
	r := newRig(t)
	src := r.bucket(files{"first": nil})
	r.emberfs("snapshot", bucket, "file").succeeds()
	src.put(files{"second": nil})
	r.emberfs("snapshot", bucket, "later").succeeds()
	r.mount(bucket, "--snapshot=file")
	r.sh(`cat later > file`)
	r.emberfs("restart", "mnt").refuses("goes on as it was", "overwritten")
}

func TestASnapshotIsAsPrivateAsItsSource(t *testing.T) {
	r := newRig(t)
	r.bucket(files{"file": nil})
	r.directory(files{"closed/file": nil, "unsearchable/file": nil}).settle()
	r.expectText("the modes", r.sh(`umask 027; emberfs snapshot s3://data a > log; emberfs snapshot src b > log; stat -c %a a b`), "640\n600")
	r.sh(`chmod 700 src/closed; chmod 744 src/unsearchable`)
	taking := r.as(nobody).emberfs("snapshot", "src", "c")
	taking.succeeds()
	r.expectMention(taking.stderr.String(), `"closed" cannot be listed`, `unsearchable`)
}

func TestLookingInsideSnapshots(t *testing.T) {
	r := newRig(t)
	r.s3.KeepVersions()
	r.s3.SetTime(time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC))
	src := r.bucket(files{"same": []byte("1"), "gone/\x1b": []byte("22"), "changed": []byte("333")})
	r.s3.SetTime(time.Date(2025, 3, 1, 0, 0, 0, 0, time.UTC))
	src.put(files{"changed": []byte("4444"), "added": nil, "same": []byte("1")})
	src.remove("gone/\x1b")
	r.expectMention(r.sh(`TZ=UTC emberfs snapshot --at '1 Feb 2025' s3://data old`), "as of 2025-02-01 00:00:00", "3 files", "with version IDs")
	r.emberfs("snapshot", bucket, "new").succeeds()

	r.expectText("the listing", r.sh(`TZ=UTC emberfs snapshot --list old | tail -n +2 | tr -s ' '`),
		"2025-01-01 00:00:00 3 changed\n2000-01-01 00:00:00 - gone/\n2025-01-01 00:00:00 1 same\n2025-01-01 00:00:00 2 gone/\\x1b")
	r.expectText("the differences", r.emberfs("snapshot", "--diff", "old", "new").succeeds(),
		"added    added\nchanged  changed\nremoved  gone/\nremoved  gone/\\x1b\n# 1 added, 2 removed, 1 changed")
	type entry struct {
		Path, Type string
		Size       int64
		VersionID  string `json:"version_id"`
	}
	first, _, _ := strings.Cut(r.emberfs("snapshot", "--list", "--json", "old").succeeds(), "\n")
	if e := decode[entry](r, first); e.Path != "changed" || e.Type != "file" || e.Size != 3 || e.VersionID == "" {
		r.Errorf("the first line is %s", first)
	}
	second := strings.Split(r.emberfs("snapshot", "--diff", "--json", "old", "new").succeeds(), "\n")[1]
	if c := decode[struct {
		Change   string
		Old, New entry
	}](r, second); c.Change != "changed" || c.Old.Size != 3 || c.New.Size != 4 {
		r.Errorf("the second change is %s", second)
	}
}

func TestSnapshotAndRecordingRefusals(t *testing.T) {
	r := newRig(t)
	r.bucket(series("a/%d", 600, 1))
	r.directory(files{"file": nil})
	r.emberfs("snapshot", bucket, "good").succeeds()
	r.sh(`head -c 1000 good > short; cp good flipped; printf XX | dd of=flipped bs=1 seek=500 conv=notrunc 2> /dev/null
		echo precious > notes; mkfifo fifo; echo 'emberfs recording 1' > reads`)
	for command, words := range map[string]string{
		`mount --snapshot short s3://data mnt`:                "cut short",
		`mount --snapshot flipped s3://data mnt`:              "damaged",
		`mount --snapshot notes s3://data mnt`:                "not an emberfs snapshot",
		`mount --snapshot fifo s3://data mnt`:                 "not a regular file",
		`mount --snapshot absent s3://data mnt`:               "no such file",
		`mount --snapshot good s3://data/a mnt`:               "not of s3://data/a",
		`snapshot --list flipped`:                             "damaged",
		`snapshot s3://data notes`:                            "is no snapshot",
		`snapshot s3://data absent/file`:                      "cannot write",
		`snapshot good s3://data`:                             "the order is",
		`snapshot src src/snapshot`:                           "inside the source",
		`snapshot s3://data/typo new`:                         "no key that starts with",
		`snapshot --at yesterday s3://data new`:               "no versioning",
		`snapshot --at 01/02/2025 s3://data new`:              "not a time",
		`mount --record notes s3://data mnt`:                  "is no recording",
		`mount --replay reads --metadata-ttl 0 s3://data mnt`: "--metadata-ttl 0s",
		`mount --replay notes s3://data mnt`:                  "not an emberfs recording",
		`mount --replay reads --record reads s3://data mnt`:   "overwrite",
		`mount --replay reads --prefetch off s3://data mnt`:   "--prefetch off",
	} {
		r.emberfs(strings.Fields(command)...).refuses(words)
	}
	r.s3.SetFault(s3test.Status(http.StatusForbidden, "InvalidAccessKeyId"))
	r.emberfs("mount", "--snapshot=good", bucket, "mnt").refuses("refuses the credentials")
	r.expectNothingMounted()
	r.expectText("what is left", r.sh(`cat notes; ls -A | grep -c 'new\|emberfs' || true`), "precious\n0")
}

func TestAnInterruptedSnapshotLeavesTheOneBefore(t *testing.T) {
	r := newRig(t)
	r.bucket(files{"file": nil})
	r.emberfs("snapshot", bucket, "file").succeeds()
	before, asked := r.read(r.path("file")), make(chan struct{}, 100)
	defer r.hold(func(q *http.Request) bool {
		held := q.URL.Query().Get("max-keys") == "1000"
		if held {
			asked <- struct{}{}
		}
		return held
	})()
	taking := r.emberfs("snapshot", bucket, "file")
	<-asked
	taking.signal(syscall.SIGINT)
	taking.refuses("interrupted")
	if r.expectText("the files", r.sh(`ls -A`), "file"); !bytes.Equal(r.read(r.path("file")), before) {
		r.Error("the snapshot has changed")
	}
}

func TestAnOpenFileOutlivesItsReplacementOnAVersionedBucket(t *testing.T) {
	for _, restart := range []bool{false, true} { // after which the version's ID has to be looked for
		t.Run(fmt.Sprint("restart ", restart), func(t *testing.T) {
			r, old := newRig(t), series("%d", 2, 3*mib)
			r.s3.KeepVersions()
			src := r.bucket(old)
			m := r.mount(bucket, "--prefetch=off", "--metadata-ttl=0s")
			replaced, deleted := r.open(m.path("0")), r.open(m.path("1"))
			for _, f := range []*os.File{replaced, deleted} {
				_, err := f.ReadAt(make([]byte, 1), 0)
				r.must(err)
			}
			src.put(files{"0": noise("new", mib)})
			src.remove("1")
			if restart {
				m.handOver()
			}
			m.expectTree(files{"0": noise("new", mib)})
			got := make([]byte, 3*mib)
			r.must(readMapped(replaced, got, 0))
			if rest, err := io.ReadAll(deleted); !bytes.Equal(got, old["0"]) || !bytes.Equal(rest, old["1"]) {
				r.Errorf("wrong bytes, or %v", err)
			}
		})
	}
}

func TestARecordingIsReplayedOnAnotherCache(t *testing.T) {
	r, tree := newRig(t), join(series("lib/%d", 40, 20*kib), files{"db": noise("db", 16*mib)})
	src := r.bucket(tree)
	m := r.mount(bucket, "--record=reads", "--prefetch=off")
	r.sh(`cat mnt/lib/31 mnt/lib/7 > /dev/null`)
	m.handOver()
	const job = `dd if=mnt/db of=/dev/null bs=4k skip=2048 count=1 iflag=direct 2> /dev/null; cat mnt/lib/19 mnt/lib/2 > /dev/null`
	r.sh(job)
	m.stop()

	src.put(files{"lib/31": noise("changed", kib)})
	m = r.mount(bucket, "--replay=reads", "--prefetch=files", "--cache-dir=another")
	const recorded = 3*20*kib + 2*256*kib // the open of db has fetched its first block
	r.eventually("the replay has fetched it all", func() bool { return m.fetched() >= recorded && strings.Contains(m.log(), "missing_files=1") })
	r.sh(job + `; cat mnt/lib/7 > /dev/null`)
	r.expectFetchedOnce("the job", m.fetched(), recorded)
}
