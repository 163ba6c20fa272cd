package flash

import (
	"math/rand/v2"
	"sync"

	"golang.org/x/sys/cpu"

	"github.com/emberfs/emberfs/policy"
)

// A stripe is a part of the store's lock. A reader takes any one, so there is
// none that all readers share. A writer takes them all.
//
// A hit would be a write, so it waits in a stripe. Whoever takes the whole lock
// first hands the hits to the policy, which thus decides nothing without them.
type stripe struct {
	sync.Mutex
	waiting int
	hits    [128]policy.Key
	_       cpu.CacheLinePad
}

// rlock returns a locked stripe, under which all that the lock guards can be read.
func (s *Store) rlock() *stripe {
	st := &s.stripes[rand.IntN(len(s.stripes))]
	st.Lock()
	return st
}

func (s *Store) lock() {
	for i := range s.stripes {
		s.stripes[i].Lock()
	}
	for i := range s.stripes {
		st := &s.stripes[i]
		for _, key := range st.hits[:st.waiting] {
			s.queue.Hit(key)
		}
		st.waiting = 0
	}
}

func (s *Store) unlock() {
	s.free.Store(s.freeBytes())
	for i := len(s.stripes) - 1; i >= 0; i-- { // the first goes last, or the next writer would follow on our heels
		s.stripes[i].Unlock()
	}
}

// Hit tells the policy that an entry was used.
func (s *Store) Hit(key policy.Key) {
	if s == nil {
		return
	}
	st := s.rlock()
	if st.waiting < len(st.hits) {
		st.hits[st.waiting] = key
		st.waiting++
		due := st.waiting > len(st.hits)*3/4
		st.Unlock()
		// One reader hands them over early, or all that find a stripe full would line up for the whole lock.
		if due && s.handingOver.CompareAndSwap(false, true) {
			s.lock()
			s.handingOver.Store(false)
			s.unlock()
		}
		return
	}
	st.Unlock()
	s.lock()
	defer s.unlock()
	s.queue.Hit(key)
}
