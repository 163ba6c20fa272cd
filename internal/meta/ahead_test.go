package meta

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/keyrange"
)

// A program uses paths through a kernel that keeps each answer for as long as it may.
type program struct {
	*rig
	kept map[string]time.Time
}

func (r *rig) program() *program { return &program{r, map[string]time.Time{}} }

func (p *program) open(paths ...string) {
	for _, path := range paths {
		if folder, _ := Split(path); path != "" {
			p.open(folder)
		}
		if !p.clock.Now().Before(p.kept[path]) {
			p.kept[path] = p.clock.Now().Add(p.expect(path, nil))
		}
	}
}

// run opens paths again and again for a time, and returns the round trips that it waited for.
func (p *program) run(d time.Duration, paths ...string) (waits int) {
	for ; d > 0; d -= ttl / 10 {
		n, _ := p.cost(func() { p.open(paths...) })
		waits += n
		p.pass(ttl / 10)
	}
	return waits
}

func paths(count int, path func(int) string) (paths []string) {
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(count) {
		paths = append(paths, path(i))
	}
	return paths
}

func TestRunningProgramNeverWaitsAndAnIdleMountAsksNothing(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		p, all := r.program(), append(paths(100, inBig), "small/f")
		p.open(all...)
		if waits := p.run(5*ttl, all...); waits > 0 {
			r.t.Errorf("the program waited %d times", waits)
		}
		r.pass(ttl)
		r.expectCost("an idle mount", 0, 0, func() { r.pass(3 * ttl) })
	})
}

func TestWhatIsUsedOnceIsNotRefreshed(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.program().open(inBig(5), "small/f")
		r.names("big")
		r.expectCost("afterwards", 0, 0, func() { r.pass(2 * ttl) })
	})
}

func TestOneHotFileDoesNotKeepALongListingFresh(t *testing.T) {
	over(t, allKinds, func(r *rig) {
		r.put(600, inLong)
		r.names("long")
		p, waits := r.program(), 0
		p.open(inLong(333))
		if _, calls := r.cost(func() { waits = p.run(5*ttl, inLong(333)) }); waits > 0 || calls > 40 {
			r.t.Errorf("%d waits and %d calls in five TTLs, for a folder of 60 pages", waits, calls)
		}
	})
}

func TestCursorListingInUseIsRefreshedWithoutItsNames(t *testing.T) {
	on(t, directory, func(r *rig) {
		r.source.PageSize = 100
		r.put(600, inLong)
		r.names("long")
		p, used := r.program(), paths(600, inLong)[:300]
		p.run(ttl, used...)
		if _, calls := r.cost(func() { p.run(5*ttl, used...) }); calls > 100 {
			r.t.Errorf("%d calls in five TTLs, for a folder of 6 pages", calls)
		}
	})
}

// oneFolder is a sorted store that is quick at any size.
type oneFolder struct {
	sourcetest.Sorted
	names    []string
	requests *atomic.Int64
}

func (s oneFolder) ListAfter(_ context.Context, _, after string, _ int, _ func() bool) (entries []backing.Entry, end string, err error) {
	s.requests.Add(1)
	time.Sleep(trip)
	rest := s.names[sort.SearchStrings(s.names, keyrange.After(after)):]
	if len(rest) > s.PageSize {
		rest, end = rest[:s.PageSize], rest[s.PageSize-1]
	}
	for _, name := range rest {
		entries = append(entries, backing.Entry{Name: name, Mode: syscall.S_IFREG})
	}
	return entries, end, nil
}

func TestLongFoldersAreListedInParallel(t *testing.T) {
	const pages, pageSize = 200, 100
	var random *rand.Rand
	word := func(letters string, length int) string {
		b, runes := []rune{}, []rune(letters)
		for range length {
			b = append(b, runes[int(float64(len(runes))*random.Float64()*random.Float64())])
		}
		return string(b)
	}
	class := 0
	for shape, name := range map[string]func(i int) string{
		"numbered": func(i int) string { return fmt.Sprintf("sample-%07d.jpg", i) },
		"sparse":   func(i int) string { return fmt.Sprintf("%012d.jpg", i*7) },
		"unpadded": func(i int) string { return fmt.Sprint("img_", i, ".png") },
		"hashed":   func(int) string { return fmt.Sprintf("%016x%016x", random.Uint64(), random.Uint64()) },
		"base64":   func(i int) string { return base64.RawURLEncoding.EncodeToString(sourcetest.Noise(i, 12)) },
		"dated": func(i int) string {
			return time.Unix(1.6e9+int64(i)*1811, 0).UTC().Format("log-2006-01-02T15:04:05Z.json")
		},
		"clustered": func(i int) string {
			if i%130 == 0 {
				class += 1 + int(random.ExpFloat64()*random.ExpFloat64()*3000)
			}
			return fmt.Sprintf("n%08d_%d.JPEG", class, i%130*37)
		},
		"skewed": func(i int) string {
			return fmt.Sprintf("%s-%06d", []string{"a", "test", "train-part", "train-part", "train-part", "train-part", "val"}[i%7], i)
		},
		"words":   func(int) string { return word("etaoinshrdlucmfwypvbgkqjxz", 12) },
		"chinese": func(int) string { return word("的一是不了人我在有他这为之大来以个中上们", 10) },
	} {
		random = rand.New(rand.NewPCG(1, 2))
		names := make([]string, pages*pageSize)
		for i := range names {
			names[i] = name(i)
		}
		slices.Sort(names)
		names = slices.Compact(names)
		t.Run(shape, func(t *testing.T) {
			on(t, sorted, func(r *rig) {
				r.source.PageSize = pageSize
				var requests atomic.Int64
				r.restart(func(o *Options) {
					o.Source, o.Flash, o.Budget = oneFolder{sourcetest.Sorted{Source: r.source}, names, &requests}, nil, budget.For(256<<20, 0, 2, 1024)
				})
				for _, maxWaits := range []int64{pages / 4, pages / 10} {
					requests.Store(0)
					var got []string
					waits, _ := r.cost(func() { got = r.names("") })
					slices.Sort(got)
					if !slices.Equal(got, names) || int64(waits) > maxWaits || requests.Load() > 2*pages {
						r.t.Errorf("%d names of %d in %d waits and %d requests", len(got), len(names), waits, requests.Load())
					}
					r.pass(3 * ttl)
				}
			})
		})
	}
}

func (r *rig) timeOf(folder string) time.Time {
	r.t.Helper()
	e, _, err := r.Lookup(r.t.Context(), folder)
	if err != nil {
		r.t.Fatal(err)
	}
	return e.Unpack().Mtime
}

func TestFolderTimeMovesWithItsNamesAlone(t *testing.T) {
	over(t, []kind{sorted, slashless, unsorted}, func(r *rig) {
		r.put(35, func(i int) string { return fmt.Sprint("several/", i) })
		for _, folder := range []string{"", "small", "several"} {
			last := r.timeOf(folder)
			expect := func(what string, moves bool) {
				r.t.Helper()
				r.pass(ttl)
				now := r.timeOf(folder)
				if now.Equal(last) == moves {
					r.t.Errorf("%q after %s: from %v to %v", folder, what, last, now)
				}
				last = now
			}
			r.names(folder)
			expect("a listing", false)
			r.source.Put(Join(folder, "15x"), nil)
			expect("a new name", true)
			r.source.Put(Join(folder, "15x"), []byte("new"))
			expect("a new version", false)
			r.restart()
			expect("a restart", false)
			r.Forget(folder)
			expect("an eviction", false)
			r.source.Delete(Join(folder, "15x"))
			expect("a removal", true)
		}
	})
}

func TestUnusedListingIsNotCheckedForItsTime(t *testing.T) {
	on(t, sorted, func(r *rig) {
		r.Prefetch("small", nil)
		r.pass(ttl)
		r.names("")
		r.expectCost("a look at the folder", 0, 0, func() { r.timeOf("small") })
	})
}

// Names are short and of characters around the slash, so that they are often
// prefixes of each other, and files and folders clash at the ends of pages.
func TestAgainstModel(t *testing.T) {
	for seed := range uint64(12) {
		over(t, allKinds, func(r *rig) {
			random := rand.New(rand.NewPCG(seed, 1))
			r.source.PageSize = 2 + random.IntN(6)
			if seed%3 == 0 {
				r.restart(func(o *Options) { o.Flash, o.Budget.Names = nil, 16<<10 })
			}
			name := func() (name string) {
				for range 1 + random.IntN(3) {
					name += string("-0a"[random.IntN(3)])
				}
				return name
			}
			keys := map[string]bool{}
			kindOf := func(name string) string {
				return []string{"missing", "file", "folder", "folder"}[bit(keys[name])+2*bit(keys[name+"/f"])]
			}
			describe := func(e Entry) string { return []string{"file", "folder"}[bit(e.IsFolder())] }
			for round := range 6 {
				for range random.IntN(30) {
					key := name() + []string{"", "/f"}[random.IntN(2)]
					keys[key] = !keys[key]
					if keys[key] {
						r.source.Put("d/"+key, nil)
					} else {
						r.source.Delete("d/" + key)
					}
				}
				if random.IntN(2) == 0 {
					r.restart()
				}
				r.pass(ttl)
				for range random.IntN(25) {
					name := name()
					switch random.IntN(15) {
					case 12:
						go r.PrefetchPath("d/" + name + "/f")
					case 13:
						r.PrefetchPages("d", name, 3)
					case 14:
						r.startSubtree("d")
					case 0:
						r.Forget("d/" + name)
					case 1:
						r.pass(ttl / 3)
					case 2:
						got, want := []string{}, []string{}
						err := r.Each(r.t.Context(), "d", func(e Entry) error { got = append(got, e.Name()+" "+describe(e)); return nil })
						for key, there := range keys {
							if name, _, _ := strings.Cut(key, "/"); there {
								want = append(want, name+" "+kindOf(name))
							}
						}
						slices.Sort(got)
						slices.Sort(want)
						if err != nil || !slices.Equal(got, slices.Compact(want)) {
							r.t.Fatalf("seed %d, round %d: listed %q and %v, want %q", seed, round, got, err, want)
						}
					default:
						got := "missing"
						if e, _, err := r.Lookup(r.t.Context(), "d/"+name); !errors.Is(err, syscall.ENOENT) {
							got = describe(e)
						}
						if got != kindOf(name) {
							r.t.Fatalf("seed %d, round %d: %q is %s, want %s", seed, round, name, got, kindOf(name))
						}
					}
				}
				r.settle()
			}
		})
	}
}
