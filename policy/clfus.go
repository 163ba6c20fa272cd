package policy

import "slices"

const (
	clfusOverhead   = 256 // added to each size, so that tiny entries are not priceless
	clfusMaxHits    = 15
	clfusSpares     = 4  // residents that the clock may pass over in one challenge
	clfusTrialShare = 10 // newcomers get one byte in this many
)

// clfus is Clocked Least Frequently Used by Size, which aims at hits per byte.
// To stay in a full cache, an entry has to win its place in cached from the least
// recently used ones there.
//
// Two things differ from Apache Traffic Server's original. Hits age, so that a
// new working set can take over. And a newcomer is judged only after a short
// stay in trial, so that a burst of uses costs one miss.
type clfus struct {
	capacity   int64
	trialShare int64 // of capacity; cached may use the rest
	evicted    func(Key)
	entries    map[Key]*Entry // of all three lists
	trial      entryList      // the newest residents
	cached     entryList      // the other residents, least recently used first
	history    entryList      // no data: former residents that had been used again
	seen       seenFilter     // keys that left trial unused
	average    float64        // moving average of the value at the clock's hand

	// Every count of hits is halved once an epoch, lazily. An epoch is as many
	// challenges as cached has entries.
	epoch      uint32
	challenges int // in this epoch
}

var _ RAM = (*clfus)(nil)

func newCLFUS(capacity int64, evicted func(Key)) *clfus {
	return &clfus{capacity: capacity, trialShare: capacity / clfusTrialShare, evicted: evicted, entries: map[Key]*Entry{}}
}

func (c *clfus) LockFreeHits() bool { return false }
func (c *clfus) Used() int64        { return c.trial.bytes + c.cached.bytes }
func (c *clfus) Len() int           { return c.trial.len + c.cached.len }

func (c *clfus) resident(e *Entry) bool { return e.list == &c.trial || e.list == &c.cached }

func (c *clfus) Find(key Key) *Entry {
	if e := c.entries[key]; e != nil && c.resident(e) {
		return e
	}
	return nil
}

func (c *clfus) Hit(e *Entry) {
	if c.resident(e) {
		c.setHits(e, c.hits(e)+1)
		e.moveTo(e.list)
	}
}

func (c *clfus) Remove(e *Entry) {
	if c.resident(e) {
		c.forget(e)
	}
}

func (c *clfus) Put(key Key, size int64) *Entry {
	var hits uint32
	if old := c.entries[key]; old != nil {
		hits = c.hits(old) + 1
		c.forget(old)
	} else if c.seen.take(key) {
		hits = 1
	}
	if size > c.capacity-c.trialShare {
		return nil
	}
	e := &Entry{key: key, size: size}
	c.setHits(e, hits)
	c.entries[key] = e
	c.trial.push(e)
	c.endTrials(e)
	if !c.resident(e) {
		return nil
	}
	return e
}

func (c *clfus) Resize(capacity int64) {
	c.capacity, c.trialShare = capacity, capacity/clfusTrialShare
	for c.cached.bytes > c.capacity-c.trialShare {
		e := c.cached.oldest
		e.moveTo(&c.history)
		c.evicted(e.key)
	}
	c.endTrials(nil)
}

// endTrials moves the oldest entries of trial into cached, or out of the cache,
// until both lists fit.
func (c *clfus) endTrials(newcomer *Entry) {
	for c.trial.bytes > c.trialShare {
		e := c.trial.oldest
		needed := c.cached.bytes + e.size - (c.capacity - c.trialShare)
		if needed > 0 && c.Used() <= c.capacity {
			break
		}
		switch {
		case needed <= 0:
			e.moveTo(&c.cached)
		case c.hits(e) == 0, needed > c.cached.bytes: // all that a scan ever does; or e no longer fits
			c.seen.add(e.key, c.cached.len)
			c.forget(e)
		case c.challenge(e, needed):
			e.moveTo(&c.cached)
		default:
			e.moveTo(&c.history)
		}
		if e != newcomer && !c.resident(e) {
			c.evicted(e.key)
		}
	}
	for c.history.len > c.cached.len {
		c.forget(c.history.oldest)
	}
}

// challenge evicts the oldest needed bytes of cached, if e is worth as much as
// they are together. If not, they go round again with fewer hits: the clock.
func (c *clfus) challenge(e *Entry, needed int64) bool {
	c.tick()
	for range clfusSpares {
		hand := c.cached.oldest
		value := c.value(hand)
		c.average += (value - c.average) / 16
		if value <= c.average {
			break
		}
		c.requeue(hand)
	}
	var victims int
	var uses, bytes int64
	for v := c.cached.oldest; needed > 0; v = v.newer {
		victims++
		needed -= v.size
		uses += int64(c.hits(v)) + 1
		bytes += v.size + clfusOverhead
	}
	won := c.value(e) >= float64(uses)/float64(bytes)
	for range victims {
		if v := c.cached.oldest; won {
			v.moveTo(&c.history)
			c.evicted(v.key)
		} else {
			c.requeue(v)
		}
	}
	return won
}

func (c *clfus) requeue(e *Entry) {
	c.setHits(e, c.hits(e)/2)
	e.moveTo(&c.cached)
}

func (c *clfus) tick() {
	if c.challenges++; c.challenges > c.cached.len {
		c.challenges = 0
		c.epoch++
		c.average /= 2
	}
}

func (c *clfus) hits(e *Entry) uint32 { return e.hits.Load() >> (c.epoch - e.epoch) }

func (c *clfus) setHits(e *Entry, hits uint32) {
	e.hits.Store(min(hits, clfusMaxHits))
	e.epoch = c.epoch
}

func (c *clfus) value(e *Entry) float64 {
	return float64(c.hits(e)+1) / float64(e.size+clfusOverhead)
}

func (c *clfus) forget(e *Entry) {
	e.list.remove(e)
	delete(c.entries, e.key)
}

// A seenFilter is a lossy set of keys, as 16-bit tags. A full bucket loses one at
// random; a fixed order would keep some keys of a loop out for ever.
type seenFilter struct {
	buckets [][4]uint16
	draws   uint64
}

func (f *seenFilter) locate(key Key) (bucket []uint16, tag uint16) {
	if f.buckets == nil {
		return nil, 0
	}
	hash := key.hash()
	return f.buckets[spread(uint32(hash), len(f.buckets))][:], max(1, uint16(hash>>32))
}

// add starts afresh if the number of residents has drifted far from the filter's size.
func (f *seenFilter) add(key Key, residents int) {
	if want := residents/2 + 4; len(f.buckets) < want/2 || len(f.buckets) > 4*want {
		f.buckets = make([][4]uint16, want)
	}
	bucket, tag := f.locate(key)
	i := slices.Index(bucket, 0)
	if i < 0 {
		f.draws++
		i = spread(uint32(mix(f.draws)), len(bucket))
	}
	bucket[i] = tag
}

// take reports whether the key is there, and removes it.
func (f *seenFilter) take(key Key) bool {
	bucket, tag := f.locate(key)
	i := slices.Index(bucket, tag)
	if i >= 0 {
		bucket[i] = 0
	}
	return i >= 0
}
