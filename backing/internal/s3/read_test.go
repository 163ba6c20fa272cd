package s3

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func editHeaders(edit func(http.Header)) s3test.Fault {
	return rewrite(func(r *httptest.ResponseRecorder) { edit(r.Header()) })
}

func setRange(text string) s3test.Fault {
	return editRequest(func(r *http.Request) { r.Header.Set("Range", text) })
}

func gzipped(data []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(data)
	_ = w.Close()
	return packed.Bytes()
}

var (
	chunked   = editHeaders(func(h http.Header) { h.Del("Content-Length") })
	stripETag = editHeaders(func(h http.Header) { h.Del("Etag") })
	weakETag  = editHeaders(func(h http.Header) { h.Set("Etag", "W/"+h.Get("Etag")) })
	gzipProxy = rewrite(func(r *httptest.ResponseRecorder) {
		r.Body = bytes.NewBuffer(gzipped(r.Body.Bytes()))
		r.Header().Set("Content-Encoding", "gzip")
		r.Header().Del("Content-Length")
	})
)

// trickle sends a body in parts, with a pause before each.
func trickle(parts int, pause time.Duration) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		next(&slowWriter{w, parts, pause}, r)
	}
}

type slowWriter struct {
	http.ResponseWriter
	parts int
	pause time.Duration
}

func (w *slowWriter) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, len(p)/w.parts+1) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		time.Sleep(w.pause)
		if _, err := w.ResponseWriter.Write(part); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func TestS3ReadSurvives(t *testing.T) {
	t.Parallel()
	data := trial.Noise(1, 500_000)
	for name, fault := range map[string]s3test.Fault{
		"throttling":           s3test.First(3, s3test.Status(503, "SlowDown")),
		"too many requests":    s3test.First(2, answer(429, "")),
		"resets":               s3test.First(3, s3test.Reset()),
		"an expired token":     s3test.First(1, s3test.Status(400, "ExpiredToken")),
		"a proxy's 404":        s3test.First(1, answer(404, "<html>")),
		"a proxy's 200":        s3test.First(1, answer(200, "<html>")),
		"an empty 200":         s3test.First(1, answer(200, "")),
		"no reply":             s3test.First(2, s3test.Hang()),
		"every body cut":       s3test.CutBody(70_000),
		"every body stalled":   s3test.StallBody(170_000),
		"no first byte":        s3test.First(1, s3test.StallBody(0)),
		"a late first byte":    trickle(1, 500*time.Millisecond),
		"chunked":              chunked,
		"chunked and cut":      chain(s3test.CutBody(70_000), chunked),
		"chunked, ended early": chain(chunked, rewrite(func(r *httptest.ResponseRecorder) { r.Body.Truncate(min(r.Body.Len(), 90_000)) })),
		"Range ignored":        setRange(""),
		"whole and chunked":    chain(chunked, setRange("")),
		"a wider range":        setRange("bytes=10-499990"),
		"a narrower range":     s3test.First(1, setRange("bytes=1000-1999")),
		"a later range":        s3test.First(1, setRange("bytes=1001-")),
		"a weak ETag":          weakETag,
		"no ETag":              stripETag,
		"gzip once":            s3test.First(1, gzipProxy),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s := startS3(t, Options{})
			server.Put("f", data)
			r := trial.RangeOf(t, hurry(s), "f", 1000)
			server.SetFault(s3test.When(s3test.IsGet, fault))
			trial.Must(t, trial.Read(t, s, r, data[1000:400_000]))
		})
	}
}

func TestS3ReadRefuses(t *testing.T) {
	t.Parallel()
	data := trial.Noise(1, 200_000)
	for name, c := range map[string]struct {
		fault s3test.Fault
		want  error
	}{
		"denied":           {denied, syscall.EACCES},
		"archived":         {s3test.Status(403, "InvalidObjectState"), syscall.ENODATA},
		"no bucket":        {s3test.Status(404, "NoSuchBucket"), syscall.ENXIO},
		"a bad request":    {s3test.Status(400, "InvalidRequest"), syscall.EIO},
		"gone":             {s3test.Status(404, "NoSuchKey"), contract.ErrChanged},
		"If-Match fails":   {s3test.Status(412, "PreconditionFailed"), contract.ErrChanged},
		"shrunk":           {s3test.Status(416, "InvalidRange"), contract.ErrChanged},
		"a later range":    {setRange("bytes=1001-"), contract.ErrUnavailable},
		"no Content-Range": {editHeaders(func(h http.Header) { h.Del("Content-Range") }), contract.ErrUnavailable},
		"another total":    {editHeaders(func(h http.Header) { h.Set("Content-Range", "bytes 1000-149999/200001") }), contract.ErrUnavailable},
		"a range as 200":   {rewrite(func(r *httptest.ResponseRecorder) { r.Code = 200; r.Header().Del("Content-Range") }), contract.ErrUnavailable},
		"gzip":             {gzipProxy, contract.ErrUnavailable},
		"HTML":             {answer(200, "<html>"), contract.ErrUnavailable},
		"the whole as a range": {chain(rewrite(func(r *httptest.ResponseRecorder) {
			r.Code = 206
			r.Header().Set("Content-Range", "bytes 1000-149999/200000")
			r.Header().Del("Content-Length")
		}), setRange("")), contract.ErrUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s := startS3(t, Options{})
			server.Put("f", data)
			r := trial.RangeOf(t, s, "f", 1000)
			if errors.Is(c.want, contract.ErrUnavailable) {
				s = open(t, bucketURL, Options{Endpoint: server.URL, Timeout: trial.Hasty})
			}
			server.SetFault(s3test.When(s3test.IsGet, c.fault))
			trial.WantError(t, trial.Read(t, s, r, data[1000:150_000]), c.want)
		})
	}
}

func TestS3ResumesWhereTheBodyBrokeOff(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	s.guard.Stall = trial.Patient
	data := trial.Noise(1, 300_000)
	server.Put("f", data)
	server.SetFault(s3test.CutBody(70_000))
	trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "f", 0), data))
	if got := server.Counts(); got.Bytes != 300_000 || got.Gets != 5 {
		t.Errorf("the server counted %+v", got)
	}
}

func TestS3NeverMixesVersions(t *testing.T) {
	t.Parallel()
	for name, proxy := range map[string]s3test.Fault{"plain": chunked, "weak ETag": weakETag, "no ETag": stripETag} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s := startS3(t, Options{})
			old := trial.Noise(1, 300_000)
			server.Put("f", old)
			r := trial.RangeOf(t, s, "f", 0)
			var gets atomic.Int32
			server.SetFault(chain(s3test.When(s3test.IsGet, chain(s3test.CutBody(100_000), editRequest(func(*http.Request) {
				if gets.Add(1) == 2 {
					server.Put("f", trial.Noise(2, len(old)))
				}
			}))), proxy))
			trial.WantError(t, trial.Read(t, s, r, old), contract.ErrChanged)
			server.Delete("f")
			trial.WantError(t, trial.Read(t, s, r, old), contract.ErrChanged)
		})
	}
}

func TestS3StoresWithPoorETags(t *testing.T) {
	t.Parallel()
	listedETag := regexp.MustCompile(`<ETag>.*?</ETag>`)
	for name, store := range map[string]s3test.Fault{
		"none in headers": stripETag,
		"none at all": chain(stripETag, rewrite(func(r *httptest.ResponseRecorder) {
			r.Body = bytes.NewBuffer(listedETag.ReplaceAll(r.Body.Bytes(), nil))
		})),
		"weak": chain(s3test.When(func(r *http.Request) bool { return len(r.Header.Get("If-Match")) > 1 }, s3test.Status(412, "PreconditionFailed")), weakETag),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s := startS3(t, Options{})
			server.Put("f", []byte("one"))
			server.SetFault(store)
			if got, want := trial.Stat(t, s, "f"), trial.List(t, s, "")["f"]; !reflect.DeepEqual(got, want) {
				t.Errorf("Stat gave %+v and List %+v", got, want)
			}
			r := trial.RangeOf(t, s, "f", 0)
			trial.Must(t, trial.Read(t, s, r, []byte("one")))
			server.Put("f", []byte("other"))
			trial.WantError(t, trial.Read(t, s, r, []byte("one")), contract.ErrChanged)
		})
	}
}

func TestS3ServesStoredGzip(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	stored := gzipped(trial.Noise(1, 100_000))
	server.PutWithHeaders("f", stored, map[string]string{"Content-Encoding": "gzip"})
	for _, proxy := range []s3test.Fault{nil, chunked} {
		server.SetFault(proxy)
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "f", 0), stored))
	}
}

func TestS3SlowIsNotDown(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second
	server, s := startS3(t, Options{Timeout: timeout})
	data := trial.Noise(1, 1000)
	server.Put("f", data)
	r := trial.RangeOf(t, s, "f", 0)
	server.SetFault(chain(trickle(30, timeout/20), chunked))
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() {
		if entries, err := trial.TryList(t, s, ""); len(entries) != 1 {
			t.Errorf("listed %v, %v", entries, err)
		}
	})
	trial.Must(t, trial.Read(t, s, r, data))
}

func TestS3Outage(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]s3test.Fault{
		"failing": s3test.Status(503, "ServiceUnavailable"), "hung": s3test.Hang(), "a portal": answer(200, "<html>Log in</html>"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var log trial.LogBook
			server, s := startS3(t, Options{Timeout: 2 * trial.Hasty, Log: log.Logger()})
			server.Put("f", nil)
			server.SetFault(fault)
			trial.WantError(t, trial.StatError(t, s, "f"), contract.ErrUnavailable)
			if h := s.Health(); !h.Down || h.Silence < trial.Hasty || h.Errors == 0 {
				t.Fatalf("health is %+v", h)
			}
			trial.WantError(t, trial.Read(t, s, contract.Range{Path: "f", FileSize: 1}, []byte{0}), contract.ErrUnavailable)
			if server.Counts().Gets != 0 {
				t.Error("a source that is down was sent a read")
			}
			server.SetFault(nil)
			trial.Eventually(t, "the source is back", func() bool { return log.Count("answers again") > 0 })
			trial.Stat(t, s, "f")
			if h := s.Health(); h.Down || log.Count("\n") != 2 {
				t.Errorf("health is %+v after %d log lines", h, log.Count("\n"))
			}
		})
	}
}

func TestS3OneStalledObjectIsNoOutage(t *testing.T) {
	t.Parallel()
	var log trial.LogBook
	server, s := startS3(t, Options{Timeout: 3 * time.Second, Log: log.Logger()})
	server.Put("f", []byte("x"))
	r := trial.RangeOf(t, s, "f", 0)
	server.SetFault(s3test.When(s3test.IsGet, s3test.Hang()))
	trial.WantError(t, trial.Read(t, s, r, []byte("x")), contract.ErrUnavailable)
	if s.Health().Down || log.Count("\n") != 0 {
		t.Error("the source was taken for down")
	}
}

func TestCancelAndCloseEndACall(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{Timeout: time.Hour})
	server.SetFault(s3test.Hang())
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := s.List(ctx, "", "")
	trial.WantError(t, err, context.DeadlineExceeded)
	time.AfterFunc(50*time.Millisecond, func() { _ = s.Close() })
	trial.WantError(t, trial.ListError(t, s, ""), contract.ErrUnavailable)
}

func TestS3ReusesConnections(t *testing.T) {
	t.Parallel()
	const readers = 50
	server, s := startS3(t, Options{})
	s.guard.Stall = trial.Patient
	data := trial.Noise(1, 10_000)
	server.Put("f", data)
	r := trial.RangeOf(t, s, "f", 0)
	var mu sync.Mutex
	peers := map[string]bool{}
	server.SetLatency(20 * time.Millisecond)
	server.SetFault(editRequest(func(r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		peers[r.RemoteAddr] = true
	}))
	for range 6 {
		var group sync.WaitGroup
		for range readers {
			group.Go(func() {
				if err := trial.Read(t, s, r, data); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
	}
	mu.Lock()
	defer mu.Unlock()
	if len(peers) > 2*readers {
		t.Errorf("%d readers used %d connections", readers, len(peers))
	}
}

func FuzzContentRange(f *testing.F) {
	for _, seed := range []string{"bytes 0-0/1", "bytes 5-9/*", "bytes 9-5/10", "bytes */10", "bytes 0-99999999999999999999/1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, last, total, ok := parseContentRange(text)
		if ok && (first < 0 || last < first || total != -1 && total <= last) {
			t.Errorf("%q gave %d-%d/%d", text, first, last, total)
		}
	})
}

// BenchmarkS3Read reads 4 MiB runs on 32 connections. The server shares the CPUs.
func BenchmarkS3Read(b *testing.B) {
	const run, readers = 4 << 20, 32
	server, s := startS3(b, Options{})
	server.Put("f", trial.Noise(1, run))
	trial.ReadInParallel(b, s, trial.RangeOf(b, s, "f", 0), readers)
}

// BenchmarkS3List lists 50 pages from a server with 20 ms of latency.
func BenchmarkS3List(b *testing.B) {
	server, s := startS3(b, Options{})
	for i := range 50 * contract.PageEntries {
		server.Put(fmt.Sprintf("folder/file-%06d", i), nil)
	}
	server.SetLatency(20 * time.Millisecond)
	for b.Loop() {
		trial.List(b, s, "folder")
	}
}
