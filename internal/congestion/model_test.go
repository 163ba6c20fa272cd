package congestion

// This file runs the scheduler against a simulated link and store, in simulated time.

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// A path is a link with one first-in, first-out queue, and a store behind it.
type path struct {
	speed   float64 // bytes a second
	latency time.Duration
	cross   float64 // the share of the speed that other traffic sends, whatever the delay
	rate    float64 // requests a second above which the store throttles; 0 for any number
	stray   float64 // the share of requests that it throttles at any rate
}

// A job keeps some requests of one class and size going.
type job struct {
	class   class
	size    int64
	workers int
	pause   time.Duration // of a worker, between two requests

	bytes int64           // received
	waits []time.Duration // of each call, with its retries
}

func (j *job) medianWait() time.Duration {
	if len(j.waits) == 0 {
		return time.Hour
	}
	slices.Sort(j.waits)
	return j.waits[len(j.waits)/2]
}

type event struct {
	at time.Time
	do func()
}

// A simulation plays the Controller's part, and the retry loop's.
type simulation struct {
	path
	scheduler scheduler
	random    *rand.Rand
	now       time.Time
	events    []event // in the order of time
	wakeAt    time.Time
	onStart   map[*request]func()

	linkFree, crossedAt time.Time
	tokens              float64
	filledAt            time.Time
	served, refused     int
}

func newSimulation(p path, maxRequests int) *simulation {
	start := time.Unix(1e9, 0)
	return &simulation{
		path: p, scheduler: newScheduler(maxRequests), random: rand.New(rand.NewPCG(1, 2)),
		now: start, linkFree: start, crossedAt: start, onStart: map[*request]func(){},
	}
}

func (s *simulation) at(t time.Time, do func()) {
	i, _ := slices.BinarySearchFunc(s.events, t, func(e event, t time.Time) int { return cmp.Or(e.at.Compare(t), -1) })
	s.events = slices.Insert(s.events, i, event{t, do})
}

func (s *simulation) start(jobs ...*job) {
	for _, j := range jobs {
		for range j.workers {
			s.at(s.now, func() { s.attempt(j, s.now, false) })
		}
	}
}

// run lets some time pass. Before that it clears the counts, of some jobs too.
func (s *simulation) run(d time.Duration, jobs ...*job) {
	s.served, s.refused = 0, 0
	for _, j := range jobs {
		j.bytes, j.waits = 0, nil
	}
	end := s.now.Add(d)
	for len(s.events) > 0 && s.events[0].at.Before(end) {
		e := s.events[0]
		s.now, s.events = e.at, s.events[1:]
		e.do()
		s.dispatch()
	}
	s.now = end
}

func (s *simulation) dispatch() {
	for {
		r, retry := s.scheduler.next(s.now)
		if r == nil {
			if !retry.IsZero() && !retry.Equal(s.wakeAt) {
				s.wakeAt = retry
				s.at(retry, func() {})
			}
			return
		}
		s.onStart[r]()
		delete(s.onStart, r)
	}
}

func (s *simulation) attempt(j *job, called time.Time, reserved bool) {
	r := &request{class: j.class, size: j.size, paced: reserved}
	send := func() {
		think := time.Duration(s.random.ExpFloat64() * float64(s.latency) / 10)
		s.at(s.now.Add(s.latency+think), func() { s.answer(j, r, called) })
	}
	s.scheduler.submit(s.now, r)
	if j.class == reader {
		send()
	} else {
		s.onStart[r] = send
	}
}

// carry queues bytes on the link, and returns when they will have arrived.
func (s *simulation) carry(bytes int64) time.Time {
	// The other traffic has been joining the queue since the last call.
	queued := max(s.linkFree.Sub(s.crossedAt)-time.Duration((1-s.cross)*float64(s.now.Sub(s.crossedAt))), 0)
	s.crossedAt, s.linkFree = s.now, s.now.Add(queued+time.Duration(float64(bytes)/s.speed*float64(time.Second)))
	return s.linkFree
}

func (s *simulation) throttles() bool {
	s.tokens, s.filledAt = min(s.rate, s.tokens+s.now.Sub(s.filledAt).Seconds()*s.rate), s.now
	if s.random.Float64() < s.stray || s.rate > 0 && s.tokens < 1 {
		return true
	}
	s.tokens--
	return false
}

func (s *simulation) answer(j *job, r *request, called time.Time) {
	if s.throttles() {
		s.refused++
		s.scheduler.finish(s.now, r, Throttled)
		retry := s.now.Add(25 * time.Millisecond)
		if j.class == reader {
			retry = slices.MaxFunc([]time.Time{retry, s.scheduler.pacer.take(s.now)}, time.Time.Compare)
		}
		s.at(retry, func() { s.attempt(j, called, j.class == reader) })
		return
	}
	s.served++
	s.at(s.carry(overhead), func() { s.scheduler.meter.noteLatency(s.now, s.now.Sub(r.sent), r.alone) })
	const parts = 4
	for range parts {
		s.at(s.carry(j.size/parts), func() {
			s.scheduler.receive(r, j.size/parts)
			j.bytes += j.size / parts
		})
	}
	s.at(s.linkFree, func() {
		s.scheduler.finish(s.now, r, Answered)
		j.waits = append(j.waits, s.now.Sub(called))
		s.at(s.now.Add(j.pause), func() { s.attempt(j, s.now, false) })
	})
}
