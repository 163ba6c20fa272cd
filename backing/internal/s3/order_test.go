package s3

import (
	"encoding/hex"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

var orders = map[string]s3test.Order{
	"sorted": s3test.Sorted, "slashless": s3test.Slashless, "folders first": s3test.FoldersFirst, "shuffled": s3test.Shuffled,
}

// drawKeys fills the folder p, and returns whether each of its names is a folder.
func drawKeys(r *rapid.T, server *s3test.Server, pattern string, atLeast, atMost int) map[string]bool {
	want := map[string]bool{}
	for _, key := range rapid.SliceOfNDistinct(rapid.StringMatching(pattern), atLeast, atMost, rapid.ID).Draw(r, "keys") {
		server.Put("p/"+key, nil)
		r.Cleanup(func() { server.Delete("p/" + key) })
		name, _, below := strings.Cut(key, "/")
		want[name] = want[name] || below
	}
	return want
}

// kinds lists the folder p from a cursor, and counts the names that come again.
func kinds(t testing.TB, s *Source, cursor string) (isFolder map[string]bool, repeats int, err error) {
	isFolder = map[string]bool{}
	for {
		page, err := s.List(t.Context(), "p", cursor)
		for _, e := range page.Entries {
			was, seen := isFolder[e.Name]
			if isFolder[e.Name] = was || trial.IsFolder(e); seen {
				repeats++
			}
		}
		if cursor = page.Next; cursor == "" {
			return isFolder, repeats, err
		}
	}
}

// Tokens lose no name in any order, and without them neither of the two common orders does.
func TestListingInAnyOrder(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	rapid.Check(t, func(r *rapid.T) {
		want := drawKeys(r, server, `[ab][-!./0]{0,3}`, 0, 16)
		order := rapid.SampledFrom(slices.Sorted(maps.Keys(orders))).Draw(r, "order")
		sorts := order == "sorted" || order == "slashless"
		store, smallest := chunked, 1
		if sorts && rapid.Bool().Draw(r, "bad tokens") {
			// With shorter pages, the folders that come again could fill one.
			store, smallest = rapid.SampledFrom([]s3test.Fault{noToken, ignoreToken, refuseTokens}).Draw(r, "store"), 5
		}
		server.SetFault(chain(pagesOf(rapid.IntRange(smallest, 6).Draw(r, "page")), chain(store, server.ListIn(orders[order]))))
		if got, repeats, err := kinds(t, s, ""); !maps.Equal(got, want) || err != nil || sorts && repeats > 0 {
			r.Fatalf("listed %v with %d repeats and %v, want %v", got, repeats, err, want)
		}
	})
}

func putNumbered(server *s3test.Server, format string, count int) {
	for i := range count {
		server.Put(fmt.Sprintf(format, i), nil)
	}
}

func TestLargeFoldersInAnyOrder(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "p/train-%05d", 2500)
	putNumbered(server, "p/train-%01000d", 600) // too much for one page
	server.Put("p/train/x", nil)
	for name, order := range orders {
		server.SetFault(server.ListIn(order))
		if got := len(trial.List(t, s, "p")); got != 3101 {
			t.Errorf("%s: listed %d names", name, got)
		}
	}
}

func TestUnsortedListingIsNeverShort(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "p/%d", 100)
	var asked atomic.Int32
	var second atomic.Value
	circle := editQuery(func(q url.Values) {
		switch n := asked.Add(1); {
		case n == 3:
			second.Store(q.Get("continuation-token"))
		case n%3 == 0:
			q.Set("continuation-token", second.Load().(string))
		}
	})
	for _, fault := range []s3test.Fault{noToken, ignoreToken, refuseTokens, circle} {
		server.SetFault(chain(pagesOf(10), chain(fault, server.ListIn(s3test.Shuffled))))
		_, _, err := kinds(t, s, "")
		trial.WantError(t, err, syscall.EIO)
	}
}

func TestCheckRefusesAStoreThatCannotPage(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "%d", 50)
	for _, fit := range []s3test.Fault{noToken, ignoreStart, server.ListIn(s3test.Shuffled)} {
		server.SetFault(fit)
		trial.Check(t, s, "")
	}
	for _, unfit := range []s3test.Fault{ignoreStart, server.ListIn(s3test.Shuffled)} {
		server.SetFault(chain(noToken, unfit))
		_, err := s.Check(t.Context(), "")
		trial.WantAdvice(t, err, "ListObjectsV2")
	}
}

// Where a HEAD is refused, the listing answers for the name.
func TestStatFindsAKeyInAnyOrder(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "f%d", 400)
	server.SetFault(chain(s3test.When(s3test.IsHead, denied), chain(pagesOf(orderEvidence), server.ListIn(s3test.Shuffled))))
	for _, name := range []string{"f1", "f2", "f3"} {
		trial.Stat(t, s, name)
	}
	trial.WantError(t, trial.StatError(t, s, "f"), syscall.ENOENT)
}

// These cursors are as the first release stored them.
func TestCursorsOfFormat1(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	for _, key := range []string{"0", "a", "a-", "a.", "a/x", "b", "c"} {
		server.Put("p/"+key, nil)
	}
	held := "&h=" + url.QueryEscape(`1 0 1000000000 "e"`) + "&h=" + url.QueryEscape(`2 0 1000000000 "e"`)
	token := func(key string) string { return hex.EncodeToString([]byte("p/" + key)) }
	for _, store := range []s3test.Fault{chunked, ignoreToken, refuseTokens} {
		server.SetFault(chain(store, server.ListIn(s3test.Sorted)))
		for cursor, want := range map[string]map[string]bool{
			"a=&l=a-&p=false&t=" + token("a-") + held: {"a": true, "a-": false, "a.": false, "b": false, "c": false},
			"a=&l=a%2F&p=false&t=" + token("a/"):      {"b": false, "c": false},
			"a=a%2F&l=a%2F&p=false&t=":                {"b": false, "c": false},
			"a=&l=a%2F&p=true&t=":                     {"b": false, "c": false},
		} {
			if got, repeats, err := kinds(t, s, cursor); !maps.Equal(got, want) || repeats > 0 || err != nil {
				t.Errorf("%s gave %v, %d repeats, %v", cursor, got, repeats, err)
			}
		}
	}
	server.SetFault(ignoreStart)
	if got, _, err := kinds(t, s, "a=&l=b&p=true&t="); len(got) != 1 || err != nil {
		t.Errorf("the rest of a reply that was too big is %v, %v", got, err)
	}
}
