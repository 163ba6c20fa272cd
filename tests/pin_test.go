package tests

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

type pinUsage struct {
	Path        string `json:"path"`
	Files       int64  `json:"files"`
	Bytes       int64  `json:"bytes"`
	PinnedBytes int64  `json:"pinned_bytes"`
}

func (r *rig) pins() []pinUsage {
	r.Helper()
	return decode[[]pinUsage](r, r.emberfs("pin", "--list", "--json", "mnt").succeeds())
}

var smallFlash = []string{"--flash-size=16MiB", "--ram-size=0", "--timeout=3s"}

// flush reads other data until nothing that is merely cached can be left.
func (m *mount) flush(other files) {
	for range 2 {
		m.rig.emberfs("warm", m.path("other")).succeeds()
		m.expect(other)
	}
}

func TestPinOutlastsACrashOtherReadsAndAnOutage(t *testing.T) {
	r, other := newRig(t), series("other/%02d", 12, 2*mib)
	pinned := join(series("a/b/set/%d/file", 3, 2*mib), series("a/b/set/small/%d", 30, 100), files{"a/b/set/empty": {}, "c/one": noise("one", mib)})
	m := r.mount(r.bucket(pinned, other).name, append(smallFlash, "--metadata-ttl=1s")...)
	m.expect(series("a/b/set/%d/file", 1, 2*mib)) // one that has to be moved
	r.expectMention(r.emberfs("pin", "mnt/a/b/set", "mnt/c/one").succeeds(), "pinned 35 files")
	m.crash()

	m = m.restart()
	r.expectAtMost("disk use", m.peakDiskUse(func() { m.flush(other) }), 16*mib)
	if got := m.stats().Flash.PinnedBytes; got < pinned.size() || got > pinned.size()+100*kib {
		r.Errorf("%d bytes are pinned, of %d", got, pinned.size())
	}
	m.stop()

	r.s3.SetFault(s3test.Status(http.StatusServiceUnavailable, "SlowDown"))
	m = m.restart()
	m.expect(pinned)
	r.expectText("the files found", strings.TrimSpace(r.sh(`find mnt/a/b/set -type f | wc -l`)), "34")
	if got := r.pins(); len(got) != 2 || got[1] != (pinUsage{m.path("c/one"), 1, mib, mib}) {
		r.Errorf("the pins are %+v", got)
	}
}

func TestPinCoversNewFilesAndVersions(t *testing.T) {
	overBothSources(t, func(r *rig, s source) {
		s.put(files{"set/changed": noise("old", 3*mib), "set/gone": noise("gone", 2*mib)})
		s.settle()
		m := r.mount(s.name, append(smallFlash, "--metadata-ttl=1s")...)
		r.emberfs("pin", "mnt/set").succeeds()

		now := files{"set/changed": noise("new", mib), "set/folder/added": noise("added", mib)}
		s.put(now)
		s.remove("set/gone")
		s.settle()
		r.eventually("the pin has followed", func() bool {
			_, _ = os.ReadDir(m.path("set"))
			stored := m.stats().Flash.PinnedBytes
			return stored > now.size() && stored < now.size()+100*kib && r.pins()[0].PinnedBytes == now.size()
		})
	})
}

func TestPinsThatOutgrowTheirRoom(t *testing.T) {
	r := newRig(t)
	s := r.bucket(series("set/%d", 5, 2*mib), series("large/%d", 3, 2*mib))
	m := r.mount(s.name, append(smallFlash, "--metadata-ttl=1s")...)
	r.emberfs("pin", "mnt/set").succeeds()
	before := m.fetched()
	r.emberfs("pin", "mnt/large").refuses("will not fit", "6 MiB", "16 MiB", "10 MiB")
	if len(r.pins()) != 1 || m.fetched() != before {
		r.Errorf("a refusal fetched %d bytes, and left the pins %+v", m.fetched()-before, r.pins())
	}

	s.put(series("set/more%d", 5, 2*mib))
	r.expectAtMost("disk use", m.peakDiskUse(func() {
		r.eventually("the log says so", func() bool {
			_, _ = os.ReadDir(m.path("set"))
			return strings.Contains(m.log(), "do not fit")
		})
	}), 16*mib)

	m = m.restart("--flash-size=8MiB")
	r.eventually("the log says so after a shrink", func() bool { return strings.Contains(m.log(), "do not fit") })
	r.expectAtMost("disk use after a shrink", m.diskUse(), 8*mib)
	if got := r.pins(); len(got) != 1 || got[0].PinnedBytes < 4*mib {
		r.Errorf("after a shrink the pins are %+v", got)
	}
}

func TestPinComesBackAfterTheCacheIsDeleted(t *testing.T) {
	r, tree := newRig(t), series("set/%d", 2, mib)
	m := r.mount(r.bucket(tree).name, smallFlash...)
	r.emberfs("pin", "mnt/set").succeeds()
	r.must(os.RemoveAll(m.stats().Flash.Directory))
	r.eventually("it is fetched again", func() bool { return m.fetched() >= 2*tree.size() })
	m = m.restart()
	r.eventually("it is pinned", func() bool { got := r.pins(); return len(got) == 1 && got[0].PinnedBytes == tree.size() })
}

func TestPinCommands(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(series("top/set/%d", 2, mib), series("top/loose/%d", 2, mib)).name, smallFlash...)
	r.expectMention(r.emberfs("pin", "--list", "mnt").succeeds(), "nothing is pinned")
	r.emberfs("pin", "mnt/missing").refuses("missing", "no such file")
	r.emberfs("pin", "--json", "mnt/top").refuses("--list")
	r.emberfs("pin", "mnt/top/set", "mnt/top/set/0").succeeds()
	r.emberfs("warm", "mnt/top").succeeds()
	r.expectMention(r.emberfs("pin", "--list", "mnt").succeeds(), "PINNED", m.path("top/set/0"))
	r.expectMention(r.emberfs("stats", "mnt").succeeds(), "2 MiB pinned")
	r.expectMention(r.emberfs("cached", "mnt/top").succeeds(), "PINNED", "50%")

	r.emberfs("evict", "mnt/top/set/1").refuses("is pinned", m.path("top/set"))
	r.expectMention(r.emberfs("evict", "mnt/top").succeeds(), "evicted 2 files", "kept 2 MiB that is pinned")
	r.emberfs("unpin", "mnt/top/set/1").refuses("a part of", m.path("top/set"))
	r.emberfs("unpin", "mnt/top/loose").refuses("not pinned")
	r.expectMention(r.emberfs("unpin", "mnt/top/set").succeeds(), "released 1 pin")
	if got := m.stats().Flash.PinnedBytes; got < mib || got > mib+100*kib {
		r.Errorf("%d bytes are pinned for one file", got)
	}
	r.expectMention(r.emberfs("unpin", "mnt").succeeds(), "released 1 pin")
	r.expectAtMost("pinned bytes", m.stats().Flash.PinnedBytes, 0)
	r.expectMention(r.emberfs("evict", "mnt/top/set").succeeds(), "evicted 2 files", "2 MiB from flash")

	m = m.restart("--flash-size=0")
	r.emberfs("pin", m.path("top")).refuses("no flash tier")
}
