package lookahead

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/meta"
)

// A program uses a Scout as fusefs does, and counts the round trips that it had to start itself.
type program struct {
	*Scout
	t     *testing.T
	waits int

	askedMu sync.Mutex
	asked   map[string]bool // op and path
}

func newProgram(t *testing.T, paths []string) *program {
	t.Parallel()
	source, log := sourcetest.New(), slog.New(slog.DiscardHandler)
	for _, path := range paths {
		source.Put(path, []byte(path))
	}
	tree := meta.New(meta.Options{Source: source, TTL: time.Hour, Log: log})
	cache, err := blockcache.New(blockcache.Options{Source: source, BlockSize: 256 << 10, RAMSize: 8 << 20, RAMPolicy: "clfus", Log: log})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tree.Close(); cache.Close() })
	p := &program{Scout: New(tree, cache), t: t, asked: map[string]bool{}}
	source.SetFault(func(_ context.Context, op, path string) error {
		p.askedMu.Lock()
		defer p.askedMu.Unlock()
		p.asked[op+" "+path] = true
		return nil
	}, 0)
	return p
}

// need gives the Scout a moment to have asked for something, and counts a wait if it has not.
func (p *program) need(request string) {
	for range 20 {
		p.askedMu.Lock()
		asked := p.asked[request]
		p.askedMu.Unlock()
		if asked {
			return
		}
		time.Sleep(time.Millisecond)
	}
	p.waits++
}

func (p *program) requests(op string) (n int) {
	sourcetest.Eventually(p.t, "the walks have ended", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.walks == 0
	})
	p.askedMu.Lock()
	defer p.askedMu.Unlock()
	for request := range p.asked {
		if request[:len(op)] == op {
			n++
		}
	}
	return n
}

func (p *program) read(file string) {
	p.need("Read " + file)
	e, _, err := p.tree.Lookup(p.t.Context(), file)
	if err != nil {
		p.t.Fatal(err)
	}
	p.Read(file, e)
	reply, err := p.cache.Open(file, new(e.Unpack())).Read(p.t.Context(), make([]byte, 4096), 0)
	if err != nil {
		p.t.Fatal(err)
	}
	reply.Release()
}

type habits struct {
	levels     int
	filesFirst bool
	wants      func(file string) bool
}

func (p *program) walk(folder string, h habits) {
	p.need("List " + folder)
	page, err := p.tree.List(p.t.Context(), folder, nil)
	if err != nil {
		p.t.Fatal(err)
	}
	p.Listed(folder, page)
	h.levels--
	var later []string
	for i := range page.Len() {
		switch e, path := page.Entry(i), meta.Join(folder, page.Entry(i).Name()); {
		case !e.IsFolder():
			if h.wants(path) {
				p.read(path)
			}
		case h.levels == 0:
		case h.filesFirst:
			later = append(later, path)
		default:
			p.walk(path, h)
		}
	}
	for _, path := range later {
		p.walk(path, h)
	}
}

// tree has 1 + 5 + 25 folders, each with the given names.
func tree(names ...string) (paths []string) {
	folders := []string{""}
	for i := range 5 {
		folders = append(folders, fmt.Sprint("m", i))
		for k := range 5 {
			folders = append(folders, fmt.Sprint("m", i, "/m", k))
		}
	}
	for _, folder := range folders {
		for _, name := range names {
			paths = append(paths, meta.Join(folder, name))
		}
	}
	return paths
}

func flat(n int) (paths []string) {
	for i := range n {
		paths = append(paths, fmt.Sprintf("%03d.jpg", i))
	}
	return paths
}

func all(string) bool  { return true }
func none(string) bool { return false }

func TestWalks(t *testing.T) {
	mixed := tree("a.go", "a.txt", "b.go", "c.go", "c.txt", "x.go", "y.go", "z.txt")
	isGo := func(file string) bool { return path.Ext(file) == ".go" }
	for name, c := range map[string]struct {
		paths []string
		habits
		maxWaits, maxReads, maxLists int
	}{
		"grep -r":         {mixed, habits{9, false, all}, 20, 248, 31},
		"files first":     {mixed, habits{9, true, all}, 20, 248, 31},
		"one kind":        {mixed, habits{9, false, isGo}, 20, 155 + 10, 31},
		"tiny folders":    {tree("x"), habits{9, false, all}, 15, 31, 31},
		"find":            {mixed, habits{9, false, none}, 8, 0, 31},
		"find, one level": {mixed, habits{2, false, none}, 4, 0, 6},
		"one name each":   {mixed, habits{9, false, func(file string) bool { return path.Base(file) == "a.go" }}, 40, 31, 31},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProgram(t, c.paths)
			p.walk("", c.habits)
			if reads, lists := p.requests("Read"), p.requests("List"); p.waits > c.maxWaits || reads > c.maxReads || lists > c.maxLists {
				t.Errorf("%d waits, %d reads, %d listings", p.waits, reads, lists)
			}
		})
	}
}

func TestSiblings(t *testing.T) {
	paths := flat(600)
	pick := func(indexes ...int) (files []string) {
		for _, i := range indexes {
			files = append(files, paths[i])
		}
		return files
	}
	var strided []string
	for part := range slices.Chunk(paths[:90], 3) {
		strided = append(strided, part[0])
	}
	for name, c := range map[string]struct {
		files              []string
		maxWaits, maxReads int
	}{
		"one":       {pick(7), 1, 1},
		"two":       {pick(7, 8), 2, 2},
		"three":     {pick(7, 8, 9), 3, 3 + firstWindow},
		"in turn":   {paths[:300], 10, 300 + maxWindow},
		"at random": {pick(rand.New(rand.NewPCG(1, 1)).Perm(600)[:30]...), 30, 30},
		"strided":   {strided, 30, 30},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProgram(t, paths)
			for _, file := range c.files {
				p.read(file)
			}
			if reads := p.requests("Read"); p.waits > c.maxWaits || reads > c.maxReads {
				t.Errorf("%d waits, %d reads", p.waits, reads)
			}
		})
	}
}
