package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// diskUse is the space that the cache directory took at one moment during the
// call, or less. A file counts for the smaller of two looks, so that a deleted
// segment and the one that took its place are not added up.
func (m *mount) diskUse() (total int64) {
	look := func() map[string]int64 {
		sizes := map[string]int64{}
		_ = filepath.Walk(m.cache, func(path string, info os.FileInfo, err error) error {
			if err == nil { // files come and go
				sizes[path] = max(info.Size(), info.Sys().(*syscall.Stat_t).Blocks*512)
			}
			return nil
		})
		return sizes
	}
	first, second := look(), look()
	for path, size := range first {
		total += min(size, second[path])
	}
	return total
}

// peakDiskUse watches the cache directory while work runs.
func (m *mount) peakDiskUse(work func()) (peak int64) {
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			peak = max(peak, m.diskUse())
			select {
			case <-stop:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	defer func() {
		close(stop)
		<-stopped
	}()
	work()
	return
}

func (m *mount) cacheFiles(pattern string) []string {
	m.rig.Helper()
	paths, err := filepath.Glob(filepath.Join(m.cache, pattern))
	if err != nil || len(paths) == 0 {
		m.rig.Fatalf("the cache directory has no %s: %v", pattern, err)
	}
	return paths
}

func TestListingsOutliveTheProcess(t *testing.T) {
	r, tree := newRig(t), join(series("folder%d/file", 20, kib), series("wide/%04d", 1200, 0))
	m := r.mount(r.bucket(tree).name)
	m.expectTree(tree)
	m = m.restart()
	before := r.s3.Counts()
	m.expectTree(tree)
	_, err := os.Stat(m.path("folder1/absent"))
	r.expectError("a missing name", err, syscall.ENOENT)
	r.expectAtMost("requests after a restart", r.s3.Counts().Sub(before).Requests(), 0)
}

func TestCrashLosesAtMostTenSeconds(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	m := r.mount(r.bucket(tree).name)
	m.expectTree(tree)
	time.Sleep(10 * time.Second)
	m.crash()

	m = m.restart() // over the dead mount
	before := r.s3.Counts()
	m.expectTree(tree)
	r.expectAtMost("requests after the crash", r.s3.Counts().Sub(before).Requests(), 0)
	m.stop()
	r.expectNothingMounted()
}

func TestCrashWhileWriting(t *testing.T) {
	r, tree := newRig(t), series("file%d", 12, 2*mib)
	m := r.mount(r.bucket(tree).name, "--flash-size=16MiB", "--flash-admission=off", "--ram-size=0")
	for _, progress := range []int64{mib, 18 * mib, 7 * mib} {
		before := r.s3.Counts()
		reader := r.startScript(`while cat mnt/* > /dev/null; do emberfs evict mnt/file1; done`)
		r.eventually("the reader has come far enough", func() bool { return r.s3.Counts().Sub(before).Bytes >= progress })
		m.crash()
		reader.wait()
		m = m.restart()
		r.expectAtMost("disk use after the crash", m.diskUse(), 16*mib)
	}
	m.expectTree(tree)
}

func flipBit(path string) error {
	data, err := os.ReadFile(path)
	if err != nil || len(data) == 0 {
		return err
	}
	data[len(data)/2] ^= 0x10
	return os.WriteFile(path, data, 0o600)
}

func cutInHalf(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return os.Truncate(path, info.Size()/2)
}

func scramble(path string) error {
	data, err := os.ReadFile(path)
	return errors.Join(err, os.WriteFile(path, noise(path, len(data)), 0o600))
}

func TestDamagedCache(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, pattern string
		damage        func(path string) error
		all, running  bool
	}{
		{name: "a bit in a segment", pattern: "*.seg", damage: flipBit},
		{name: "a bit in an index", pattern: "*.idx", damage: flipBit},
		{name: "a short segment", pattern: "*.seg", damage: cutInHalf},
		{name: "a deleted segment", pattern: "*.seg", damage: os.Remove},
		{name: "noise in every file", pattern: "*", damage: scramble, all: true},
		{name: "noise under a running mount", pattern: "*.seg", damage: scramble, all: true, running: true},
		{name: "short segments under a running mount", pattern: "*.seg", damage: cutInHalf, all: true, running: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, tree := newRig(t), sampleTree()
			m := r.mount(r.bucket(tree).name, "--ram-size=0", "--segment-size=1MiB", "--flash-size=64MiB")
			m.expectTree(tree)
			if m.stop(); c.running {
				m = m.restart()
			}
			paths := m.cacheFiles(c.pattern)
			if !c.all {
				paths = paths[len(paths)/2:][:1]
			}
			for _, path := range paths {
				r.must(c.damage(path))
			}
			if !c.running {
				m = m.restart()
			}
			m.expectTree(tree)
			if !c.all {
				r.expectAtMost("bytes fetched for damage to one segment", m.fetched(), 2*mib)
			} else {
				r.eventually("the damage is logged", func() bool { return strings.Contains(m.log(), "WARN") })
			}
			r.expectAtMost("warnings", int64(strings.Count(m.log(), "WARN")), 1)

			m = m.restart()
			m.expectTree(tree)
			r.expectAtMost("bytes fetched once the damage is mended", m.fetched(), 0)
		})
	}
}

// expectCachingResumes reads new files until one of them outlives a restart.
func (m *mount) expectCachingResumes(src source) {
	m.rig.Helper()
	var latest files
	round := 0
	m.rig.eventually("the cache is written again", func() bool {
		round++
		name := fmt.Sprint("later", round)
		latest = files{name: noise(name, mib)}
		src.put(latest)
		before := m.stats().Flash
		m.expect(latest)
		after := m.stats().Flash
		_, err := os.Stat(after.Directory)
		return err == nil && before.Healthy && after.Healthy && after.DroppedWrites == before.DroppedWrites &&
			after.Errors == before.Errors && after.InsertedBytes-before.InsertedBytes >= mib
	})
	m = m.restart()
	m.expect(latest)
	m.rig.expectAtMost("bytes fetched of what was read after the fault", m.fetched(), 0)
}

func TestFullCacheDisk(t *testing.T) {
	r, tree := newRig(t), series("file%d", 4, 3*mib)
	r.needRoot()
	r.sh(`mkdir mnt-cache; mount -t tmpfs -o size=2m,mode=700 small mnt-cache`)
	src := r.bucket(tree)
	m := r.mount(src.name, "--ram-size=0", "--metadata-ttl=0s")
	m.expectTree(tree)
	r.eventually("the full disk is logged", func() bool { return strings.Contains(m.log(), "no space") })
	m.expectTree(tree)
	r.expectAtMost("warnings about space", int64(strings.Count(m.log(), "no space")), 1)

	r.sh(`mount -o remount,size=300m mnt-cache`)
	m.expectCachingResumes(src)
}

func TestDeletedCacheDirectory(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	src := r.bucket(tree)
	m := r.mount(src.name, "--ram-size=0", "--metadata-ttl=0s")
	m.expectTree(tree)
	r.eventually("the cache is deleted", func() bool { return os.RemoveAll(m.cache) == nil }) // the mount may be adding files
	m.expectTree(tree)
	r.eventually("the loss is logged", func() bool { return strings.Contains(m.log(), "WARN") })
	m.expectCachingResumes(src)
}

func TestCacheWithoutDirectIO(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	r.needRoot()
	r.sh(`mkdir mnt-cache; mount -t ramfs plain mnt-cache`)
	m := r.mount(r.bucket(tree).name)
	m.expectTree(tree)
	m = m.restart()
	m.expectTree(tree)
	r.expectAtMost("bytes fetched after a restart", m.fetched(), 0)
}

func TestChangedFlashSizeKeepsWhatFits(t *testing.T) {
	r, tree := newRig(t), series("file%02d", 24, mib)
	m := r.mount(r.bucket(tree).name, "--flash-size=64MiB")
	m.expectTree(tree)
	m = m.restart("--flash-size=128MiB")
	if kept := r.cached("mnt").FlashBytes; kept != tree.size() {
		r.Errorf("a larger cache kept %d of %d bytes", kept, tree.size())
	}
	m = m.restart("--flash-size=16MiB")
	r.expectAtMost("disk use at the start", m.diskUse(), 16*mib)
	if kept := r.cached("mnt").FlashBytes; kept < 8*mib {
		r.Errorf("a cache of 16 MiB kept only %d bytes", kept)
	}
	r.expectAtMost("disk use", m.peakDiskUse(func() { m.expectTree(tree) }), 16*mib)
}

func TestSourcesNeverSeeEachOthersBlocks(t *testing.T) {
	r := newRig(t)
	r.sh(`mkdir one two; echo one > one/file; echo two > two/file; touch -r one/file two/file`)
	r.bucket(files{"a/file": []byte("aaa\n"), "b/file": []byte("bbb\n")})
	for source, want := range map[string]string{r.path("one"): "one\n", r.path("two"): "two\n", bucket + "/a": "aaa\n", bucket + "/b": "bbb\n"} {
		m := r.mount(source) // each with the same cache directory
		m.expectTree(files{"file": []byte(want)})
		m.stop()
	}
}

func TestStalledCacheDisk(t *testing.T) {
	r, cached, cold := newRig(t), series("cached%d", 2, 2*mib), series("cold%d", 4, 4*mib)
	r.directory()
	disk := r.mountShare()
	src := r.bucket(cached, cold)
	m := r.mount(src.name, "--cache-dir=share/cache", "--ram-size=0", "--flash-size=64MiB", "--metadata-ttl=0s")
	m.expect(cached)
	m = m.restart()

	disk.signal(syscall.SIGSTOP)
	defer disk.signal(syscall.SIGCONT)
	r.within(patience/2, "reading", func() { m.expectTree(join(cached, cold)) })
	r.eventually("the stall shows", func() bool { return !m.stats().Flash.Healthy && strings.Contains(m.log(), "WARN") })
	disk.signal(syscall.SIGCONT)
	m.expectCachingResumes(src)
}

func TestEvictionOutlivesACrash(t *testing.T) {
	r, kept, evicted := newRig(t), series("kept/%d", 2, mib), series("evicted/%d", 2, mib)
	m := r.mount(r.bucket(kept, evicted).name)
	r.sh(`emberfs warm mnt`)
	m = m.restart()
	r.sh(`emberfs evict mnt/evicted`)
	m.crash()
	m.restart()
	if got := r.cached("mnt").FlashBytes; got != kept.size() {
		r.Errorf("%d bytes are on flash, want the %d that were not evicted", got, kept.size())
	}
}
