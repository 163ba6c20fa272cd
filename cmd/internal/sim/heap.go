package sim

import (
	"container/heap"

	"github.com/emberfs/emberfs/policy"
)

// gdsf is exact Greedy-Dual-Size-Frequency with a cap on the frequency.
type gdsf struct {
	*heapCache
	maxUses int
}

func (g *gdsf) access(r request) bool {
	it, hit := g.fetch(r)
	if it != nil {
		it.uses = min(it.uses+1, g.maxUses)
		g.set(it, g.lastEvicted+float64(it.uses)/float64(it.size))
	}
	return hit
}

// belady evicts the object whose next use is furthest away. That is optimal, for
// a cache that admits every miss, when all sizes are equal.
type belady struct {
	*heapCache
	nextUse []int // for each request still to come
}

func (b *belady) access(r request) bool {
	it, hit := b.fetch(r)
	if it != nil {
		b.set(it, -float64(b.nextUse[0]))
	}
	b.nextUse = b.nextUse[1:]
	return hit
}

// nextUses returns for each request the position of the next with the same key,
// or the number of requests if there is none.
func nextUses(requests []request) []int {
	next, later := make([]int, len(requests)), map[policy.Key]int{}
	for i := len(requests) - 1; i >= 0; i-- {
		var ok bool
		if next[i], ok = later[requests[i].key]; !ok {
			next[i] = len(requests)
		}
		later[requests[i].key] = i
	}
	return next
}

// A heapCache evicts the lowest priority, and among equals the least recently used.
type heapCache struct {
	capacity, used int64
	items          map[policy.Key]*item
	heap           itemHeap
	clock          int64
	lastEvicted    float64 // its priority
}

type item struct {
	request
	priority    float64
	lastUse     int64
	uses, index int
}

func newHeapCache(capacity int64) *heapCache {
	return &heapCache{capacity: capacity, items: map[policy.Key]*item{}}
}

// fetch finds or makes the object's item, whose priority the caller must then
// set. It returns nil for an object larger than the cache.
func (c *heapCache) fetch(r request) (it *item, hit bool) {
	if it := c.items[r.key]; it != nil {
		return it, true
	}
	if r.size > c.capacity {
		return nil, false
	}
	for c.used+r.size > c.capacity {
		victim := heap.Pop(&c.heap).(*item)
		delete(c.items, victim.key)
		c.used -= victim.size
		c.lastEvicted = victim.priority
	}
	it = &item{request: r}
	c.items[r.key] = it
	c.used += r.size
	c.heap.Push(it)
	return it, false
}

func (c *heapCache) set(it *item, priority float64) {
	c.clock++
	it.priority, it.lastUse = priority, c.clock
	heap.Fix(&c.heap, it.index)
}

type itemHeap []*item

var _ heap.Interface = (*itemHeap)(nil)

func (h *itemHeap) Len() int { return len(*h) }

func (h *itemHeap) Less(i, j int) bool {
	a, b := (*h)[i], (*h)[j]
	return a.priority < b.priority || a.priority == b.priority && a.lastUse < b.lastUse
}

func (h *itemHeap) Swap(i, j int) {
	items := *h
	items[i], items[j] = items[j], items[i]
	items[i].index, items[j].index = i, j
}

func (h *itemHeap) Push(x any) {
	it := x.(*item)
	it.index = len(*h)
	*h = append(*h, it)
}

func (h *itemHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
