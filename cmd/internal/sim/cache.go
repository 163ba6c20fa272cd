package sim

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/emberfs/emberfs/policy"
)

// A cache is a policy with no data behind it.
type cache interface {
	// access reports a hit, and on a miss offers the object to the policy.
	access(r request) bool
}

// ParsePolicy returns the name of a policy in its usual spelling.
func ParsePolicy(text string) (string, error) {
	name := strings.Replace(strings.ToLower(strings.TrimSpace(text)), "s3-fifo", "s3fifo", 1)
	if _, err := newCache(name, 1, Options{}, nil); err != nil {
		return "", fmt.Errorf("unknown policy %q: use clfus, s3fifo, default, ripq-reuse, s3fifo-flash, ripq-slru-L, ripq-gdsf-L, lru, belady, slru-L or gdsf-L, with L from 1 to 8", text)
	}
	return name, nil
}

func newCache(name string, capacity int64, o Options, nextUse []int) (cache, error) {
	switch family, suffix, _ := strings.Cut(name, "-"); {
	case name == "lru":
		return newSLRU(capacity, 1), nil
	case name == "belady":
		return &belady{heapCache: newHeapCache(capacity), nextUse: nextUse}, nil
	case name == "default":
		o.Admission = true // as in a mount with no flags
		return newFlashCache(name, capacity, o)
	case name == "s3fifo-flash":
		return newFlashCache("s3fifo", capacity, o)
	case family == "ripq":
		return newFlashCache(name, capacity, o)
	case family == "slru" || family == "gdsf":
		if err := policy.CheckFlashPolicy("ripq-" + name); err != nil {
			return nil, err
		}
		levels, err := strconv.Atoi(suffix)
		if family == "slru" {
			return newSLRU(capacity, levels), err
		}
		return &gdsf{heapCache: newHeapCache(capacity), maxUses: levels}, err
	}
	ram, err := policy.NewRAM(name, capacity, nil)
	return ramCache{ram}, err
}

type ramCache struct{ policy.RAM }

func (c ramCache) access(r request) bool {
	if e := c.Find(r.key); e != nil {
		c.Hit(e)
		return true
	}
	c.Put(r.key, r.size)
	return false
}

// A flashCache drives a Queue as the flash store does.
type flashCache struct {
	queue                *policy.Queue
	capacity             int64
	inserted, reinserted int64 // bytes
}

func newFlashCache(name string, capacity int64, o Options) (cache, error) {
	segmentSize := min(max(1, capacity/cmp.Or(o.Segments, DefaultSegments)), 1<<30-1)
	queue, err := policy.NewQueue(policy.QueueOptions{
		Policy: name, Capacity: capacity, SegmentSize: segmentSize, Admission: o.Admission,
	})
	return &flashCache{queue: queue, capacity: capacity}, err
}

func (c *flashCache) access(r request) bool {
	q := c.queue
	if _, ok := q.Find(r.key); ok {
		q.Hit(r.key)
		return true
	}
	if r.size > c.capacity || !q.Admit(r.key, uint32(r.size)) {
		return false
	}
	for q.Used()+r.size > c.capacity {
		id, survivors, _ := q.Reclaim()
		for _, key := range survivors {
			place, _ := q.Reinsert(key)
			c.reinserted += int64(place.Size)
		}
		q.Release(id)
	}
	q.Insert(r.key, uint32(r.size))
	c.inserted += r.size
	return false
}
