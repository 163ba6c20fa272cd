package congestion

import (
	"fmt"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"
)

const (
	kib, mib = 1 << 10, 1 << 20
	megabit  = 1e6 / 8
)

// eachLink runs a test on links from 1 Mbit/s to 100 Gbit/s and from 1 to 300 ms,
// alone and with other traffic. It gives it a background stream that could fill
// the link twice over, and a time in which the link shows its ways.
func eachLink(t *testing.T, test func(t *testing.T, s *simulation, stream *job, period time.Duration)) {
	for _, megabits := range []float64{1, 16, 100, 1e3, 1e4, 1e5} {
		for _, latency := range []time.Duration{time.Millisecond, 30 * time.Millisecond, 300 * time.Millisecond} {
			for _, cross := range []float64{0, 0.5} {
				t.Run(fmt.Sprintf("%gMbit/%v/cross=%g", megabits, latency, cross), func(t *testing.T) {
					p := path{speed: megabits * megabit, latency: latency, cross: cross}
					size := min(max(int64(p.speed/64), 64*kib), 64*mib)
					stream := &job{class: background, size: size, workers: 256}
					test(t, newSimulation(p, 256), stream, 30*time.Second)
				})
			}
		}
	}
}

// spare is the bytes that other traffic leaves in a time.
func (p path) spare(d time.Duration) float64 { return p.speed * (1 - p.cross) * d.Seconds() }

func TestBackgroundWorkFillsTheLinkAndDelaysReadersLittle(t *testing.T) {
	eachLink(t, func(t *testing.T, s *simulation, stream *job, period time.Duration) {
		glance := &job{class: reader, size: 4 * kib, workers: 1, pause: time.Second}
		s.start(stream, glance)
		s.run(period)
		s.run(period, stream, glance)
		if share := float64(stream.bytes+glance.bytes) / s.spare(period); share < 0.75 {
			t.Errorf("%.0f%% of the spare speed is used", 100*share)
		}
		// A request cannot be called back, so a reader may find two ahead of it beyond the target.
		ahead := time.Duration(float64(2*stream.size+glance.size) / s.spare(time.Second) * float64(time.Second))
		if wait, want := glance.medianWait(), s.latency+3*targetFor(s.latency)+ahead; wait > want {
			t.Errorf("a reader waits %v, want at most %v", wait, want)
		}
	})
}

func TestTheLinkIsMeasured(t *testing.T) {
	eachLink(t, func(t *testing.T, s *simulation, stream *job, period time.Duration) {
		s.start(stream)
		s.run(period)
		l := s.scheduler.link(s.now)
		// Other traffic queues up behind each request, and the next one meets that.
		queued := time.Duration((4*overhead + 4*s.cross*float64(stream.size)) / s.speed * float64(time.Second))
		if l.IdleLatency < s.latency || l.IdleLatency > s.latency+queued+targetFor(s.latency)/2 {
			t.Errorf("the idle latency is %v", l.IdleLatency)
		}
		if l.Speed < s.spare(time.Second)/2 || l.Speed > 2*s.speed {
			t.Errorf("the speed is %.0f of %.0f bytes a second", l.Speed, s.speed)
		}
		if l.Queued > 0 == (l.HeldBy == Nothing) || l.Queued+l.InFlightRequests != stream.workers {
			t.Errorf("%d requests in flight, and %d held by %s", l.InFlightRequests, l.Queued, l.HeldBy)
		}
	})
}

func TestBesideBusyReadersPrefetchesStopAndWarmGoesOn(t *testing.T) {
	eachLink(t, func(t *testing.T, s *simulation, stream *job, period time.Duration) {
		workers := 4 + int(3*s.spare(s.latency+targetFor(s.latency)))/int(stream.size)
		readers := &job{class: reader, size: stream.size, workers: workers}
		warm := &job{class: requested, size: stream.size, workers: 64}
		s.start(stream, readers, warm)
		s.run(period)
		s.run(period, stream, readers, warm)
		all := float64(stream.bytes + readers.bytes + warm.bytes)
		if float64(stream.bytes) > 0.05*all || warm.bytes == 0 || float64(readers.bytes) < 0.6*all {
			t.Errorf("readers get %.1f%%, warm %.1f%% and prefetches %.1f%%", 100*float64(readers.bytes)/all, 100*float64(warm.bytes)/all, 100*float64(stream.bytes)/all)
		}
		if float64(warm.bytes) < 0.1*all {
			t.Errorf("warm gets %.1f%%", 100*float64(warm.bytes)/all)
		}
	})
}

func TestAFastLinkIsFullWithinAFewRoundTrips(t *testing.T) {
	s := newSimulation(path{speed: 1e4 * megabit, latency: 30 * time.Millisecond}, 256)
	stream := &job{class: background, size: mib, workers: 64}
	s.start(stream)
	s.run(3 * s.latency)
	s.run(5*s.latency, stream)
	if share := float64(stream.bytes) / s.spare(5*s.latency); share < 0.85 {
		t.Errorf("%.0f%% of the speed is used", 100*share)
	}
}

// eachThrottle runs a test on stores that allow few and many requests, near and far.
func eachThrottle(t *testing.T, test func(*testing.T, *simulation)) {
	for _, rate := range []float64{5, 20, 500} {
		for _, latency := range []time.Duration{time.Millisecond, 30 * time.Millisecond, 300 * time.Millisecond} {
			t.Run(fmt.Sprintf("%g a second/%v", rate, latency), func(t *testing.T) {
				test(t, newSimulation(path{speed: 1e3 * megabit, latency: latency, rate: rate}, 256))
			})
		}
	}
}

func TestWarmKeepsToTheRateOfAThrottlingStore(t *testing.T) {
	eachThrottle(t, func(t *testing.T, s *simulation) {
		s.start(&job{class: requested, size: 4 * kib, workers: 256})
		s.run(10 * time.Second)
		s.run(time.Minute)
		if allowed := s.rate * 60; float64(s.served) < 0.7*allowed || s.refused > s.served/3 {
			t.Errorf("%d requests served and %d refused, where %.0f are allowed", s.served, s.refused, allowed)
		}
	})
}

func TestPrefetchesLeaveReadersTheRequestsOfAThrottlingStore(t *testing.T) {
	eachThrottle(t, func(t *testing.T, s *simulation) {
		read := func(s *simulation, others ...*job) int {
			readers := &job{class: reader, size: 4 * kib, workers: 1 + int(2*s.rate*s.latency.Seconds())}
			s.start(append(others, readers)...)
			s.run(time.Minute)
			return len(readers.waits)
		}
		alone := read(newSimulation(s.path, 256))
		if beside := read(s, &job{class: background, size: 4 * kib, workers: 256}); beside < alone*3/4 {
			t.Errorf("%d reads beside prefetches, and %d alone", beside, alone)
		}
	})
}

func TestStrayThrottlesCostLittleAndPacingEnds(t *testing.T) {
	served := func(p path) int {
		s := newSimulation(p, 256)
		s.start(&job{class: background, size: 4 * kib, workers: 64})
		s.run(10 * time.Second)
		s.rate = 0
		s.run(liftAfter)
		s.run(10 * time.Second)
		return s.served
	}
	p := path{speed: 1e3 * megabit, latency: 30 * time.Millisecond}
	usual := served(p)
	p.rate = 20
	if after := served(p); after < usual*9/10 {
		t.Errorf("%d requests once throttling has ended, against %d", after, usual)
	}
	p.rate, p.stray = 0, 0.01
	if with := served(p); with < usual*3/4 {
		t.Errorf("%d requests with 1%% throttled, against %d", with, usual)
	}
}

func TestBackgroundWorkFollowsAChangingLink(t *testing.T) {
	s := newSimulation(path{speed: 100 * megabit, latency: 20 * time.Millisecond}, 256)
	stream := &job{class: background, size: 256 * kib, workers: 256}
	glance := &job{class: reader, size: 4 * kib, workers: 1, pause: 200 * time.Millisecond}
	s.start(stream, glance)
	for _, p := range []path{s.path, {speed: 10 * megabit, latency: s.latency}, {speed: 1e3 * megabit, latency: s.latency}, {speed: 100 * megabit, latency: 250 * time.Millisecond}} {
		s.path = p
		s.run(30 * time.Second)
		s.run(10*time.Second, stream, glance)
		if share, wait := float64(stream.bytes)/s.spare(10*time.Second), glance.medianWait(); share < 0.75 || wait > p.latency+500*time.Millisecond {
			t.Errorf("on %+v, %.0f%% of the speed is used and a reader waits %v", p, 100*share, wait)
		}
	}
}

func TestReadersThrottledTogetherAllGetATurnSoon(t *testing.T) {
	c := New(64, clockwork.NewFakeClock())
	var last time.Duration
	for range 200 {
		ticket, err := c.Admit(t.Context(), 0, false)
		if err != nil {
			t.Fatal(err)
		}
		ticket.Done(Throttled)
		last = c.Reserve()
	}
	if last < time.Second || last > 15*time.Second {
		t.Errorf("the last turn comes after %v", last)
	}
}
