// Package s3test is a loopback S3 server for tests and benchmarks: gofakes3 in
// memory, behind counters, a remote store's latency and speed, and faults.
//
// It serves one bucket, path-style. It checks no signatures and, like
// gofakes3, ignores If-Match on a GET, so a client has to compare ETags itself.
package s3test

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"

	"github.com/johannesboyne/gofakes3"
)

// Bucket is the name of the server's only bucket.
const Bucket = "data"

// A Server is safe for concurrent use.
type Server struct {
	// URL is the endpoint, such as http://127.0.0.1:40000.
	URL string

	http  *httptest.Server
	s3    http.Handler
	store *store

	latency, rate atomic.Int64
	fault         atomic.Pointer[Fault]

	gets, heads, lists, bytes atomic.Int64
}

// Counts is the traffic since Start. Requests count on arrival, faulty or not.
type Counts struct {
	Gets  int64 // GETs of an object
	Heads int64 // HEADs of an object or the bucket
	Lists int64 // all other requests
	Bytes int64 // object bytes sent
}

// Requests is the number of requests of all kinds.
func (c Counts) Requests() int64 { return c.Gets + c.Heads + c.Lists }

// Sub returns the traffic since an earlier reading.
func (c Counts) Sub(earlier Counts) Counts {
	return Counts{c.Gets - earlier.Gets, c.Heads - earlier.Heads, c.Lists - earlier.Lists, c.Bytes - earlier.Bytes}
}

// Start serves an empty bucket on a free loopback port.
func Start() *Server {
	s := &Server{store: newStore()}
	s.s3 = gofakes3.New(s.store, gofakes3.WithoutVersioning()).Server()
	s.http = httptest.NewServer(s.Handler())
	s.URL = s.http.URL
	return s
}

// Handler is for serving the same bucket at another address too.
func (s *Server) Handler() http.Handler { return http.HandlerFunc(s.serve) }

// Close breaks every connection, stalled ones too, and stops the server.
func (s *Server) Close() {
	_ = s.http.Listener.Close() // first, or a client that retries gets back in
	s.http.CloseClientConnections()
	s.http.Close()
}

// Env returns NAME=value pairs that point an AWS client at the server, with
// dummy keys and no way to look for others.
func (s *Server) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.URL,
		"AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=test",
		"AWS_SECRET_ACCESS_KEY=testsecret",
		"AWS_SESSION_TOKEN=",
		"AWS_PROFILE=",
		"AWS_ENDPOINT_URL_S3=" + s.URL,
		"AWS_CONFIG_FILE=/dev/null",
		"AWS_SHARED_CREDENTIALS_FILE=/dev/null",
		"AWS_EC2_METADATA_DISABLED=true",
	}
}

// Put stores a copy of data under key, which may be any string.
func (s *Server) Put(key string, data []byte) { s.store.put(key, data, nil) }

// PutWithHeaders is Put for an object that is served with extra headers, such as Content-Encoding.
func (s *Server) PutWithHeaders(key string, data []byte, headers map[string]string) {
	s.store.put(key, data, headers)
}

// Delete removes an object, if it exists.
func (s *Server) Delete(key string) { s.store.delete(key) }

// Counts returns the traffic so far.
func (s *Server) Counts() Counts {
	return Counts{s.gets.Load(), s.heads.Load(), s.lists.Load(), s.bytes.Load()}
}

// SetLatency delays the start of every later reply.
func (s *Server) SetLatency(d time.Duration) { s.latency.Store(int64(d)) }

// SetRate limits each later object body to so many bytes a second. 0 lifts the limit.
func (s *Server) SetRate(bytesPerSecond int64) { s.rate.Store(bytesPerSecond) }

// SetFault passes every later request through f. Nil ends the fault.
func (s *Server) SetFault(f Fault) { s.fault.Store(&f) }

// Key returns the object that a request names, or "" if it is for the bucket.
func Key(r *http.Request) string {
	_, key, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	return key
}

// IsGet reports whether r asks for an object's bytes.
func IsGet(r *http.Request) bool { return r.Method == http.MethodGet && Key(r) != "" }

// IsHead reports whether r is a HEAD.
func IsHead(r *http.Request) bool { return r.Method == http.MethodHead }

// IsList reports whether r asks for a listing.
func IsList(r *http.Request) bool { return r.Method == http.MethodGet && Key(r) == "" }

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	switch {
	case IsGet(r):
		s.gets.Add(1)
		w = &body{ResponseWriter: w, server: s, request: r, rate: s.rate.Load()}
	case IsHead(r):
		s.heads.Add(1)
	default:
		s.lists.Add(1)
	}
	pause(r, time.Duration(s.latency.Load()))
	if f := s.fault.Load(); f != nil && *f != nil {
		(*f)(w, r, s.serveS3)
		return
	}
	s.serveS3(w, r)
}

func (s *Server) serveS3(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		Status(http.StatusForbidden, "AccessDenied")(w, r, nil)
		return
	}
	if !s.store.serveVersions(w, r) {
		s.s3.ServeHTTP(w, r)
	}
}

// pause sleeps, and abandons the request if the client leaves meanwhile.
func pause(r *http.Request, d time.Duration) {
	if d <= 0 {
		return
	}
	select {
	case <-time.After(d):
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

// body counts and paces the bytes of an object.
type body struct {
	http.ResponseWriter
	server  *Server
	request *http.Request
	rate    int64
	status  int       // 0 until the reply has begun
	due     time.Time // when the bytes so far may have been sent
}

func (b *body) Unwrap() http.ResponseWriter { return b.ResponseWriter }

func (b *body) WriteHeader(status int) {
	if b.status == 0 { // gofakes3 tries to send an error to a client that left in mid-body
		b.status = status
		b.ResponseWriter.WriteHeader(status)
	}
}

func (b *body) Write(p []byte) (sent int, err error) {
	if b.status = cmp.Or(b.status, http.StatusOK); b.status >= http.StatusMultipleChoices {
		return b.ResponseWriter.Write(p)
	}
	step := 256 << 10
	if b.rate > 0 {
		step = int(min(int64(step), b.rate/20+1))
	}
	for sent < len(p) && err == nil {
		part := p[sent:min(len(p), sent+step)]
		b.pace(len(part))
		// Counted first, so that a client never holds bytes that Counts lacks.
		b.server.bytes.Add(int64(len(part)))
		var n int
		n, err = b.ResponseWriter.Write(part)
		b.server.bytes.Add(int64(n - len(part)))
		sent += n
	}
	return sent, err
}

// pace waits until n more bytes fit the rate.
func (b *body) pace(n int) {
	if b.rate == 0 {
		return
	}
	// Oversleeping is made up for, but a client that stops reading earns no burst.
	const slack = 20 * time.Millisecond
	if now := time.Now(); b.due.IsZero() {
		b.due = now
	} else {
		_ = http.NewResponseController(b.ResponseWriter).Flush() // the next write reports a broken connection
		if now.Sub(b.due) > slack {
			b.due = now.Add(-slack)
		}
	}
	b.due = b.due.Add(time.Duration(n) * time.Second / time.Duration(b.rate))
	pause(b.request, time.Until(b.due))
}
