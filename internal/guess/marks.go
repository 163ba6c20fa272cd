package guess

import (
	"sync/atomic"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// marks is a set of keys in four bytes each. When it is full it forgets some,
// whose first reads then pass for hits.
type marks [][16]atomic.Uint32

func newMarks(bytes int64) marks { return make(marks, max(bytes/64, 1)) }

func (m marks) place(key policy.Key) (bucket *[16]atomic.Uint32, tag uint32) {
	hash := digest.Spread(key)
	return &m[hash>>32*uint64(len(m))>>32], uint32(hash) | 1
}

func (m marks) add(key policy.Key) {
	m.take(key)
	bucket, tag := m.place(key)
	for i := range bucket {
		if bucket[i].CompareAndSwap(0, tag) {
			return
		}
	}
	bucket[tag>>1%16].Store(tag)
}

func (m marks) take(key policy.Key) bool {
	bucket, tag := m.place(key)
	for i := range bucket {
		if bucket[i].Load() == tag {
			return bucket[i].CompareAndSwap(tag, 0)
		}
	}
	return false
}
