package blockcache

import (
	"maps"
	"sync"
	"time"

	"github.com/emberfs/emberfs/policy"
)

const failureMemory = time.Second

// failures are the blocks for which a reader has just waited long, and in vain.
// The kernel repeats a failed read at once, so for a moment the error stands for
// the next fetch of the same block: otherwise the reader would wait out the timeout twice.
type failures struct {
	mu      sync.Mutex
	byBlock map[policy.Key]failure
}

type failure struct {
	err error
	at  time.Time
}

// add notes the error for some blocks, unless it came soon after the start.
func (f *failures) add(file *File, refs []blockRef, err error, start, now time.Time) {
	if now.Sub(start) <= failureMemory/2 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.byBlock, func(_ policy.Key, old failure) bool { return now.Sub(old.at) >= failureMemory })
	for _, ref := range refs {
		f.byBlock[file.block(ref.index).Key] = failure{err, now}
	}
}

func (f *failures) recent(key policy.Key, now time.Time) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if last, ok := f.byBlock[key]; ok && now.Sub(last.at) < failureMemory {
		return last.err
	}
	return nil
}
