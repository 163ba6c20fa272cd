package s3

import (
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

const bucketURL = "s3://" + s3test.Bucket

// TestMain leaves the SDK nothing but dummy keys and loopback.
func TestMain(m *testing.M) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "AWS_") {
			_ = os.Unsetenv(name)
		}
	}
	server := s3test.Start()
	for _, pair := range server.Env() {
		name, value, _ := strings.Cut(pair, "=")
		_ = os.Setenv(name, value)
	}
	// Most tests wait for a timeout, and need no CPU of their own. The command line still wins.
	_ = flag.Set("test.parallel", "6")
	m.Run()
	server.Close()
}

func startS3(t testing.TB, o Options) (*s3test.Server, *Source) {
	t.Helper()
	server := s3test.Start()
	t.Cleanup(server.Close)
	o.Endpoint = server.URL
	return server, open(t, bucketURL, o)
}

// rewrite lets edit change a whole reply, as a proxy may.
func rewrite(edit func(reply *httptest.ResponseRecorder)) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		reply := httptest.NewRecorder()
		next(reply, r)
		edit(reply)
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_ = http.NewResponseController(w).Flush() // so that no Content-Length is added
		_, _ = w.Write(reply.Body.Bytes())
	}
}

func answer(status int, body string) s3test.Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}
}

// chain passes a request through outer, and then through inner.
func chain(outer, inner s3test.Fault) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		outer(w, r, func(w http.ResponseWriter, r *http.Request) { inner(w, r, next) })
	}
}

func editRequest(edit func(*http.Request)) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		edit(r)
		next(w, r)
	}
}

var denied = s3test.Status(http.StatusForbidden, "AccessDenied")

func TestS3KeysAsPaths(t *testing.T) {
	t.Parallel()
	var log trial.LogBook
	server, s := startS3(t, Options{Log: log.Logger()})
	files := []string{"a b", "a+b", "a%20b", "100%", "q?x=1&y#z", "naïve", "tab\tstop", "<&>", `a\b`, " x ", "a-", strings.Repeat("n", 300)}
	for _, key := range append([]string{"both", "both/x", "marker/", "odd//x", "odd/./x", "odd/../x", "/top"}, files...) {
		server.Put(key, []byte(key))
	}
	entries := trial.List(t, s, "")
	if got, want := slices.Sorted(maps.Keys(entries)), slices.Sorted(slices.Values(append(files, "both", "marker", "odd"))); !slices.Equal(got, want) {
		t.Fatalf("listed %q, want %q", got, want)
	}
	for name, listed := range entries {
		if got := trial.Stat(t, s, name); !reflect.DeepEqual(got, listed) || trial.IsFolder(got) == slices.Contains(files, name) {
			t.Errorf("Stat gave %+v and List %+v", got, listed)
		}
	}
	for _, name := range files {
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, name, 0), []byte(name)))
	}
	if n := len(trial.List(t, s, "marker")) + len(trial.List(t, s, "odd")); n != 0 || log.Count("left out") != 1 {
		t.Errorf("%d entries in empty folders, and %d warnings", n, log.Count("left out"))
	}
	trial.WantError(t, trial.StatError(t, s, "a"), syscall.ENOENT)
	trial.WantError(t, trial.StatError(t, s, "odd/../x"), syscall.EINVAL)
}

func TestS3RequestCounts(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	s.guard.Stall = trial.Patient
	server.Put("f", []byte("12345"))
	if !trial.IsFolder(trial.Stat(t, s, "")) || server.Counts().Requests() != 0 {
		t.Fatal("Open or the root's Stat sent a request")
	}
	// Neither request is answered until both are in.
	var arrived atomic.Int32
	both := make(chan struct{})
	server.SetFault(s3test.First(2, editRequest(func(r *http.Request) {
		if arrived.Add(1) == 2 {
			close(both)
		}
		select {
		case <-both:
		case <-r.Context().Done():
		}
	})))
	r := trial.RangeOf(t, s, "f", 1)
	server.SetFault(s3test.When(s3test.IsGet, editRequest(func(q *http.Request) {
		if got := q.Header.Get("If-Match"); got != `"`+r.Version+`"` {
			t.Errorf("If-Match is %q", got)
		}
	})))
	trial.Must(t, trial.Read(t, s, r, []byte("234")))
	trial.WantError(t, trial.StatError(t, s, "g"), syscall.ENOENT)
	got, health := server.Counts(), s.Health()
	if got.Gets != 1 || got.Heads != 2 || got.Bytes != 3 || health.Bytes != 3 || health.Errors != 0 || health.Answers < 5 || health.Silence != 0 {
		t.Errorf("the server counted %+v and the source %+v", got, health)
	}
}

func TestS3WhereListingIsDenied(t *testing.T) {
	t.Parallel()
	var log trial.LogBook
	server, s := startS3(t, Options{Log: log.Logger()})
	server.Put("a/b/f", []byte("x"))
	server.SetFault(s3test.When(func(r *http.Request) bool { return s3test.Key(r) != "a/b/f" }, denied))
	trial.Check(t, s, "")
	if !trial.IsFolder(trial.Stat(t, s, "a")) || !trial.IsFolder(trial.Stat(t, s, "a/b")) || log.Count("listing is denied") != 1 {
		t.Error("the way to a deep key is closed, or there was no warning")
	}
	trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "a/b/f", 0), []byte("x")))
	trial.WantError(t, trial.ListError(t, s, "a"), syscall.EACCES)
}

// The policy is the usual one, with a condition on s3:prefix.
func TestS3WhereOnlySomePrefixesMayBeListed(t *testing.T) {
	t.Parallel()
	for _, sorts := range []bool{true, false} {
		server, s := startS3(t, Options{})
		s.ordered.Store(sorts)
		putNumbered(server, "a%04d", 1500)
		for _, key := range []string{"drop", "drop-1", "drop/sub/known", "secret"} {
			server.Put(key, []byte("x"))
		}
		server.SetFault(s3test.When(func(r *http.Request) bool {
			return r.URL.Query().Get("prefix") != "" || !s3test.IsList(r) && s3test.Key(r) != "drop/sub/known"
		}, denied))
		trial.Check(t, s, "")
		trial.WantError(t, trial.StatError(t, s, "_SUCCESS"), syscall.ENOENT)
		trial.WantError(t, trial.StatError(t, s, "dro"), syscall.ENOENT)
		if !trial.IsFolder(trial.Stat(t, s, "drop")) || !trial.IsFolder(trial.Stat(t, s, "drop/sub")) || trial.Stat(t, s, "secret").Size != 1 {
			t.Error("a name that the top's listing has is described wrongly")
		}
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "drop/sub/known", 0), []byte("x")))
		server.SetFault(denied)
		trial.WantError(t, trial.StatError(t, s, "drop/sub"), syscall.EACCES)
	}
}

func TestS3WhereReadingIsDenied(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	server.Put("f", []byte("x"))
	trial.Check(t, s, "")
	server.SetFault(s3test.When(func(r *http.Request) bool { return !s3test.IsList(r) }, denied))
	if got, want := trial.Stat(t, s, "f"), trial.List(t, s, "")["f"]; !reflect.DeepEqual(got, want) {
		t.Errorf("Stat gave %+v and List %+v", got, want)
	}
	trial.WantError(t, trial.Read(t, s, trial.RangeOf(t, s, "f", 0), []byte("x")), syscall.EACCES)
	trial.WantError(t, trial.StatError(t, s, "g"), syscall.ENOENT)
	server.SetFault(denied)
	trial.WantError(t, trial.StatError(t, s, "f"), syscall.EACCES)
}

func TestS3Check(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		source, earlier string
		fault           s3test.Fault
		want            error
		advice          string
	}{
		"bucket":         {source: bucketURL},
		"prefix":         {source: "S3://data//dir/ "},
		"emptied prefix": {source: bucketURL + "/none", earlier: s3Anchor},
		"empty prefix":   {source: bucketURL + "/di", want: syscall.ENOENT, advice: "check the prefix"},
		"file":           {source: bucketURL + "/dir/f", want: syscall.ENOTDIR, advice: "is a file"},
		"no bucket":      {source: "s3://other", want: syscall.ENOENT, advice: `no bucket "other"`},
		"bad key":        {source: bucketURL, fault: s3test.Status(403, "InvalidAccessKeyId"), want: syscall.EACCES, advice: "AWS_ACCESS_KEY_ID"},
		"bad secret":     {source: bucketURL, fault: s3test.Status(403, "SignatureDoesNotMatch"), want: syscall.EACCES, advice: "AWS_SECRET_ACCESS_KEY"},
		"expired":        {source: bucketURL, fault: s3test.Status(400, "ExpiredToken"), want: syscall.EACCES, advice: "renew"},
		"proxy's 403":    {source: bucketURL, fault: answer(403, "<html>no</html>"), want: syscall.EACCES, advice: "proxy"},
		"web server":     {source: bucketURL, fault: answer(404, "<html>no</html>"), want: contract.ErrUnavailable, advice: "S3 API"},
		"outage":         {source: bucketURL, fault: s3test.Status(503, "SlowDown"), want: contract.ErrUnavailable, advice: "SlowDown"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := s3test.Start()
			defer server.Close()
			server.Put("dir/f", nil)
			server.SetFault(c.fault)
			s := open(t, c.source, Options{Endpoint: server.URL})
			_, err := s.Check(t.Context(), c.earlier)
			if trial.WantError(t, err, c.want); c.want != nil {
				trial.WantAdvice(t, err, c.advice)
			}
			if down := s.Health().Down; down != (c.want == contract.ErrUnavailable) { //nolint:errorlint // the table's own value
				t.Errorf("Down is %v", down)
			}
		})
	}
}

// A Check that sat out this timeout would hang the test.
func TestS3CheckOfAClosedPort(t *testing.T) {
	t.Parallel()
	// A port that is bound and does not listen refuses connections, and no other test can take it.
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	trial.Must(t, err)
	defer func() { _ = syscall.Close(fd) }()
	trial.Must(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(fd)
	trial.Must(t, err)
	address := fmt.Sprint("127.0.0.1:", bound.(*syscall.SockaddrInet4).Port)

	_, err = open(t, bucketURL, Options{Endpoint: address, Timeout: time.Hour}).Check(t.Context(), "")
	trial.WantError(t, err, contract.ErrUnavailable)
	if trial.WantAdvice(t, err, "connection refused"); strings.Count(err.Error(), address) != 1 {
		t.Errorf("%q does not name %s once", err, address)
	}
}

func TestS3Prefix(t *testing.T) {
	t.Parallel()
	server, whole := startS3(t, Options{})
	server.Put("in/side/f", []byte("x"))
	server.Put("inner", nil)
	s := open(t, bucketURL+"/in", Options{Endpoint: strings.TrimPrefix(server.URL, "http://") + "/"})
	if entries := trial.List(t, s, ""); len(entries) != 1 || !trial.IsFolder(entries["side"]) {
		t.Errorf("listed %v", entries)
	}
	trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "side/f", 0), []byte("x")))
	if id := s.Traits().ID; id == whole.Traits().ID || id != open(t, bucketURL+"/in/", Options{Endpoint: server.URL}).Traits().ID {
		t.Errorf("the ID %q does not follow the source", id)
	}
}

func TestParseEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		" Store.Example/ ":           "https://store.example",
		"HTTPS://store.example:443/": "https://store.example",
		"store.example:9000/s3/":     "https://store.example:9000/s3",
		"localhost:9000":             "http://localhost:9000",
		"[::1]:9000":                 "http://[::1]:9000",
	} {
		if got, err := parseEndpoint(text); got != want || err != nil {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
}

// Requests are only built here, and never sent.
func TestAWSAddresses(t *testing.T) {
	withoutRegion(t)
	for bucket, want := range map[string]string{
		"plain":     "https://plain.s3.us-east-1.amazonaws.com/a%2Bb/c%20d",
		"with.dots": "https://s3.us-east-1.amazonaws.com/with.dots/a%2Bb/c%20d",
	} {
		client, err := newClient(t.Context(), bucket, Options{Timeout: trial.Patient, Clock: clockwork.NewRealClock()})
		trial.Must(t, err)
		request := client.build(t.Context(), request{method: http.MethodGet, key: "a+b/c d"}, signing{via: client.route.Load()})
		if got := request.URL.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestS3RequestHeaders(t *testing.T) {
	t.Parallel()
	for _, o := range []Options{{Anonymous: true}, {RequesterPays: true}} {
		server, s := startS3(t, o)
		server.SetFault(s3test.When(func(r *http.Request) bool {
			return (r.Header.Get("Authorization") == "") != o.Anonymous || (r.Header.Get("X-Amz-Request-Payer") == "requester") != o.RequesterPays
		}, denied))
		trial.List(t, s, "")
	}
}

func TestS3FollowsTheRegion(t *testing.T) {
	t.Parallel()
	for _, refusal := range []s3test.Fault{
		chain(rewrite(func(r *httptest.ResponseRecorder) { r.Header().Set("X-Amz-Bucket-Region", "eu-west-3") }), s3test.Status(301, "PermanentRedirect")),
		answer(400, "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-3</Region></Error>"),
	} {
		server, s := startS3(t, Options{})
		server.Put("f", nil)
		server.SetFault(s3test.When(func(r *http.Request) bool { return !strings.Contains(r.Header.Get("Authorization"), "/eu-west-3/s3/") }, refusal))
		trial.Stat(t, s, "f")
	}
}

func TestS3FollowsTheServersClock(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	server.SetFault(func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		now := time.Now().Add(10 * time.Minute).UTC()
		w.Header().Set("Date", now.Format(http.TimeFormat))
		if signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")); now.Sub(signed).Abs() > time.Minute {
			s3test.Status(403, "RequestTimeTooSkewed")(w, r, next)
			return
		}
		next(w, r)
	})
	trial.List(t, s, "")
}

func TestS3ProfileAndRenewedCredentials(t *testing.T) {
	server := s3test.Start()
	defer server.Close()
	server.Put("f", nil)
	file := filepath.Join(t.TempDir(), "config")
	write := func(key string) {
		trial.Must(t, os.WriteFile(file, fmt.Appendf(nil, "[profile p]\nendpoint_url = %s/\naws_access_key_id = %s\naws_secret_access_key = s\n", server.URL, key), 0o600))
	}
	t.Setenv("AWS_CONFIG_FILE", file)
	trial.Must(t, os.Unsetenv("AWS_ENDPOINT_URL_S3"), os.Unsetenv("AWS_ENDPOINT_URL"))
	t.Cleanup(func() {
		trial.Must(t, os.Setenv("AWS_ENDPOINT_URL_S3", server.URL), os.Setenv("AWS_ENDPOINT_URL", server.URL))
	})
	write("old")
	s := open(t, bucketURL, Options{Profile: "p"})
	if !strings.HasSuffix(s.Traits().ID, server.URL) {
		t.Fatalf("the profile's endpoint is not in %q", s.Traits().ID)
	}
	trial.Stat(t, s, "f")
	for _, renewal := range []struct {
		key     string
		refusal s3test.Fault
	}{{"rotated", s3test.Status(403, "InvalidAccessKeyId")}, {"renewed", s3test.Status(400, "ExpiredToken")}} {
		write(renewal.key)
		server.SetFault(s3test.When(func(r *http.Request) bool { return !strings.Contains(r.Header.Get("Authorization"), renewal.key) }, renewal.refusal))
		trial.Stat(t, s, "f")
	}
}

func TestS3WithoutCredentials(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	_, s := startS3(t, Options{})
	_, err := s.Check(t.Context(), s3Anchor)
	trial.WantError(t, err, syscall.EACCES)
	trial.WantAdvice(t, err, "none in the environment")

	file := filepath.Join(t.TempDir(), "config")
	trial.Must(t, os.WriteFile(file, []byte("[default]\ncredential_process = echo hunter2\n"), 0o600))
	t.Setenv("AWS_CONFIG_FILE", file)
	_, s = startS3(t, Options{})
	_, err = s.Check(t.Context(), "")
	if trial.WantAdvice(t, err, "credential_process"); strings.Contains(err.Error(), "hunter2") {
		t.Errorf("%v shows a secret", err)
	}
}

func open(t testing.TB, source string, o Options) *Source {
	t.Helper()
	if o.Timeout == 0 {
		o.Timeout = trial.Patient
	}
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	o.Budget = o.Budget.OrDefault(0, 0)
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	s, err := Open(t.Context(), source[len("s3://"):], o)
	trial.Must(t, err)
	t.Cleanup(func() { trial.Must(t, s.Close()) })
	return s
}

// hurry shortens the wait for a stalled request, and leaves the timeout long. Call it before any I/O.
func hurry(s *Source) *Source {
	s.guard.Stall = 100 * time.Millisecond
	return s
}
