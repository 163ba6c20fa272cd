package s3

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
	"github.com/emberfs/emberfs/internal/ranges"
)

// Ranges that begin at made-up names and follow each other cover the folder.
func TestRangesAgainstModel(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	rapid.Check(t, func(r *rapid.T) {
		want := drawKeys(r, server, `[ab][-!./0é]{0,3}`, 0, 50)
		server.SetFault(server.ListIn(orders[rapid.SampledFrom([]string{"sorted", "slashless"}).Draw(r, "order")]))
		s.unordered.Store(false)
		s.ordered.Store(rapid.Bool().Draw(r, "known to sort"))
		got := map[string]bool{}
		for after := ""; ; {
			entries, end, err := s.ListAfter(t.Context(), "p", after, rapid.IntRange(0, 12).Draw(r, "limit"), nil)
			if err != nil || end != "" && end <= after {
				r.Fatalf("after %q: end %q, %v", after, end, err)
			}
			if cut := rapid.StringMatching(`[ab][-.0]{0,2}`).Draw(r, "cut"); cut > after && (cut < end || end == "") {
				end = cut
			}
			for _, e := range entries {
				if trial.IsFolder(e) || end == "" || e.Name <= end {
					got[e.Name] = got[e.Name] || trial.IsFolder(e)
				}
				if !trial.IsFolder(e) && e.Name <= after {
					r.Fatalf("%q came after %q", e.Name, after)
				}
			}
			if after = end; end == "" {
				break
			}
		}
		if !maps.Equal(got, want) {
			r.Fatalf("listed %v, want %v", got, want)
		}
	})
}

func TestRangesNeedProofOfOrder(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "p/f%04d", 1100)
	server.Put("p/z/x", nil)
	server.Put("small/a", nil)
	for name, store := range map[string]s3test.Fault{
		"shuffled":            server.ListIn(s3test.Shuffled),
		"folders first":       server.ListIn(s3test.FoldersFirst),
		"start-after ignored": ignoreStart,
		"start-after refused": s3test.When(func(r *http.Request) bool { return r.URL.Query().Has("start-after") }, s3test.Status(501, "NotImplemented")),
	} {
		server.SetFault(store)
		s := open(t, bucketURL, Options{Endpoint: server.URL})
		if entries, end, err := s.ListAfter(t.Context(), "small", "", 0, nil); len(entries) != 1 || end != "" || err != nil {
			t.Errorf("%s: a small folder gave %v, %q, %v", name, entries, end, err)
		}
		if _, _, err := s.ListAfter(t.Context(), "p", "", 0, nil); !errors.Is(err, ranges.ErrUnordered) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	server.SetFault(nil)
	before := s.Health()
	for range 3 {
		if _, end, err := s.ListAfter(t.Context(), "p", "", 0, nil); end != "f0999" || err != nil {
			t.Fatalf("got %q, %v", end, err)
		}
	}
	if h := s.Health(); h.Requests-h.HedgedRequests-before.Requests > 4 {
		t.Errorf("three pages and one proof took %+v", h)
	}
}

// deletedKeys answers so many listings in a row as S3 does while it passes over delete markers.
func deletedKeys(replies int64) s3test.Fault {
	var sent atomic.Int64
	return s3test.First(replies, func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		_, _ = fmt.Fprintf(w, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>%02x</NextContinuationToken></ListBucketResult>", sent.Add(1))
	})
}

func TestDeletedKeysHoldUpOnlyThoseWhoWait(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{NoHedging: true})
	server.Put("z", nil)
	cost := func(call func()) int64 {
		server.SetFault(chain(deletedKeys(30), server.ListIn(s3test.Sorted)))
		before := server.Counts()
		call()
		return server.Counts().Sub(before).Lists
	}
	if lists := cost(func() { trial.Check(t, s, "") }); lists > 1+checkReplies {
		t.Errorf("the check took %d LISTs", lists)
	}
	for _, shouldContinue := range []bool{false, true} {
		var entries []contract.Entry
		var err error
		lists := cost(func() { entries, _, err = s.ListAfter(t.Context(), "", "", 0, func() bool { return shouldContinue }) })
		if shouldContinue && (err != nil || len(entries) != 1) || !shouldContinue && (!errors.Is(err, ranges.ErrSparse) || lists != 2) {
			t.Errorf("told %v: %d entries and %v after %d LISTs", shouldContinue, len(entries), err, lists)
		}
	}
}

func TestSubtreeFromAPathOn(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	for _, key := range []string{"p/a/1", "p/b/1", "p/b/c/1", "p/d"} {
		server.Put(key, nil)
	}
	if entries, _, err := s.ListBelow(t.Context(), "p", "b/c", ""); len(entries) > 0 || err != nil {
		t.Errorf("%d entries and %v from a store that may not sort", len(entries), err)
	}
	s.ordered.Store(true)
	entries, _, err := s.ListBelow(t.Context(), "p", "b/c", "")
	trial.Must(t, err)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name)
	}
	if want := []string{"b", "b/c", "b/c/1", "d"}; !reflect.DeepEqual(got, want) {
		t.Errorf("listed %q, want %q", got, want)
	}
	server.SetFault(editQuery(func(q url.Values) { q.Del("start-after") }))
	_, _, err = s.ListBelow(t.Context(), "p", "b/c", "")
	trial.WantError(t, err, ranges.ErrUnordered)
}

func TestSubtreeAgainstListings(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	s.ordered.Store(true)
	rapid.Check(t, func(r *rapid.T) {
		drawKeys(r, server, `[ab/][-a./]{0,5}`, 0, 12)
		server.SetFault(server.ListIn(s3test.Sorted))
		want := map[string]contract.Entry{}
		var descend func(path string)
		descend = func(path string) {
			for _, e := range trial.List(t, s, strings.TrimSuffix("p/"+path, "/")) {
				e.Name = path + e.Name
				if want[e.Name] = e; trial.IsFolder(e) {
					descend(e.Name + "/")
				}
			}
		}
		descend("")

		server.SetFault(chain(pagesOf(rapid.IntRange(1, 13).Draw(r, "page")), server.ListIn(s3test.Sorted)))
		got := map[string]contract.Entry{}
		for cursor := ""; ; {
			entries, next, err := s.ListBelow(t.Context(), "p", "", cursor)
			trial.Must(t, err)
			for _, e := range entries {
				if parent, _ := contract.SplitPath(e.Name); parent != "" && !trial.IsFolder(got[parent]) {
					r.Fatalf("%q came before its folder", e.Name)
				}
				got[e.Name] = e
			}
			if cursor = next; next == "" {
				break
			}
		}
		if !reflect.DeepEqual(got, want) {
			r.Fatalf("listed %v, want %v", got, want)
		}
	})
}

func TestSubtreeOnAStoreThatDoesNotSort(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	putNumbered(server, "p/%d/f", 60)
	server.SetFault(server.ListIn(s3test.Shuffled))
	if entries, next, err := s.ListBelow(t.Context(), "p", "", ""); len(entries) != 120 || next != "" || err != nil {
		t.Errorf("one reply gave %d entries, %q, %v", len(entries), next, err)
	}
	server.SetFault(chain(pagesOf(30), server.ListIn(s3test.Shuffled)))
	_, _, err := s.ListBelow(t.Context(), "p", "", "")
	trial.WantError(t, err, ranges.ErrUnordered)
}
