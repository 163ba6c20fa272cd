package snapshot

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

type rig struct {
	t    *testing.T
	s3   *s3test.Server
	live backing.Source

	mu       sync.Mutex
	warnings []string
}

func newRig(t *testing.T, prefix string) *rig {
	r := &rig{t: t, s3: s3test.Start()}
	t.Cleanup(r.s3.Close)
	for _, variable := range r.s3.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	r.open("s3://" + s3test.Bucket + prefix)
	return r
}

func (r *rig) open(source string) {
	live, err := backing.Open(r.t.Context(), source, backing.Options{NoHedging: true})
	must(r.t, err)
	r.t.Cleanup(func() { live.Close() })
	r.live = live
}

func (r *rig) take(at time.Time) (backing.Source, error) {
	path := filepath.Join(r.t.TempDir(), "snapshot")
	warn := func(text string) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.warnings = append(r.warnings, text)
	}
	if _, err := Take(r.t.Context(), r.live, path, Options{At: at, Listed: new(atomic.Int64), Warn: warn, runBytes: 1 << 20}); err != nil {
		if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
			r.t.Errorf("%q is left", left[0].Name())
		}
		return nil, err
	}
	file, err := os.Open(path)
	must(r.t, err)
	r.t.Cleanup(func() { file.Close() })
	reader, err := Open(file, path)
	must(r.t, err)
	return reader.Over(r.t.Context(), r.live, time.Minute, slog.New(slog.DiscardHandler))
}

func (r *rig) mustTake(at time.Time) backing.Source {
	r.t.Helper()
	source, err := r.take(at)
	must(r.t, err)
	return source
}

// tree lists all of a source. Its times are in one form, so that equal entries are deeply equal.
func (r *rig) tree(source backing.Source) map[string]backing.Entry {
	all := map[string]backing.Entry{}
	var walk func(folder string)
	walk = func(folder string) {
		for page := (backing.Page{}); ; {
			var err error
			page, err = source.List(r.t.Context(), folder, page.Next)
			must(r.t, err)
			for _, e := range page.Entries {
				record := Record{Folder: folder, Entry: e}
				e.Mtime, e.Ctime = e.Mtime.UTC(), e.Ctime.UTC()
				all[record.Path()] = e
				if record.IsFolder() {
					walk(record.Path())
				}
			}
			if page.Next == "" {
				return
			}
		}
	}
	walk("")
	return all
}

func (r *rig) expectTree(source backing.Source, want map[string]backing.Entry) {
	r.t.Helper()
	got := r.tree(source)
	for path, e := range want {
		described, err := source.Stat(r.t.Context(), path)
		described.Mtime, described.Ctime = described.Mtime.UTC(), described.Ctime.UTC()
		if !reflect.DeepEqual(got[path], e) || !reflect.DeepEqual(described, e) {
			r.t.Fatalf("%q is listed as %+v, and described as %+v (%v); want %+v", path, got[path], described, err, e)
		}
	}
	if len(got) != len(want) {
		r.t.Fatalf("%d names, want %d", len(got), len(want))
	}
}

func (r *rig) read(source backing.Source, path string) (string, error) {
	e, err := source.Stat(r.t.Context(), path)
	must(r.t, err)
	data := make([]byte, e.Size)
	err = source.Read(r.t.Context(), backing.Range{Path: path, Version: e.Version, FileSize: e.Size}, [][]byte{data}, func(int) {})
	return string(data), err
}

// oddKey is often another's folder, or has a part that cannot be a name.
func oddKey(random *rand.Rand) (key string) {
	parts := []string{"a", "a", "b", "a-1", "a.b", "é +%&<", "", ".", ".."}
	for range 1 + random.IntN(4) {
		key += "/" + parts[random.IntN(1+random.IntN(len(parts)))]
	}
	return "top" + key
}

func pagesOf(n int) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		if q := r.URL.Query(); q.Has("max-keys") && !q.Has("delimiter") {
			q.Set("max-keys", fmt.Sprint(n))
			r.URL.RawQuery = q.Encode()
		}
		next(w, r)
	}
}

func TestASnapshotShowsWhatALiveMountWould(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r, random := newRig(t, "/top"), rand.New(rand.NewPCG(seed, 4))
			r.s3.Put("top-beside", nil)
			for range 60 {
				r.s3.Put(oddKey(random), []byte(fmt.Sprint(random.Int())))
			}
			if seed%2 == 0 {
				r.s3.KeepVersions()
			}
			r.s3.SetFault(pagesOf(1 + random.IntN(30)))
			r.expectTree(r.mustTake(time.Time{}), r.tree(r.live))
		})
	}
}

func TestASnapshotOfThePastShowsWhatALiveMountDidThen(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r, random := newRig(t, "/top"), rand.New(rand.NewPCG(seed, 5))
			r.s3.KeepVersions()
			type past struct {
				at       time.Time
				tree     map[string]backing.Entry
				contents map[string]string
			}
			var pasts []past
			for day := range 4 {
				then := past{at: time.Date(2025, 1, 1+day, 0, 0, 0, 0, time.UTC), contents: map[string]string{}}
				for step := range 40 {
					r.s3.SetTime(then.at.Add(time.Duration(step-39) * time.Millisecond))
					if key := oddKey(random); random.IntN(3) == 0 {
						r.s3.Delete(key)
					} else {
						r.s3.Put(key, []byte(fmt.Sprint(random.Int())))
					}
				}
				then.tree = r.tree(r.live)
				for path, e := range then.tree {
					if e.Size > 0 {
						then.contents[path], _ = r.read(r.live, path)
					}
				}
				pasts = append(pasts, then)
			}
			r.open("s3://" + s3test.Bucket + "/top") // which has seen no version ID
			r.s3.SetFault(pagesOf(1 + random.IntN(30)))
			for _, then := range pasts {
				snapshot := r.mustTake(then.at)
				r.expectTree(snapshot, then.tree)
				before := r.s3.Counts()
				for path, want := range then.contents {
					if got, err := r.read(snapshot, path); got != want || err != nil {
						t.Errorf("%q at %v: %q, %v", path, then.at, got, err)
					}
				}
				if cost := r.s3.Counts().Sub(before); cost.Requests() != int64(len(then.contents)) {
					t.Errorf("%+v for %d files", cost, len(then.contents))
				}
			}
		})
	}
}

func TestLargeBucketsAreListedInParallelForLittleMore(t *testing.T) {
	const count, pageSize = 12_000, 50
	random := rand.New(rand.NewPCG(1, 6))
	for name, keyOf := range map[string]func(i int) string{
		"numbered": func(i int) string { return fmt.Sprintf("frames/%07d.png", i) },
		"hashed":   func(int) string { return fmt.Sprintf("%016x", random.Uint64()) },
		"classes":  func(i int) string { return fmt.Sprintf("train/n%04d/%d.jpg", i/100*7, random.IntN(1e6)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			for i := range count {
				r.s3.Put(keyOf(i), nil)
			}
			want := r.tree(r.live)
			var under, most atomic.Int64
			r.s3.SetFault(func(w http.ResponseWriter, q *http.Request, next http.HandlerFunc) {
				most.Store(max(most.Load(), under.Add(1)))
				defer under.Add(-1)
				time.Sleep(5 * time.Millisecond)
				pagesOf(pageSize)(w, q, next)
			})
			before := r.s3.Counts()
			snapshot := r.mustTake(time.Time{})
			lists := r.s3.Counts().Sub(before).Lists
			if t.Logf("%d requests for %d pages, up to %d at once", lists, count/pageSize, most.Load()); lists > count/pageSize*3/2 || most.Load() < 4 {
				t.Error("want at most half as many again, and several at once")
			}
			r.expectTree(snapshot, want)
		})
	}
}

func TestAStoreOfAnotherOrderLosesNoKey(t *testing.T) {
	byParts := func(key string) string { return strings.ReplaceAll(key, "/", "\x01") }
	for name, order := range map[string]s3test.Order{"shuffled": s3test.Shuffled, "by parts": byParts} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			for i := range 600 {
				r.s3.Put(fmt.Sprintf("%c%c%03d", 'a'+i/200, "/-"[i/100%2], i), nil)
			}
			want := r.tree(r.live)
			r.s3.SetFault(func(w http.ResponseWriter, q *http.Request, next http.HandlerFunc) {
				pagesOf(25)(w, q, func(w http.ResponseWriter, q *http.Request) {
					s3test.When(func(q *http.Request) bool { return q.URL.Query().Has("list-type") }, r.s3.ListIn(order))(w, q, next)
				})
			})
			r.expectTree(r.mustTake(time.Time{}), want)
		})
	}
}

func deny(parameters ...string) s3test.Fault {
	return s3test.When(func(q *http.Request) bool {
		for _, parameter := range parameters {
			if q.URL.Query().Has(parameter) {
				return true
			}
		}
		return false
	}, s3test.Status(http.StatusForbidden, "AccessDenied"))
}

func TestWhatVersionsAreDenied(t *testing.T) {
	r, past := newRig(t, ""), time.Now().Add(-time.Hour)
	r.s3.Put("file", []byte("first"))
	expectRefusal := func(words string) {
		t.Helper()
		if _, err := r.take(past); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%v, want %q", err, words)
		}
	}
	expectRefusal("has no versioning")
	r.s3.KeepVersions()
	r.s3.SetFault(deny("versioning"))
	expectRefusal("has no versioning") // as its only version is null

	r.s3.Put("file", []byte("second"))
	withIDs := r.mustTake(time.Time{})
	r.s3.SetFault(deny("versioning", "versions", "versionId"))
	expectRefusal("s3:ListBucketVersions")
	without := r.mustTake(time.Time{})
	if len(r.warnings) != 1 || !strings.Contains(r.warnings[0], "s3:ListBucketVersions") {
		t.Errorf("the warnings are %q", r.warnings)
	}
	for _, want := range []error{nil, backing.ErrChanged} {
		for _, snapshot := range []backing.Source{withIDs, without} {
			if got, err := r.read(snapshot, "file"); !errors.Is(err, want) || err == nil && got != "second" {
				t.Errorf("%q, %v; want the error %v", got, err, want)
			}
		}
		r.s3.Put("file", []byte("third!"))
	}
}

func TestAnObjectFromBeforeVersioningIsReadByItsID(t *testing.T) {
	r := newRig(t, "")
	r.s3.Put("file", []byte("first"))
	r.s3.KeepVersions()
	snapshot := r.mustTake(time.Time{})
	r.s3.Put("file", []byte("second"))
	r.s3.SetFault(deny("versions"))
	if got, err := r.read(snapshot, "file"); got != "first" || err != nil {
		t.Errorf("%q, %v", got, err)
	}
}

func TestVersionsThatGoOnOverAPageOfAnUnsortedStore(t *testing.T) {
	r := newRig(t, "")
	r.s3.KeepVersions()
	version := func(key, id string) string {
		return fmt.Sprintf("<Version><Key>%s</Key><VersionId>%s</VersionId><ETag>e</ETag><Size>1</Size></Version>", key, id)
	}
	pages := map[string]string{
		"": "<NextKeyMarker>b</NextKeyMarker><NextVersionIdMarker>2</NextVersionIdMarker>" + version("c", "1") +
			"<DeleteMarker><Key>b</Key><VersionId>2</VersionId><IsLatest>true</IsLatest></DeleteMarker>",
		"b": version("b", "1") + version("a", "1"),
	}
	r.s3.SetFault(s3test.When(func(q *http.Request) bool { return q.URL.Query().Has("versions") }, func(w http.ResponseWriter, q *http.Request, _ http.HandlerFunc) {
		fmt.Fprintf(w, "<ListVersionsResult>%s</ListVersionsResult>", pages[q.URL.Query().Get("key-marker")])
	}))
	if tree := r.tree(r.mustTake(time.Time{})); len(tree) != 2 || tree["a"].Size+tree["c"].Size != 2 {
		t.Errorf("%+v", tree)
	}
}

func TestASourceThatChangesMeanwhileIsReported(t *testing.T) {
	r := newRig(t, "")
	r.s3.SetTime(time.Now().Add(time.Hour))
	r.s3.Put("late", nil)
	r.s3.Put("vanishes/file", nil)
	r.live = vanishing{r.live}
	path := filepath.Join(t.TempDir(), "snapshot")
	_, err := Take(t.Context(), r.live, path, Options{Listed: new(atomic.Int64), Warn: func(text string) { r.warnings = append(r.warnings, text) }})
	if all := strings.Join(r.warnings, "\n"); err != nil || !strings.Contains(all, `"late" has changed`) || !strings.Contains(all, `"vanishes" cannot be listed`) {
		t.Errorf("%v, with the warnings:\n%s", err, all)
	}
}

// vanishing is a source whose folders are gone by the time that they are listed.
type vanishing struct{ backing.Source }

func (v vanishing) List(ctx context.Context, folder, cursor string) (backing.Page, error) {
	if folder != "" {
		return backing.Page{}, syscall.ENOENT
	}
	return v.Source.List(ctx, folder, cursor)
}

func TestAStoreThatListsOnlyByFolder(t *testing.T) {
	r := newRig(t, "")
	for _, key := range []string{"open/a/file", "closed/file"} {
		r.s3.Put(key, []byte("x"))
	}
	r.s3.SetFault(s3test.When(func(q *http.Request) bool {
		return s3test.IsList(q) && (!q.URL.Query().Has("delimiter") || q.URL.Query().Get("prefix") == "closed/")
	}, s3test.Status(http.StatusForbidden, "AccessDenied")))
	snapshot := r.mustTake(time.Time{})
	_, errList := snapshot.List(t.Context(), "closed", "")
	_, errInside := snapshot.Stat(t.Context(), "closed/file")
	_, errMissing := snapshot.Stat(t.Context(), "open/other")
	got, err := r.read(snapshot, "open/a/file")
	if !errors.Is(errList, syscall.EACCES) || !errors.Is(errInside, syscall.EACCES) || !errors.Is(errMissing, syscall.ENOENT) || got != "x" {
		t.Errorf("%v; %v; %v; %q, %v", errList, errInside, errMissing, got, err)
	}
}

func TestAListingThatFailsLeavesNoSnapshot(t *testing.T) {
	r := newRig(t, "")
	for i := range 100 {
		r.s3.Put(fmt.Sprint(i), nil)
	}
	r.s3.SetFault(func(w http.ResponseWriter, q *http.Request, next http.HandlerFunc) {
		pagesOf(10)(w, q, func(w http.ResponseWriter, q *http.Request) { deny("continuation-token")(w, q, next) })
	})
	if _, err := r.take(time.Time{}); !errors.Is(err, syscall.EACCES) {
		t.Error(err)
	}
}

func TestASnapshotOfADirectoryHasTheVersionsThatItsFilesSettleOn(t *testing.T) {
	r, dir := &rig{t: t}, t.TempDir()
	must(t, os.MkdirAll(dir+"/a/empty", 0o750))
	must(t, os.Symlink("a/0", dir+"/link"))
	must(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	for i := range 1100 {
		must(t, os.WriteFile(fmt.Sprint(dir, "/a/", i), []byte("x"), 0o640))
	}
	r.open(dir)
	r.expectTree(r.mustTake(time.Time{}), r.tree(r.live))
	if _, err := r.take(time.Now()); err == nil || !strings.Contains(err.Error(), "--at") {
		t.Errorf("with a time: %v", err)
	}
}
