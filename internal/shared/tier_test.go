package shared

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/doubles/redistest"
	"github.com/emberfs/emberfs/policy"
)

// A machine is a Tier with a source behind it and a log that tests can read.
type machine struct {
	*Tier
	t         *testing.T
	blockSize int
	latency   time.Duration // of the source

	mu  sync.Mutex
	log bytes.Buffer // guarded by mu
}

func open(t *testing.T, url, password string) *machine {
	t.Helper()
	return openWith(t, Options{URL: url, Password: password})
}

func openWith(t *testing.T, o Options) *machine {
	t.Helper()
	m := &machine{t: t, blockSize: 20_000}
	o.Log = slog.New(slog.NewTextHandler(m, nil))
	var err error
	if m.Tier, err = Open(o); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := m.Close(); err != nil {
			t.Error(err)
		}
		if used := m.queued.arena.Used(); used != 0 || m.Held() != 0 {
			t.Errorf("%d bytes were never given back, and %d count as held", used, m.Held())
		}
	})
	return m
}

func (m *machine) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.Write(p)
}

func (m *machine) logged() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.String()
}

func (m *machine) wantOneWarning(about string) {
	m.t.Helper()
	if log := m.logged(); strings.Count(log, "level=WARN") != 1 || !strings.Contains(log, about) {
		m.t.Errorf("want one warning about %q, got:\n%s", about, log)
	}
}

func (m *machine) content(key policy.Key) []byte {
	return bytes.Repeat([]byte(keyName(key)), m.blockSize/30)[:m.blockSize-int(key.Lo%100)]
}

func run(file uint64, first, count int) []policy.Key {
	keys := make([]policy.Key, count)
	for i := range keys {
		keys[i] = policy.Key{Hi: file, Lo: uint64(first + i)}
	}
	return keys
}

// read loads keys as the block cache does, checks Load's contract, and returns how many it fetched.
func (m *machine) read(keys []policy.Key) (fetched int) {
	resolved := make([]int, len(keys))
	m.Load(context.Background(), keys, func(i int, stored []byte) bool {
		if !bytes.Equal(stored, m.content(keys[i])) {
			return false
		}
		resolved[i]++
		return true
	}, func(indexes []int) {
		if len(indexes) == 0 || !slices.IsSorted(indexes) {
			m.t.Errorf("fetch(%v)", indexes)
		}
		time.Sleep(m.latency)
		for _, i := range indexes {
			resolved[i]++
			fetched++
			stored := m.content(keys[i])
			m.Store(keys[i], [][]byte{stored[:7], stored[7:]})
			clear(stored)
		}
	})
	if slices.Min(resolved) != 1 || slices.Max(resolved) != 1 {
		m.t.Errorf("each block must be resolved once, got %v", resolved)
	}
	return fetched
}

// readFile reads blocks of a file in runs of random length, all at once.
func (m *machine) readFile(file uint64, blocks int, seed uint64) int {
	random := rand.New(rand.NewPCG(seed, file))
	var fetched atomic.Int64
	var wg sync.WaitGroup
	for first := 0; first < blocks; {
		keys := run(file, first, min(1+random.IntN(16), blocks-first))
		wg.Go(func() { fetched.Add(int64(m.read(keys))) })
		first += len(keys)
	}
	wg.Wait()
	return int(fetched.Load())
}

func (m *machine) flush() {
	m.t.Helper()
	eventually(m.t, "the queue is empty", func() bool { return m.queued.held.Load() == 0 })
}

// awaitService waits until the tier keeps and returns a whole file.
func (m *machine) awaitService(file uint64, blocks int) {
	m.t.Helper()
	eventually(m.t, "the tier serves", func() bool { return m.readFile(file, blocks, 0) == 0 && m.Stats().Reachable })
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSecondMachineFetchesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		server            redistest.Options
		blockSize, blocks int
	}{
		"plain":               {redistest.Options{}, 20_000, 300},
		"password and TLS":    {redistest.Options{Password: "s3cr@t", TLS: redistest.NewCertificate(t, "127.0.0.1")}, 20_000, 40},
		"more than the quota": {redistest.Options{}, 4<<20 + 4096, 5},
	} {
		t.Run(name, func(t *testing.T) {
			s := redistest.Start(t, c.server)
			first, second := open(t, s.URL(), c.server.Password), open(t, s.URL(), c.server.Password)
			first.blockSize, second.blockSize = c.blockSize, c.blockSize
			if n := first.readFile(1, c.blocks, 1); n != c.blocks {
				t.Errorf("the first machine fetched %d of %d", n, c.blocks)
			}
			must(t, first.Close())
			n := second.readFile(1, c.blocks, 2)
			wrote, got := first.Stats(), second.Stats()
			if n != 0 || got.Hits != int64(c.blocks) || wrote.Misses != got.Hits || got.ReadBytes != wrote.WrittenBytes || !got.Reachable {
				t.Errorf("fetched %d\nfirst:  %+v\nsecond: %+v", n, wrote, got)
			}
			if log := first.logged() + second.logged(); log != "" {
				t.Errorf("logged %s", log)
			}
			if n := first.read(run(1, 0, 4)); n != 4 {
				t.Errorf("a closed tier left %d of 4 blocks to the source", n)
			}
		})
	}
}

func TestQueuedWritesKeepToTheBudget(t *testing.T) {
	t.Parallel()
	for _, ramSize := range []int64{0, 1 << 30} {
		s, b := redistest.Start(t, redistest.Options{}), budget.New(ramSize, 0)
		m := openWith(t, Options{URL: s.URL(), Budget: b})
		m.awaitService(1, 1)
		m.flush()
		m.queueMu.Lock() // nothing drains, and each Store stops here with its buffer
		block := [][]byte{make([]byte, 1<<20-headerSize)}
		var stores sync.WaitGroup
		for _, key := range run(2, 0, 20) {
			stores.Go(func() { m.Store(key, block) })
		}
		fits := b.SharedTier / 2 >> 20
		eventually(t, "the rest is dropped", func() bool { return m.Stats().DroppedWrites >= 20-fits })
		if held := m.queued.arena.Used(); held != fits<<20 {
			t.Errorf("%d bytes are queued under a budget of %d", held, b.SharedTier)
		}
		m.queueMu.Unlock()
		stores.Wait()
	}
}

func TestMachinesThatStartTogetherFetchOnce(t *testing.T) {
	for name, url := range map[string]string{
		"standalone": redistest.Start(t, redistest.Options{}).URL(),
		"cluster":    "redis://" + redistest.StartCluster(t, redistest.Options{}).Nodes[1].Addr,
	} {
		const blocks = 1024
		var fetched, waits atomic.Int64
		var wg sync.WaitGroup
		for seed := range uint64(4) {
			m := open(t, url, "")
			m.latency = 200 * time.Millisecond
			wg.Go(func() {
				fetched.Add(int64(m.readFile(1, blocks, seed)))
				waits.Add(m.Stats().LeaseWaits)
			})
		}
		wg.Wait()
		t.Logf("%s: fetched %d of %d blocks, awaited %d", name, fetched.Load(), blocks, waits.Load())
		if fetched.Load() > blocks*13/10 {
			t.Errorf("%s: fetched too much", name)
		}
	}
}

func TestDamageIsReplaced(t *testing.T) {
	s := redistest.Start(t, redistest.Options{})
	m, ctx, keys := open(t, s.URL(), ""), t.Context(), run(1, 0, 8)
	m.read(keys)
	m.flush()
	name := func(i int) string { return keyName(keys[i]) }
	must(t, s.Client.SetRange(ctx, name(0), 500, "flipped").Err())
	must(t, s.Client.Set(ctx, name(1), s.Client.GetRange(ctx, name(1), 0, 99).Val(), 0).Err())
	must(t, s.Client.Set(ctx, name(2), "sixteen bytes...", 0).Err())
	must(t, s.Client.SetRange(ctx, name(3), 8, "\xff").Err())
	must(t, s.Client.Del(ctx, name(4)).Err())
	must(t, s.Client.LPush(ctx, name(4), "a list").Err())

	var missing []int
	m.Load(ctx, keys, func(i int, stored []byte) bool { return bytes.Equal(stored, m.content(keys[i])) },
		func(indexes []int) { missing = append(missing, indexes...) })
	got, left := m.Stats(), s.Client.DBSize(ctx).Val()
	if !slices.Equal(missing, []int{0, 1, 2, 3, 4}) || got.Errors != 5 || !got.Reachable || left != 3 {
		t.Errorf("missing %v, %d keys left, %+v", missing, left, got)
	}
	m.awaitService(1, len(keys))
}

func TestDocumentedACLIsEnough(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/shared-cache.md")
	must(t, err)
	var setUser []any
	for _, word := range strings.Fields(regexp.MustCompile(`ACL SETUSER .*`).FindString(string(page))) {
		setUser = append(setUser, word)
	}
	c := redistest.StartCluster(t, redistest.Options{})
	for _, s := range c.Nodes {
		must(t, s.Client.Do(t.Context(), setUser...).Err())
	}
	m := open(t, "redis://emberfs@"+c.Nodes[0].Addr, "PASSWORD")
	m.awaitService(1, 200)
	m.Load(t.Context(), run(1, 0, 1), func(int, []byte) bool { return false }, func([]int) {})
	m.hold(run(2, 0, 1))
	must(t, m.Close())
	for _, s := range c.Nodes {
		denied, err := s.Client.ACLLog(t.Context(), 10).Result()
		must(t, err)
		for _, entry := range denied {
			t.Errorf("denied: %s", entry.Object)
		}
	}
}
