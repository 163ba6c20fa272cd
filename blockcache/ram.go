package blockcache

import (
	"sync"

	"github.com/emberfs/emberfs/policy"
)

// residentOverhead is the memory that the tier and its policy spend on a block, apart from its bytes.
const residentOverhead = 640

// A ramTier holds the contents that its policy admits. Finding one takes no lock.
type ramTier struct {
	residents sync.Map // policy.Key to resident; changed under mu only

	mu     sync.Mutex
	policy policy.RAM // nil when the tier is off
}

type resident struct {
	entry   *policy.Entry
	content *content // the tier holds a reference
}

func newRAMTier(name string, size int64) (t *ramTier, err error) {
	t = &ramTier{}
	if size > 0 {
		t.policy, err = policy.NewRAM(name, size, func(key policy.Key) { t.drop(key) })
	}
	return t, err
}

func (t *ramTier) find(key policy.Key) (resident, bool) {
	r, ok := t.residents.Load(key)
	if !ok {
		return resident{}, false
	}
	return r.(resident), true
}

func (t *ramTier) has(key policy.Key) bool {
	_, ok := t.find(key)
	return ok
}

// get returns a reference for the caller to release, or nil. That is not a hit.
func (t *ramTier) get(key policy.Key) *content {
	if r, ok := t.find(key); ok && r.content.retain() {
		return r.content
	}
	return nil
}

func (t *ramTier) hit(key policy.Key) {
	r, ok := t.find(key)
	if !ok {
		return
	}
	if !t.policy.LockFreeHits() {
		t.mu.Lock()
		defer t.mu.Unlock()
	}
	t.policy.Hit(r.entry)
}

// offer reports whether the tier now holds the block.
func (t *ramTier) offer(c *content) bool {
	if t.policy == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.has(c.Key) {
		return true
	}
	entry := t.policy.Put(c.Key, c.memory+residentOverhead)
	if entry == nil {
		return false
	}
	c.retain()
	t.residents.Store(c.Key, resident{entry, c})
	return true
}

func (t *ramTier) remove(key policy.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if entry := t.drop(key); entry != nil {
		t.policy.Remove(entry)
	}
}

func (t *ramTier) resize(size int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.policy.Resize(size)
}

func (t *ramTier) clear() {
	for key := range t.residents.Range {
		t.remove(key.(policy.Key))
	}
}

func (t *ramTier) drop(key policy.Key) *policy.Entry {
	r, ok := t.find(key)
	if !ok {
		return nil
	}
	t.residents.Delete(key)
	r.content.release()
	return r.entry
}

func (t *ramTier) use() (bytes, entries int64) {
	if t.policy == nil {
		return 0, 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.policy.Used(), int64(t.policy.Len())
}
