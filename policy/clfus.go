package policy

const (
	clfusOverhead = 256 // added to each size, so that tiny entries are not priceless
	clfusMaxHits  = 15
	clfusSpares   = 4 // residents that the clock may pass over in one Put
	clfusEpoch    = 4
)

// clfus is Clocked Least Frequently Used by Size, which aims at hits per byte.
// A key that misses in a full cache has to win its place from the least
// recently used residents.
type clfus struct {
	capacity int64
	evicted  func(Key)
	entries  map[Key]*Entry // of both lists
	cached   entryList      // residents, least recently used first
	history  entryList      // former residents and losing candidates
	seen     []uint16       // tags of keys that have missed once
	average  float64        // moving average of the value at the clock's hand

	// Every count of hits is halved once an epoch, lazily.
	epoch uint32
	puts  int // in this epoch
}

var _ RAM = (*clfus)(nil)

func newCLFUS(capacity int64, evicted func(Key)) *clfus {
	return &clfus{capacity: capacity, evicted: evicted, entries: map[Key]*Entry{}}
}

func (c *clfus) LockFreeHits() bool { return false }
func (c *clfus) Used() int64        { return c.cached.bytes }
func (c *clfus) Len() int           { return c.cached.len }

func (c *clfus) Find(key Key) *Entry {
	if e := c.entries[key]; e != nil && e.list == &c.cached {
		return e
	}
	return nil
}

func (c *clfus) Hit(e *Entry) {
	if e.list == &c.cached {
		c.setHits(e, c.hits(e)+1)
		e.moveTo(&c.cached)
	}
}

func (c *clfus) Remove(e *Entry) {
	if e.list == &c.cached {
		c.forget(e)
	}
}

func (c *clfus) Put(key Key, size int64) *Entry {
	c.tick()
	var hits uint32
	if old := c.entries[key]; old != nil {
		hits = c.hits(old) + 1
		c.forget(old)
	}
	if size > c.capacity {
		return nil
	}
	full := size > c.capacity-c.cached.bytes
	if full && hits == 0 {
		if !c.seenBefore(key) {
			return nil
		}
		hits = 1
	}
	e := &Entry{key: key, size: size}
	c.setHits(e, hits)
	c.entries[key] = e
	if full && !c.challenge(e) {
		c.history.push(e)
		e = nil
	} else {
		c.cached.push(e)
	}
	for c.history.len > c.cached.len {
		c.forget(c.history.oldest)
	}
	return e
}

// challenge evicts enough residents to make room for e, if e is worth as much as
// they are together. If not, they go round again with fewer hits.
func (c *clfus) challenge(e *Entry) bool {
	for range clfusSpares {
		hand := c.cached.oldest
		value := c.value(hand)
		c.average += (value - c.average) / 16
		if value <= c.average {
			break
		}
		c.requeue(hand)
	}
	needed := e.size - (c.capacity - c.cached.bytes)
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

// seenBefore reports whether the key's tag is in the filter, and leaves it there.
func (c *clfus) seenBefore(key Key) bool {
	if n := c.cached.len; len(c.seen) < n || len(c.seen) > 8*n {
		c.seen = make([]uint16, 2*n)
	}
	hash := key.hash()
	slot, tag := &c.seen[spread(uint32(hash), len(c.seen))], max(1, uint16(hash>>32))
	seen := *slot == tag
	*slot = tag
	return seen
}

func (c *clfus) tick() {
	if c.puts++; c.puts > clfusEpoch*c.cached.len {
		c.puts = 0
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
