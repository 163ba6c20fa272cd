package tests

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/internal/doubles/redistest"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// The tests that count what a fleet fetches run alone. A mount that is starved
// of processor time takes the engine for slow and turns to the source, as it should.

// joinFleet mounts with an empty local cache, once the engine is in use.
func (r *rig) joinFleet(name, source, url string, flags ...string) *mount {
	r.Helper()
	m := r.mountAt(name, source, append(flags, "--shared-cache", url)...)
	m.awaitEngine(true)
	return m
}

func (m *mount) awaitEngine(reachable bool) {
	m.rig.Helper()
	m.rig.eventually(fmt.Sprint("shared.reachable is ", reachable), func() bool { return m.stats().Shared.Reachable == reachable })
}

func (r *rig) expectSharing(source, url string, tree files, flags ...string) (second *mount) {
	r.Helper()
	first := r.joinFleet("first", source, url, flags...)
	first.expect(tree)
	first.stop()
	second = r.joinFleet("second", source, url, flags...)
	second.expect(tree)
	s := second.stats()
	if r.expectAtMost("bytes that the second mount fetched", s.Source.Bytes, tree.size()/20); s.Shared.Hits == 0 {
		r.Errorf("no hits in %+v", s.Shared)
	}
	return second
}

func TestSecondMountReadsFromTheEngine(t *testing.T) {
	const password = "open-sesame"
	r, tree := newSerialRig(t).with("EMBERFS_SHARED_CACHE_PASSWORD="+password), sampleTree()
	engine := redistest.Start(t, redistest.Options{Password: password, TLS: redistest.NewCertificate(t, "127.0.0.1")})
	src := r.bucket(tree)
	m := r.expectSharing(src.name, engine.URL(), tree, "--metadata-ttl=0s", "--metrics-address=127.0.0.1:0", "--log-level=debug")
	shown := m.stdout.String() + m.log() + m.metrics() + r.sh(`emberfs stats second; emberfs stats --json second`)
	if r.expectMention(shown, "emberfs_shared_hits_total", engine.Addr); strings.Contains(shown, password) {
		r.Errorf("the password shows in:\n%s", shown)
	}

	changed := files{"large.bin": noise("changed", len(tree["large.bin"]))}
	src.put(changed)
	m.expect(changed)
}

func TestDirectoriesShareByName(t *testing.T) {
	r, tree := newSerialRig(t), sampleTree()
	engine := redistest.Start(t, redistest.Options{})
	r.directory(tree).settle()
	r.emberfs("mount", "--shared-cache", engine.URL(), "src", "mnt").refuses("--shared-name")

	first := r.joinFleet("first", r.path("src"), engine.URL(), "--shared-name=datasets")
	first.expect(tree)
	first.stop()
	r.sh(`mv src elsewhere`) // the same files, at another machine's path
	second := r.joinFleet("second", r.path("elsewhere"), engine.URL(), "--shared-name=datasets")
	second.expect(tree)
	r.expectAtMost("bytes fetched under the same name", second.fetched(), tree.size()/20)

	other := r.joinFleet("other", r.path("elsewhere"), engine.URL(), "--shared-name=models")
	other.expect(tree)
	r.expectAtMost("hits under another name", other.stats().Shared.Hits, 0)
}

func TestMountsThatStartTogetherFetchOnce(t *testing.T) {
	r, data := newSerialRig(t), noise("model", 32*mib)
	engine := redistest.Start(t, redistest.Options{})
	r.bucket(files{"model": data})
	var fleet []*mount
	for i := range 4 {
		fleet = append(fleet, r.joinFleet(fmt.Sprint("machine", i), bucket, engine.URL()))
	}
	r.s3.SetLatency(20 * time.Millisecond)
	var readers errgroup.Group
	for _, m := range fleet {
		readers.Go(func() error { return m.compare("model", data) })
	}
	r.must(readers.Wait())
	r.expectAtMost("bytes fetched by four mounts", r.s3.Counts().Bytes, int64(len(data))*13/10)
}

func TestClusterNodeKilledInMidRead(t *testing.T) {
	r, tree := newSerialRig(t), series("shard%02d", 24, 1100*kib)
	cluster := redistest.StartCluster(t, redistest.Options{})
	r.expectSharing(r.bucket(tree).name, cluster.URL(), tree).stop()

	m := r.joinFleet("third", bucket, cluster.URL())
	victim := cluster.Nodes[0]
	for _, node := range cluster.Nodes { // keys depend on the server's port, so their spread varies
		if node.Client.DBSize(t.Context()).Val() > victim.Client.DBSize(t.Context()).Val() {
			victim = node
		}
	}
	victim.Freeze() // so that it dies with requests unanswered
	var readers errgroup.Group
	for name, want := range tree {
		readers.Go(func() error { return m.compare(name, want) })
	}
	time.Sleep(100 * time.Millisecond)
	victim.Kill()
	r.must(readers.Wait())
	if s := m.stats(); s.Source.Bytes == 0 || s.Shared.Hits == 0 || s.Reads.Errors != 0 {
		r.Errorf("want the lost node's blocks from the source and the others from the engine: %+v, %+v, %+v", s.Source, s.Shared, s.Reads)
	}
}

func TestEngineFaultsCostNoRead(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		begin, end  func(*redistest.Server)
		beforeMount bool
	}{
		"absent": {(*redistest.Server).Kill, (*redistest.Server).Restart, true},
		"killed": {(*redistest.Server).Kill, (*redistest.Server).Restart, false},
		"frozen": {(*redistest.Server).Freeze, (*redistest.Server).Thaw, false},
	} {
		t.Run(name, func(t *testing.T) {
			r, tree := newRig(t), series("file%02d", 40, 64*kib)
			engine := redistest.Start(t, redistest.Options{})
			if c.beforeMount {
				c.begin(engine)
			}
			m := r.mount(r.bucket(tree).name, "--shared-cache", engine.URL())
			if !c.beforeMount {
				m.awaitEngine(true)
				c.begin(engine)
			}
			r.within(15*time.Second, "reading 40 files, with one wait in all,", func() { m.expectTree(tree) })
			m.awaitEngine(false)
			r.eventually("the fault is logged", func() bool { return strings.Contains(m.log(), "WARN") })

			c.end(engine)
			r.eventually("the engine is written to again", func() bool {
				r.sh(`emberfs evict mnt`)
				m.expect(tree)
				return m.stats().Shared.WrittenBytes > 0
			})
		})
	}
}

func TestFullEngineAndDamagedEntries(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	engine := redistest.Start(t, redistest.Options{Args: []string{"--maxmemory", "6mb", "--maxmemory-policy", "noeviction"}})
	first := r.joinFleet("first", r.bucket(tree).name, engine.URL())
	first.expectTree(tree)
	first.stop()

	ctx := t.Context()
	r.must(engine.Client.ConfigSet(ctx, "maxmemory", "0").Err())
	keys, err := engine.Client.Keys(ctx, "*").Result()
	r.must(err)
	for _, key := range keys {
		r.must(engine.Client.SetRange(ctx, key, engine.Client.StrLen(ctx, key).Val()/2, "damage").Err())
	}
	second := r.joinFleet("second", bucket, engine.URL())
	second.expectTree(tree)
	if s := second.stats().Shared; s.Errors == 0 {
		r.Errorf("no errors counted for %d damaged entries: %+v", len(keys), s)
	}
}

func TestDeadLeaseHolderCausesNoLongWait(t *testing.T) {
	r, tree := newRig(t), files{"model": noise("model", 2*mib)}
	engine := redistest.Start(t, redistest.Options{})
	holder := r.joinFleet("holder", r.bucket(tree).name, engine.URL())
	waiter := r.joinFleet("waiter", bucket, engine.URL(), "--timeout=10m")
	release := r.hold(s3test.IsGet)
	r.startScript(`exec cat holder/model`)
	r.eventually("the holder is fetching", func() bool { return r.s3.Counts().Gets > 0 })
	holder.crash()
	release()
	r.within(15*time.Second, "reading", func() { waiter.expect(tree) })
}
