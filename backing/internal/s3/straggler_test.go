package s3

import (
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// startUneven returns a source that has learnt its store's latency, on a clock that only hurryAlong moves.
func startUneven(t *testing.T, data []byte) (*s3test.Server, *Source, contract.Range) {
	server, s := startS3(t, Options{Clock: clockwork.NewFakeClock(), Timeout: 1000 * time.Hour})
	s.guard.Stall = 100 * time.Hour
	server.Put("f", data)
	r := trial.RangeOf(t, s, "f", 0)
	for range 10 {
		trial.Must(t, trial.Read(t, s, r, data))
	}
	return server, s, r
}

// hurryAlong moves the clock once the condition holds, until one more hedged request is out.
func hurryAlong(t *testing.T, s *Source, stuck func() bool) {
	before := s.Health().HedgedRequests
	go func() {
		for ; t.Context().Err() == nil && s.Health().HedgedRequests == before; time.Sleep(time.Millisecond) {
			if stuck() {
				s.guard.Clock.(*clockwork.FakeClock).Advance(5 * time.Millisecond)
			}
		}
	}()
}

func TestStragglersAreOvertaken(t *testing.T) {
	t.Parallel()
	data := trial.Noise(1, 600_000)
	read := func(t *testing.T, s *Source, r contract.Range) { trial.Must(t, trial.Read(t, s, r, data)) }
	for name, c := range map[string]struct {
		match func(*http.Request) bool
		fault s3test.Fault
		sent  int64
		call  func(*testing.T, *Source, contract.Range)
	}{
		"a first byte": {s3test.IsGet, s3test.Hang(), 0, read},
		"a body":       {s3test.IsGet, s3test.StallBody(250_000), 250_000, read},
		"a listing":    {s3test.IsList, s3test.StallBody(100), 0, func(t *testing.T, s *Source, _ contract.Range) { trial.List(t, s, "") }},
		"a HEAD": {s3test.IsHead, s3test.Hang(), 0, func(t *testing.T, s *Source, _ contract.Range) {
			_, err := guard.Retry(t.Context(), s.guard, 0, func(c *guard.Call) (object, error) { return s.describe(c, "f") })
			trial.Must(t, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s, r := startUneven(t, data)
			var arrived atomic.Bool
			server.SetFault(s3test.When(c.match, s3test.First(1, chain(editRequest(func(*http.Request) { arrived.Store(true) }), c.fault))))
			before := s.Health().Bytes
			hurryAlong(t, s, func() bool { return arrived.Load() && s.Health().Bytes-before >= c.sent })
			c.call(t, s, r)
			if h := s.Health(); h.HedgedRequests != 1 || h.Errors != 0 || h.Bytes-before > int64(len(data))+1 {
				t.Errorf("health is %+v, with %d bytes before", h, before)
			}
		})
	}
}

// A NAT forgets all idle connections at once, and then swallows what is sent on them.
func TestOneStallReplacesAllDeadConnections(t *testing.T) {
	t.Parallel()
	const pooled = 20
	data := trial.Noise(1, 1000)
	server, s := startS3(t, Options{NoHedging: true, Timeout: 30 * time.Second}) // unhurried, or filling the pool might count as a stall
	server.Put("f", data)
	r := trial.RangeOf(t, s, "f", 0)

	var forgotten sync.Map
	var arrived, readers sync.WaitGroup
	var count, swallowed atomic.Int64
	arrived.Add(pooled)
	server.SetFault(editRequest(func(r *http.Request) {
		forgotten.Store(r.RemoteAddr, true)
		if count.Add(1) <= pooled {
			arrived.Done()
		}
		arrived.Wait()
	}))
	for range pooled {
		readers.Go(func() { _ = trial.Read(t, s, r, data) }) // only their connections matter
	}
	readers.Wait()

	server.SetFault(s3test.When(func(r *http.Request) bool {
		_, dead := forgotten.Load(r.RemoteAddr)
		return dead
	}, chain(editRequest(func(r *http.Request) {
		if s3test.IsGet(r) { // the probes meanwhile go by the clock, so their number varies
			swallowed.Add(1)
		}
	}), s3test.Hang())))
	for range pooled {
		trial.Must(t, trial.Read(t, s, r, data))
	}
	if n := swallowed.Load(); n != 1 {
		t.Errorf("%d reads were sent on dead connections, want 1", n)
	}
}

// A gate holds a body after its first half, until it is opened.
type gate struct {
	http.ResponseWriter
	open <-chan struct{}
}

func (g gate) Write(p []byte) (int, error) {
	n, _ := g.ResponseWriter.Write(p[:len(p)/2])
	_ = http.NewResponseController(g.ResponseWriter).Flush()
	<-g.open
	m, err := g.ResponseWriter.Write(p[n:])
	return n + m, err
}

func TestAFailingHedgeSparesTheOriginal(t *testing.T) {
	t.Parallel()
	data := trial.Noise(1, 600_000)
	for _, hedge := range []s3test.Fault{s3test.Hang(), s3test.Status(500, "InternalError")} {
		server, s, r := startUneven(t, data)
		hedgeIn, before := make(chan struct{}), s.Health().Bytes
		var gets atomic.Int32
		server.SetFault(func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
			if gets.Add(1) == 1 {
				next(gate{w, hedgeIn}, r)
				return
			}
			time.AfterFunc(50*time.Millisecond, func() { close(hedgeIn) })
			hedge(w, r, next)
		})
		hurryAlong(t, s, func() bool { return s.Health().Bytes > before })
		trial.Must(t, trial.Read(t, s, r, data))
	}
}

// Whoever overtakes whom, and wherever, the buffers get the right bytes once.
func TestRacesKeepTheBytesRight(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	s.guard.Stall = time.Millisecond
	data := trial.Noise(1, 400_000)
	server.Put("f", data)
	r := trial.RangeOf(t, s, "f", 1000)
	var gets atomic.Int64
	faults := []s3test.Fault{
		trickle(5, 12*time.Millisecond), s3test.StallBody(90_000), trickle(9, time.Millisecond), s3test.Hang(),
		chain(trickle(3, 8*time.Millisecond), setRange("")), s3test.CutBody(50_000), chain(trickle(2, time.Millisecond), chunked),
	}
	server.SetFault(s3test.When(s3test.IsGet, func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		faults[gets.Add(1)%int64(len(faults))](w, r, next)
	}))
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for range 5 {
				if err := trial.Read(t, s, r, data[1000:390_000]); err != nil {
					t.Error(err)
				}
			}
		})
	}
	if group.Wait(); s.Health().HedgedRequests == 0 {
		t.Error("no request was hedged")
	}
}

// BenchmarkS3SmallRead shows the processor time of a GET, the server's included.
func BenchmarkS3SmallRead(b *testing.B) {
	data := trial.Noise(1, 48<<10)
	server, s := startS3(b, Options{})
	server.SetFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		maps.Copy(w.Header(), http.Header{"Etag": {`"v"`}, "Content-Length": {"49152"}, "Content-Range": {"bytes 0-49151/49152"}, "Last-Modified": {"Sun, 09 Sep 2001 01:46:40 GMT"}})
		w.WriteHeader(http.StatusPartialContent)
		_, _ = w.Write(data)
	})
	trial.ReadInParallel(b, s, contract.Range{Path: "f", Version: "v", FileSize: int64(len(data))}, 32)
}
