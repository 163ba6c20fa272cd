package meta

import "github.com/emberfs/emberfs/internal/lru"

// A cache is a segmented LRU. A value enters on probation, where it has only the
// memory that the protected values leave, and at least an eighth. It becomes
// protected when a program uses it. So prefetches evict only each other.
//
// peek and touch take no lock. The caller serialises the other methods.
type cache[K comparable, V any] struct {
	limit                int
	protected, probation *lru.Map[K, *V]
}

func newCache[K comparable, V any](limit int) *cache[K, V] {
	return &cache[K, V]{limit, lru.New[K, *V](limit - limit/8), lru.New[K, *V](limit)}
}

func (c *cache[K, V]) resize(limit int) {
	c.limit = limit
	c.protected.SetLimit(limit - limit/8)
	c.probation.SetLimit(c.spare())
}

// peek returns nil for a missing key, and is no use.
func (c *cache[K, V]) peek(key K) *V {
	if v := c.protected.Peek(key); v != nil {
		return v
	}
	if v := c.probation.Peek(key); v != nil {
		return v
	}
	return c.protected.Peek(key) // it may have moved between the two looks
}

// touch counts a use of a protected value, and returns nil for any other.
func (c *cache[K, V]) touch(key K) *V { return c.protected.Get(key) }

// set adds or replaces a value. A protected key stays so.
func (c *cache[K, V]) set(key K, v *V, weight int, protect bool) {
	if !protect && c.protected.Peek(key) == nil {
		c.probation.Set(key, v, weight)
		return
	}
	c.protected.Set(key, v, weight)
	c.probation.Delete(key)
	c.probation.SetLimit(c.spare())
}

func (c *cache[K, V]) delete(key K) {
	c.protected.Delete(key)
	c.probation.Delete(key)
	c.probation.SetLimit(c.spare())
}

// spare is the memory for values on probation.
func (c *cache[K, V]) spare() int { return c.limit - c.protected.Weight() }
