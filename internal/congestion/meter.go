package congestion

import (
	"slices"
	"time"
)

const (
	// The current latency is the least of this many samples, as in RFC 6817. A
	// store's own latency varies widely, but only a queue delays every reply.
	latencyFilter = 4
	// A moving average takes 1/smoothing of each sample, as TCP's round-trip time does.
	smoothing = 8
	// A small body comes in one burst, and would seem infinitely fast. So its
	// transfer is taken to last at least 1/burstShare of the request's time.
	burstShare = 16
	// The speed of single bodies is averaged over about this many.
	rememberedBodies = 256
)

// A minFilter keeps the least of the latest latencies.
type minFilter struct {
	latest [latencyFilter]time.Duration
	count  int
}

func (f *minFilter) add(latency time.Duration) {
	f.latest[f.count%latencyFilter] = latency
	f.count++
}

func (f *minFilter) least() time.Duration {
	return slices.Min(f.latest[:min(max(f.count, 1), latencyFilter)])
}

// A meter estimates the link's latency and speed from the requests that pass.
type meter struct {
	current   minFilter
	alone     minFilter // of the samples taken with no background work in flight
	sampledAt time.Time
	idle      time.Duration // the latency without a queue of our own making

	delivered           int64   // bytes, since the start
	peak                float64 // bytes a second of all requests together
	bodyBytes, bodyTime float64 // moving sums over single requests; the time is in seconds
}

// noteLatency takes the time of one round trip. Alone says that no background work was in flight when it began.
//
// The idle latency falls with any sample, but rises only with those taken alone.
// So a queue of our own never passes for the link's latency, while a store
// that has become slower does not hold the window shut for ever.
func (m *meter) noteLatency(now time.Time, latency time.Duration, alone bool) {
	if m.current.count == 0 {
		m.idle = latency
	}
	m.current.add(latency)
	m.sampledAt = now
	if alone {
		m.alone.add(latency)
	}
	switch {
	case m.current.least() < m.idle:
		m.idle += (m.current.least() - m.idle) / smoothing
	case alone && m.alone.least() > m.idle:
		m.idle += (m.alone.least() - m.idle) / smoothing
	}
}

// queueing is by how much the latency exceeds the idle one. It is 0 if there has been no sample since a time.
func (m *meter) queueing(since time.Time) time.Duration {
	if m.sampledAt.Before(since) {
		return 0
	}
	return max(m.current.least()-m.idle, 0)
}

func (m *meter) queueingLately(now time.Time) time.Duration {
	return m.queueing(now.Add(-m.maxDrainTime()))
}

// noteTransfer takes a request that has succeeded, and the size of its body. While it lasted, all requests
// together received the bytes in total. That falls short of the link's speed
// whenever there was little to fetch, so it lowers the estimate only if the link was full.
func (m *meter) noteTransfer(body, total int64, took time.Duration, full bool) {
	took = max(took, time.Microsecond)
	switch speed := float64(total) / took.Seconds(); {
	case speed > m.peak:
		m.peak = speed
	case full:
		m.peak += (speed - m.peak) / smoothing
	}
	const keep = 1 - 1.0/rememberedBodies
	m.bodyBytes = m.bodyBytes*keep + float64(body)
	m.bodyTime = m.bodyTime*keep + max(took-m.idle, took/burstShare).Seconds()
}

// speed is what the link is known to manage, in bytes a second: all requests
// together, or one alone once its reply has begun. It is 0 before the first reply.
func (m *meter) speed() float64 {
	if m.bodyTime == 0 {
		return 0
	}
	return max(m.peak, m.bodyBytes/m.bodyTime)
}

// maxDrainTime is the longest that the link should need for all that is in flight. A
// request cannot be called back, and a link that queues each connection apart
// shows no rise in latency, so the window alone would not do. Until a link is
// full, this limit multiplies with each round trip, which is the slow start.
func (m *meter) maxDrainTime() time.Duration { return max(2*time.Second, 4*m.idle) }

// capacity is what the link delivers within maxDrainTime, in bytes.
func (m *meter) capacity() float64 {
	return max(m.speed()*m.maxDrainTime().Seconds(), minCapacity)
}

// minCapacity is two seconds at 1 Mbit/s. It stands in until a reply has been large enough to show more.
const minCapacity = 256 << 10
