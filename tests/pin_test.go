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

// hub is a directory in the style of a Hugging Face cache, with links of every kind.
func hub(r *rig) (s source, shown files) {
	blobs := join(series("blobs/%d", 4, mib), files{"extra/file": noise("extra", mib), "beside": noise("beside", mib)})
	s = r.directory(blobs)
	r.sh(`top=$PWD; mkdir -p src/models/one src/models/two; cd src/models
		ln -s ../../blobs/0 one/relative; ln -s ../../blobs/0 one/twice; ln -s "$top/mnt/blobs/1" one/absolute
		ln -s ../../../mnt/blobs/2 one/round; ln -s ../../extra one/folder; ln -s . one/self; ln -s ../.. one/up
		ln -s nowhere one/dangling; ln -s loop one/loop; ln -s "$top/src/beside" one/outside
		ln -s ../../blobs/0 two/shared; ln -s ../../blobs/3 two/own; ln -s one current`)
	s.settle()
	return s, files{"relative": blobs["blobs/0"], "absolute": blobs["blobs/1"], "round": blobs["blobs/2"], "self/folder/file": blobs["extra/file"]}
}

func TestWarmAndPinFollowLinks(t *testing.T) {
	for _, command := range []string{"warm", "pin"} {
		t.Run(command, func(t *testing.T) {
			r := newRig(t)
			s, shown := hub(r)
			m := r.mount(s.name)
			p := r.emberfs(command, "mnt/models/current")
			r.expectMention(p.succeeds(), "4 files (4 MiB)")
			r.expectMention(p.stderr.String(), "one/up", "one/dangling", "one/loop", "one/outside")
			if lines := strings.Count(p.stderr.String(), "left out"); lines != 4 {
				r.Errorf("%d links are left out:\n%s", lines, p.stderr.String())
			}
			for name, data := range shown {
				r.must(m.compare("models/current/"+name, data))
			}
			if got := r.cached("mnt/models/one"); m.fetched() != shown.size() || got.FlashBytes != shown.size() {
				r.Errorf("%d bytes were fetched, and %+v is cached", m.fetched(), got)
			}
		})
	}
}

func TestPinsShareWhatTheirLinksLeadTo(t *testing.T) {
	r := newRig(t)
	s, _ := hub(r)
	m := r.mount(s.name)
	r.emberfs("pin", "mnt/models/one/outside").refuses("leads out of the mount")
	r.expectMention(r.emberfs("pin", "mnt/models/one", "mnt/models/two").succeeds(), "5 files")
	m = m.restart()
	r.emberfs("evict", "mnt/blobs/3").refuses("is pinned", m.path("models/two"))
	r.expectMention(r.emberfs("evict", "mnt").succeeds(), "kept 5 MiB")
	r.emberfs("unpin", "mnt/models/one").succeeds()
	if got := m.stats().Flash.PinnedBytes; got > 2*mib+100*kib || r.pins()[0].PinnedBytes != 2*mib {
		r.Errorf("%d bytes are pinned, for %+v", got, r.pins())
	}
}

func TestPinFollowsALinkThatIsPointedElsewhere(t *testing.T) {
	r := newRig(t)
	s, _ := hub(r)
	m := r.mount(s.name, "--metadata-ttl=1s")
	r.emberfs("pin", "mnt/models/current").succeeds()
	r.sh(`ln -s two src/models/next; mv -T src/models/next src/models/current`)
	r.eventually("the pin has followed", func() bool {
		_, _ = os.ReadDir(m.path("models"))
		return m.stats().Flash.PinnedBytes < 2*mib+100*kib && r.pins()[0] == pinUsage{m.path("models/current"), 2, 2 * mib, 2 * mib}
	})
	r.expectMention(r.emberfs("unpin", "mnt/models/current").succeeds(), "released 1 pin")
}

func TestPinLeavesThePageCacheOfAFileThatHasNotChanged(t *testing.T) {
	r := newRig(t)
	m := r.mount(r.bucket(files{"model": noise("model", 4*mib)}).name)
	r.sh(`cat mnt/model > /dev/null`)
	r.emberfs("pin", "mnt/model").succeeds()
	before := m.stats().Reads.Bytes
	r.sh(`cat mnt/model > /dev/null`)
	r.expectAtMost("bytes that the kernel asked for again", m.stats().Reads.Bytes-before, 2*mib)
}

func TestPinningAgainCatchesUpWithinTheTTL(t *testing.T) {
	overBothSources(t, func(r *rig, s source) {
		before := files{"set/same": noise("same", 2*mib), "set/deep/changed": noise("old", kib), "single": noise("single", kib)}
		s.put(before)
		s.settle()
		m := r.mount(s.name)
		r.emberfs("pin", "mnt/set", "mnt/single").succeeds()
		m.expect(before) // which the kernel now holds

		now := files{"set/deep/changed": noise("new", 2*kib), "set/added": noise("added", kib), "single": noise("other", 3*kib)}
		s.put(now)
		s.settle()
		r.emberfs("pin", "mnt/set", "mnt/single").succeeds()
		fetched := m.fetched()
		m.expect(join(before, now))
		if want := before.size() + now.size(); fetched != want || m.fetched() != want {
			r.Errorf("%d bytes were fetched by the pins, and %d in all; want %d", fetched, m.fetched(), want)
		}
	})
}

func TestPinServesTheOldVersionUntilTheNewIsWhole(t *testing.T) {
	r, old, now := newRig(t), files{"set/file": noise("old", mib)}, files{"set/file": noise("new", mib+1)}
	s := r.bucket(old)
	m := r.mount(s.name, "--timeout=1s")
	r.emberfs("pin", "mnt/set").succeeds()
	s.put(now)
	down := s3test.Status(http.StatusServiceUnavailable, "ServiceUnavailable")
	r.s3.SetFault(func(w http.ResponseWriter, request *http.Request, next http.HandlerFunc) {
		if s3test.IsList(request) {
			next(w, request)
		} else {
			down(w, request, next)
		}
	})
	r.emberfs("pin", "mnt/set").wait() // which sees the new version, and cannot fetch it
	r.sh(`ls -l mnt/set`)
	r.s3.SetFault(down)
	for range 2 {
		r.eventually("the old version is read", func() bool { return m.compare("set/file", old["set/file"]) == nil })
		m = m.restart()
	}
	r.s3.SetFault(nil)
	r.eventually("the new version has replaced it", func() bool {
		return m.compare("set/file", now["set/file"]) == nil && m.stats().Flash.PinnedBytes < mib+100*kib && r.pins()[0].PinnedBytes == now.size()
	})
}

func TestPinsOnADiskThatIsMountedLate(t *testing.T) {
	r, pinned := newRig(t), series("set/%d", 3, mib)
	r.needRoot()
	s := r.bucket(pinned)
	r.sh(`mkdir disk point`)
	m := r.mount(s.name, "--timeout=1s", "--cache-dir="+r.path("disk/cache"))
	r.emberfs("pin", "mnt/set").succeeds()

	m = m.restart("--cache-dir=" + r.path("point/cache"))
	r.s3.SetFault(s3test.Status(http.StatusServiceUnavailable, "ServiceUnavailable"))
	r.sh(`! ls mnt/set; mount --bind disk point`)
	defer r.sh(`umount -l point`)
	r.eventually("the pin is read in an outage", func() bool { return m.compare("set/0", pinned["set/0"]) == nil })
	m.expect(pinned)
	if got := r.pins(); len(got) != 1 || got[0].PinnedBytes != pinned.size() {
		r.Errorf("the pins are %+v", got)
	}
}

func TestWarmAndPinOfFilesJustWrittenLast(t *testing.T) {
	for _, command := range []string{"warm", "pin"} {
		t.Run(command, func(t *testing.T) {
			r, tree := newRig(t), series("set/%d", 5, kib)
			s := r.directory()
			m := r.mount(s.name)
			s.put(tree)
			r.emberfs(command, "mnt").succeeds()
			m = m.restart("--metadata-ttl=0")
			m.expectTree(tree)
			r.expectAtMost("bytes fetched again", m.fetched(), 0)
		})
	}
}

func TestPinKeepsALinksOldTargetUntilTheNewIsWhole(t *testing.T) {
	r, old := newRig(t), noise("old", mib)
	s := r.directory(files{"v1/file": old, "v2/file": noise("too large", 20*mib)})
	r.sh(`ln -s v1 src/current`)
	s.settle()
	m := r.mount(s.name, smallFlash...)
	r.emberfs("pin", "mnt/current").succeeds()
	r.sh(`ln -s v2 src/next; mv -T src/next src/current`)
	r.emberfs("pin", "mnt/current").refuses("v2/file", "room")

	m = m.restart("--metadata-ttl=1s")
	r.eventually("the pins have been reviewed", func() bool { return strings.Contains(m.log(), "do not fit") })
	r.expectText("the link", strings.TrimSpace(r.sh(`readlink mnt/current`)), "v2")
	r.sh(`mv src away`)
	r.eventually("the old target is read in an outage", func() bool { return m.compare("current/file", old) == nil })
}
