package policy

import (
	"fmt"
	"sync/atomic"
)

// RAM decides which objects stay in memory. The caller keeps the data.
type RAM interface {
	// Find returns the resident with this key, or nil. It counts nothing.
	Find(key Key) *Entry
	// Hit counts one use. It is harmless on an entry that is no longer resident.
	Hit(e *Entry)
	// Put offers an object after a miss, at its stored size, and returns nil if
	// it is refused. A resident with the same key is removed first.
	Put(key Key, size int64) *Entry
	// Remove drops a resident without calling evicted. It ignores any other entry.
	Remove(e *Entry)
	// Resize changes the capacity, and evicts what no longer fits.
	Resize(capacity int64)
	// LockFreeHits reports whether Hit may run concurrently with any call.
	LockFreeHits() bool
	// Used returns the sum of the residents' sizes, which is at most the capacity.
	Used() int64
	// Len returns the number of residents.
	Len() int
}

// NewRAM returns the policy "clfus" or "s3fifo". Put and Resize call evicted,
// unless it is nil, for each resident that they displace; evicted must not call the policy.
func NewRAM(name string, capacity int64, evicted func(Key)) (RAM, error) {
	if evicted == nil {
		evicted = func(Key) {}
	}
	switch normalize(name) {
	case "clfus":
		return newCLFUS(capacity, evicted), nil
	case "s3fifo":
		return newS3FIFO(capacity, evicted), nil
	}
	return nil, fmt.Errorf("unknown RAM policy %q: use clfus or s3fifo", name)
}

// An Entry is the handle of a resident. Once evicted or removed it never becomes
// resident again: the same key gets a new Entry.
type Entry struct {
	key          Key
	size         int64
	older, newer *Entry
	list         *entryList // nil if in none
	hits         atomic.Uint32
	epoch        uint32 // CLFUS: when hits was last aged
}

// An entryList is a queue of entries that knows their number and size.
type entryList struct {
	oldest, newest *Entry
	len            int
	bytes          int64
}

func (l *entryList) push(e *Entry) {
	e.list, e.older = l, l.newest
	if l.newest == nil {
		l.oldest = e
	} else {
		l.newest.newer = e
	}
	l.newest = e
	l.len++
	l.bytes += e.size
}

func (l *entryList) remove(e *Entry) {
	if e.older == nil {
		l.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	if e.newer == nil {
		l.newest = e.older
	} else {
		e.newer.older = e.older
	}
	e.list, e.older, e.newer = nil, nil, nil
	l.len--
	l.bytes -= e.size
}

// moveTo makes e the newest entry of l, which may be the list that it is in.
func (e *Entry) moveTo(l *entryList) {
	e.list.remove(e)
	l.push(e)
}
