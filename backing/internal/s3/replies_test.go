package s3

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// decompressing sends the plain text whole, with these headers, unless gzip is accepted.
func decompressing(plain []byte, header http.Header) s3test.Fault {
	return s3test.When(func(r *http.Request) bool { return !s3test.IsList(r) && r.Header.Get("Accept-Encoding") != "gzip" },
		chain(rewrite(func(r *httptest.ResponseRecorder) {
			r.Body = bytes.NewBuffer(plain)
			r.Header().Del("Content-Encoding")
			r.Header().Del("Content-Length")
			r.Header().Set("Etag", "W/"+r.Header().Get("Etag"))
			maps.Copy(r.Header(), header)
		}), setRange("")))
}

func TestStoresThatDecompress(t *testing.T) {
	t.Parallel()
	plain := bytes.Repeat(trial.Noise(1, 1000), 200)
	stored := gzipped(plain)
	for name, store := range map[string]s3test.Fault{
		"chunked":           decompressing(plain, nil),
		"sized":             decompressing(plain, http.Header{"Content-Length": {"200000"}}),
		"to the same size":  decompressing(plain[:len(stored)], nil),
		"and denies a list": chain(s3test.When(s3test.IsList, denied), decompressing(plain, http.Header{"Content-Length": {"200000"}})),
	} {
		t.Run(name, func(t *testing.T) {
			server, s := startS3(t, Options{})
			server.PutWithHeaders("f", stored, map[string]string{"Content-Encoding": "gzip"})
			server.SetFault(store)
			r := trial.RangeOf(t, s, "f", 100)
			if r.FileSize != int64(len(stored)) {
				t.Fatalf("the size is %d, want %d", r.FileSize, len(stored))
			}
			for range 3 {
				trial.Must(t, trial.Read(t, s, r, stored[100:]))
			}
			if gets := server.Counts().Gets - s.Health().HedgedRequests; gets > 4 {
				t.Errorf("three reads took %d GETs", gets)
			}
		})
	}
}

func TestAProxyThatCompressesWhenItMay(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	data := trial.Noise(1, 5000)
	server.Put("f", data)
	sized := rewrite(func(r *httptest.ResponseRecorder) { r.Header().Set("Content-Length", strconv.Itoa(r.Body.Len())) })
	for _, proxy := range []s3test.Fault{gzipProxy, chain(sized, gzipProxy)} {
		s.decompresses.Store(true)
		server.SetFault(s3test.When(func(r *http.Request) bool { return r.Header.Get("Accept-Encoding") == "gzip" }, proxy))
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "f", 10), data[10:]))
	}
}

// honourIfMatch adds what the test server lacks.
func honourIfMatch(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
	rewrite(func(reply *httptest.ResponseRecorder) {
		if want := r.Header.Get("If-Match"); len(want) > 1 && want != reply.Header().Get("Etag") {
			reply.Code, reply.Body = http.StatusPreconditionFailed, new(bytes.Buffer)
			reply.Header().Del("Content-Length")
		}
	})(w, r, next)
}

func TestListingWithOtherETags(t *testing.T) {
	t.Parallel()
	for _, store := range []s3test.Fault{chunked, honourIfMatch} {
		server, s := startS3(t, Options{})
		server.Put("f", []byte("one"))
		server.SetFault(chain(store, s3test.When(s3test.IsList, replaceInBody(`<ETag>(&#34;|&quot;|")?`, "<ETag>${1}listed-"))))
		listed := trial.List(t, s, "")["f"]
		r := contract.Range{Path: "f", Version: listed.Version, FileSize: 3}
		trial.Must(t, trial.Read(t, s, r, []byte("one")))
		if got := trial.Stat(t, s, "f"); !reflect.DeepEqual(got, listed) {
			t.Errorf("Stat gave %+v and List %+v", got, listed)
		}
		server.Put("f", []byte("two"))
		trial.WantError(t, trial.Read(t, s, r, []byte("one")), contract.ErrChanged)
		trial.WantError(t, trial.Read(t, open(t, bucketURL, Options{Endpoint: server.URL}), r, []byte("one")), contract.ErrChanged)
	}
}

// The listing still shows the old version, as on a store that is only eventually consistent.
func TestALaggingListingMixesNoVersions(t *testing.T) {
	t.Parallel()
	for name, readBefore := range map[string]bool{"another time": false, "the same time, after a read": true} {
		t.Run(name, func(t *testing.T) {
			server, s := startS3(t, Options{})
			server.Put("f", []byte("one"))
			e, r := trial.Stat(t, s, "f"), trial.RangeOf(t, s, "f", 0)
			modified := e.Mtime.Add(time.Second)
			if readBefore {
				trial.Must(t, trial.Read(t, s, r, []byte("one")))
				modified = e.Mtime
			}
			server.PutWithHeaders("f", []byte("two"), map[string]string{"Last-Modified": modified.UTC().Format(http.TimeFormat)})
			server.SetFault(s3test.When(s3test.IsList, answer(200, fmt.Sprintf(
				"<ListBucketResult><Contents><Key>f</Key><Size>3</Size><ETag>%s</ETag><LastModified>%s</LastModified></Contents></ListBucketResult>",
				e.Version, e.Mtime.Format(time.RFC3339)))))
			trial.WantError(t, trial.Read(t, s, r, []byte("one")), contract.ErrChanged)
		})
	}
}

func TestTemporaryRedirects(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	other := s3test.Start()
	defer other.Close()
	other.Put("a b+c", []byte("x"))
	redirect := func(to string) s3test.Fault {
		return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
			w.Header().Set("Location", to+r.URL.RequestURI())
			s3test.Status(http.StatusTemporaryRedirect, "TemporaryRedirect")(w, r, next)
		}
	}
	server.SetFault(redirect(other.URL))
	trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "a b+c", 0), []byte("x")))
	server.SetFault(nil)
	if entries := trial.List(t, s, ""); len(entries) != 0 {
		t.Error("the redirect has outlived its request")
	}
	server.SetFault(redirect(server.URL))
	trial.WantError(t, trial.ListError(t, s, ""), syscall.EIO)
}

// No request is sent here.
func TestRedirectsStayInTheStoresDomain(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"https://b.s3.store.example/k", "https://b.s3-two.store.example:443/k"}: true,
		{"http://s3.store.example/k", "https://s3.store.example/k"}:              true,
		{"https://s3.store.example/k", "http://s3.store.example/k"}:              false,
		{"https://s3.store.example/k", "https://s3.other.example/k"}:             false,
		{"https://store.co.zz/k", "https://other.co.zz/k"}:                       false,
		{"http://192.0.2.1/k", "http://198.51.2.1/k"}:                            false,
	} {
		from, err := url.Parse(pair[0])
		trial.Must(t, err)
		if to := redirection(&s3Error{status: http.StatusTemporaryRedirect, fromS3: true, location: pair[1]}, from); (to != nil) != want {
			t.Errorf("%v gave %v", pair, to)
		}
	}
}

func TestTheLongestKeys(t *testing.T) {
	t.Parallel()
	for _, code := range []string{"KeyTooLongError", "InvalidArgument"} {
		server, s := startS3(t, Options{})
		name := strings.Repeat("é", 511)
		server.Put("d/"+name, []byte("x"))
		server.SetFault(s3test.When(func(r *http.Request) bool {
			return max(len(s3test.Key(r)), len(r.URL.Query().Get("prefix")), len(r.URL.Query().Get("start-after"))) > maxKeyBytes
		}, s3test.Status(400, code)))
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "d/"+name, 0), []byte("x")))
		trial.WantError(t, trial.StatError(t, s, "e/"+name), syscall.ENOENT)
		trial.WantError(t, trial.StatError(t, s, "d/"+name+"x"), syscall.ENAMETOOLONG)
		if entries, _, err := s.ListAfter(t.Context(), "d", name+"x", 0, nil); len(entries) != 0 || err != nil {
			t.Errorf("after a longer name came %v, %v", entries, err)
		}
	}
}

func TestErrorsCarryTheRequestID(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	inHeader := editHeaders(func(h http.Header) { h.Set("X-Amz-Request-Id", "4442587F") })
	for _, fault := range []s3test.Fault{chain(inHeader, denied), answer(400, "<Error><Code>Odd</Code><RequestId>4442587F</RequestId></Error>")} {
		server.SetFault(fault)
		trial.WantAdvice(t, trial.ListError(t, s, ""), "4442587F")
		trial.WantAdvice(t, trial.Read(t, s, contract.Range{Path: "f", FileSize: 1}, []byte{0}), "4442587F")
	}
}

// No request is sent here.
func TestAddressing(t *testing.T) {
	t.Parallel()
	for addressing, want := range map[string]string{
		"": "http://localhost:9/data/k", "path": "http://localhost:9/data/k", " Virtual": "http://data.localhost:9/k",
	} {
		s := open(t, bucketURL, Options{Endpoint: "localhost:9", Addressing: addressing})
		if got := s.client.route.Load().address(request{key: "k"}).String(); got != want || s.id != "s3://data at http://localhost:9" {
			t.Errorf("%q gave %s, and the ID %s", addressing, got, s.id)
		}
	}
	for addressing, advice := range map[string]string{"virtual": "--addressing path", "dns": "path or virtual"} {
		_, err := Open(t.Context(), "data", Options{Endpoint: "127.0.0.1:9", Addressing: addressing, Timeout: trial.Patient, Clock: clockwork.NewRealClock()})
		trial.WantAdvice(t, err, advice)
	}
}
