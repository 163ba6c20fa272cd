package flash

import (
	"sync"

	"golang.org/x/sys/cpu"

	"github.com/emberfs/emberfs/policy"
)

// A stripedLock is a readers' and writer's lock whose readers share no memory:
// a reader takes any one stripe, and a writer takes them all.
type stripedLock []stripe

type stripe struct {
	sync.Mutex
	_ cpu.CacheLinePad
}

// stripeOf spreads keys, which are digests, over n stripes.
func stripeOf(key policy.Key, n int) int { return int(uint32(key.Hi^key.Lo) % uint32(n)) }

// rlock returns a locked stripe, under which anything that the lock guards can be read.
func (l stripedLock) rlock(key policy.Key) *stripe {
	st := &l[stripeOf(key, len(l))]
	st.Lock()
	return st
}

func (l stripedLock) Lock() {
	for i := range l {
		l[i].Lock()
	}
}

func (l stripedLock) Unlock() {
	for i := range l {
		l[i].Unlock()
	}
}
