package shared

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/emberfs/emberfs/internal/doubles/redistest"
)

func TestOutage(t *testing.T) {
	t.Parallel()
	type step func(*redistest.Server)
	setPassword := func(password string) step {
		return func(s *redistest.Server) { s.Client.ConfigSet(t.Context(), "requirepass", password) }
	}
	for name, c := range map[string]struct {
		fromStart  bool
		fail, mend step
		warning    string
	}{
		"absent":          {true, (*redistest.Server).Kill, (*redistest.Server).Restart, "refused"},
		"frozen at start": {true, (*redistest.Server).Freeze, (*redistest.Server).Thaw, "unavailable"},
		"wrong password":  {true, setPassword("another"), setPassword("hunter2"), "EMBERFS_SHARED_CACHE_PASSWORD"},
		"killed":          {false, (*redistest.Server).Kill, (*redistest.Server).Restart, "unavailable"},
		"frozen":          {false, (*redistest.Server).Freeze, (*redistest.Server).Thaw, "unavailable"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := redistest.Start(t, redistest.Options{Password: "hunter2"})
			if c.fromStart {
				c.fail(s)
			}
			m := open(t, "redis://:hunter2@"+s.Addr, "")
			if !c.fromStart {
				m.awaitService(1, 16)
				c.fail(s)
			}
			for range 2 {
				if n := m.readFile(2, 1000, 0); n != 1000 {
					t.Errorf("fetched %d of 1000", n)
				}
			}
			// Each error is an exchange that somebody waited for.
			if got := m.Stats(); got.Reachable || got.Errors > 2*poolSize || got.DroppedWrites < 2000 {
				t.Errorf("during the outage: %+v", got)
			}
			c.mend(s)
			m.awaitService(3, 16)
			m.wantOneWarning(c.warning)
			if text := m.logged() + m.Stats().Address; strings.Contains(text, "hunter2") || !strings.Contains(text, "is back") {
				t.Errorf("printed %s", text)
			}
		})
	}
}

func TestEngineThatTakesNoWrites(t *testing.T) {
	t.Parallel()
	absent := redistest.Start(t, redistest.Options{})
	absent.Freeze()
	host, port, _ := strings.Cut(absent.Addr, ":")
	for code, c := range map[string]struct{ fail, mend []any }{
		"OOM":      {[]any{"config", "set", "maxmemory", "1"}, []any{"config", "set", "maxmemory", "0"}},
		"READONLY": {[]any{"replicaof", host, port}, []any{"replicaof", "no", "one"}},
		"NOPERM":   {[]any{"acl", "setuser", "default", "-@write"}, []any{"acl", "setuser", "default", "+@all"}},
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			s := redistest.Start(t, redistest.Options{})
			m := open(t, s.URL(), "")
			m.awaitService(1, 32)
			open(t, s.URL(), "").hold(run(2, 0, 16))
			must(t, s.Client.Do(t.Context(), c.fail...).Err())
			fresh, old := m.readFile(2, 32, 0), m.readFile(1, 32, 0)
			if got := m.Stats(); fresh != 32 || old != 0 || got.LeaseWaits != 0 || !got.Reachable {
				t.Errorf("fetched %d new and %d old blocks, %+v", fresh, old, got)
			}
			must(t, s.Client.Do(t.Context(), c.mend...).Err())
			m.awaitService(3, 32)
			m.wantOneWarning(code)
		})
	}
}

func TestEngineFillsUpWhileLeasesAreHeld(t *testing.T) {
	s := redistest.Start(t, redistest.Options{Args: []string{"--maxmemory", "4mb", "--maxmemory-policy", "noeviction"}})
	m := open(t, s.URL(), "")
	m.blockSize, m.latency = 256<<10, 50*time.Millisecond
	m.readFile(1, 64, 0)
	m.flush()
	eventually(t, "every lease is freed", func() bool {
		for _, key := range run(1, 0, 64) {
			if isLease(s.Client.GetRange(t.Context(), keyName(key), 0, headerSize-1).Val()) {
				return false
			}
		}
		return true
	})
	if got := m.Stats(); got.DroppedWrites == 0 || got.WrittenBytes == 0 {
		t.Errorf("%+v", got)
	}
	m.wantOneWarning("OOM")
}

func TestClusterLosesANode(t *testing.T) {
	t.Parallel()
	const blocks = 512
	c := redistest.StartCluster(t, redistest.Options{Password: "hunter2"})
	m := open(t, c.URL(), "hunter2")
	m.blockSize = 3000
	m.awaitService(1, blocks)
	lost := int(c.Nodes[0].Client.DBSize(t.Context()).Val())
	c.Nodes[0].Freeze()
	if n := m.readFile(1, blocks, 1); n != lost || lost == 0 {
		t.Errorf("fetched %d, and the frozen node holds %d", n, lost)
	}
	c.Nodes[0].Kill()
	for _, s := range c.Nodes[1:] {
		eventually(t, "the Cluster agrees on the loss", func() bool {
			return !strings.Contains(s.Client.ClusterInfo(t.Context()).Val(), "cluster_slots_fail:0")
		})
	}
	late := open(t, c.URL(), "hunter2")
	late.blockSize = m.blockSize
	if n := late.readFile(1, blocks, 2); n != lost {
		t.Errorf("a new machine fetched %d, and the dead node held %d", n, lost)
	}
	c.Nodes[0].Restart()
	m.awaitService(1, blocks)
	late.awaitService(1, blocks)
	m.wantOneWarning("unavailable")
}

func TestClusterMovesASlot(t *testing.T) {
	t.Parallel()
	c, ctx := redistest.StartCluster(t, redistest.Options{}), t.Context()
	m, keys := open(t, c.URL(), ""), run(1, 0, 16)
	m.awaitService(1, 16)
	from, to := c.Nodes[0], c.Nodes[1]
	for i, s := range c.Nodes {
		if s.Client.DBSize(ctx).Val() > 0 {
			from, to = s, c.Nodes[(i+1)%3]
		}
	}
	slot := from.Client.ClusterKeySlot(ctx, keyName(keys[0])).Val()
	fromID, toID := from.Client.ClusterMyID(ctx).Val(), to.Client.ClusterMyID(ctx).Val()
	must(t, to.Client.Do(ctx, "cluster", "setslot", slot, "importing", fromID).Err())
	must(t, from.Client.Do(ctx, "cluster", "setslot", slot, "migrating", toID).Err())
	host, port, _ := strings.Cut(to.Addr, ":")
	for _, key := range keys {
		must(t, from.Client.Migrate(ctx, host, port, keyName(key), 0, 10*time.Second).Err())
		if n := m.read(keys); n != 0 {
			t.Fatalf("fetched %d while the slot was moving: %s", n, m.logged())
		}
	}
	must(t, to.Client.Do(ctx, "cluster", "setslot", slot, "node", toID).Err())
	must(t, from.Client.Do(ctx, "cluster", "setslot", slot, "node", toID).Err())
	if n := m.read(keys); n != 0 || m.Stats().Errors != 0 {
		t.Errorf("fetched %d after the move: %s", n, m.logged())
	}
}

func TestOnlyLastingSlownessCounts(t *testing.T) {
	h := newHealth(slog.New(slog.DiscardHandler), "")
	n, now := h.node("a"), time.Now()
	for range 20 {
		if h.tooSlow(n, readExchange, now, now.Add(900*time.Millisecond)) {
			t.Fatal("one stall, seen by many exchanges, counted as slowness")
		}
	}
	h.tooSlow(n, readExchange, now, now)
	for i := 1; i <= 5; i++ {
		h.tooSlow(n, headerExchange, now, now)
		end := now.Add(400 * time.Millisecond)
		if got := h.tooSlow(n, readExchange, now, end); got != (i == 5) {
			t.Errorf("after %d slow reads: %v", i, got)
		}
		now = end
	}
}

func TestFlappingNodeIsLeftAloneForLonger(t *testing.T) {
	m := &machine{t: t}
	h := newHealth(slog.New(slog.NewTextHandler(m, nil)), "hunter2")
	n, now := h.node("a"), time.Now()
	for _, seconds := range []int{1, 2, 4, 8, 16, 30} {
		h.fail(n, "key", errors.New("unknown command AUTH hunter2"), now)
		now = now.Add(time.Duration(seconds) * time.Second)
		if len(h.due(now.Add(-time.Millisecond))) != 0 || h.due(now)[n] != "key" {
			t.Errorf("the probe was not due after %d s", seconds)
		}
		h.restore(n, now)
	}
	m.wantOneWarning("AUTH ***")
}

func TestUnservedSlotsSpareTheNodes(t *testing.T) {
	t.Parallel()
	const blocks = 512
	c, ctx := redistest.StartCluster(t, redistest.Options{}), t.Context()
	early := open(t, c.URL(), "")
	early.awaitService(1, blocks)
	lost, id := int(c.Nodes[0].Client.DBSize(ctx).Val()), c.Nodes[0].Client.ClusterMyID(ctx).Val()
	c.Nodes[0].Kill()
	for _, s := range c.Nodes[1:] {
		must(t, s.Client.ClusterForget(ctx, id).Err())
	}
	late := open(t, c.URL(), "")
	for _, m := range []*machine{early, late, early, late} {
		if n := m.readFile(1, blocks, 1); n != lost || lost == 0 || m.Stats().Reachable {
			t.Errorf("fetched %d, and the forgotten node held %d: %+v", n, lost, m.Stats())
		}
	}
	late.wantOneWarning("not served")

	// A node that fails while it is asked for such a key comes back all the same.
	orphan := late.health.due(time.Now().Add(time.Hour))[late.health.node(nowhere)]
	n := late.health.node(c.Nodes[1].Addr)
	late.health.fail(n, orphan, errSlow, time.Now())
	eventually(t, "the node is back in use", func() bool { up, _ := late.health.state(n); return up })
}

func TestRedirectionToADeadNodeSparesTheOneAsked(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Options{})
	m := open(t, c.URL(), "")
	m.awaitService(1, 512)
	name := c.Nodes[0].Client.RandomKey(t.Context()).Val()
	c.Nodes[0].Kill()
	asked := link{c.Nodes[1].Client, m.health.node(c.Nodes[1].Addr)} // as an old slot map would have it
	cmd := headerCmd(t.Context(), name)
	m.send(asked, headerExchange, []redis.Cmder{cmd})
	if up, _ := m.health.state(asked.node); !up || cmd.Err() == nil {
		t.Errorf("after %v the node that was asked is in use: %v", cmd.Err(), up)
	}
}

func TestClosedIdleConnectionsAreNoOutage(t *testing.T) {
	t.Parallel()
	for _, certificate := range []*redistest.Certificate{nil, redistest.NewCertificate(t, "127.0.0.1")} {
		s := redistest.Start(t, redistest.Options{TLS: certificate})
		m := open(t, s.URL(), "")
		m.awaitService(1, 200) // which fills the pool
		m.flush()
		before := m.Stats().Errors
		must(t, s.Client.ClientKillByFilter(t.Context(), "type", "normal").Err())
		if n := m.read(run(1, 0, 4)); n != 0 || m.Stats().Errors != before {
			t.Errorf("%s: fetched %d: %s", s.URL(), n, m.logged())
		}
	}
}

func TestClusterCertificateMayNameTheURLsHost(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewCertificate(t, "localhost")
	c := redistest.StartCluster(t, redistest.Options{TLS: certificate}) // its nodes announce 127.0.0.1
	_, port, _ := strings.Cut(c.Nodes[0].Addr, ":")
	m := open(t, "rediss://localhost:"+port+"?ca="+certificate.File, "")
	m.awaitService(1, 200)
	for url, cause := range map[string]string{
		"rediss://127.0.0.1:" + port + "?ca=" + certificate.File:                              "127.0.0.1 because",
		"rediss://localhost:" + port + "?ca=" + redistest.NewCertificate(t, "localhost").File: "unknown authority",
	} {
		m := open(t, url, "")
		if n := m.read(run(1, 0, 4)); n != 4 {
			t.Errorf("%s was trusted", url)
		}
		m.wantOneWarning(cause)
	}
}
