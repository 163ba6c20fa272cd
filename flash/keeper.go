package flash

import (
	"errors"
	"sync"
	"time"
)

// checkpointEvery is the keeper's round. It bounds what a crash loses.
const checkpointEvery = 2 * time.Second

// keep is the keeper goroutine. It starts and stops the reclaimer and the writers.
func (s *Store) keep(started func(error)) {
	defer close(s.stopped)
	defer s.buffers.unmap()
	err := s.attach()
	if errors.As(err, new(refusal)) {
		s.lock()
		s.closed = true // in case Open has not waited
		s.unlock()
		started(err)
		return
	}
	if err != nil {
		s.trouble(err)
	}
	var reclaimer, writers sync.WaitGroup
	reclaimer.Go(s.reclaimSegments)
	for range s.opts.Budget.FlashWriters {
		writers.Go(s.write)
	}
	tick := s.opts.Clock.NewTicker(checkpointEvery)
	defer tick.Stop()
	started(nil)
	for {
		select {
		case <-tick.Chan():
			s.round()
		case <-s.stop:
			reclaimer.Wait()
			s.detach()
			close(s.writes)
			writers.Wait()
			return
		}
	}
}

func (s *Store) round() {
	if err := s.attach(); err != nil {
		s.trouble(err)
	} else {
		_ = s.checkpoint() // each reports its faults
		_ = s.saveOrder(false)
		_ = s.savePinList()
	}
	s.lock()
	defer s.unlock()
	s.rounds++
	s.buffers.endRound()
	s.wakeReclaimer()
}

// detach saves everything and lets go of the directory.
func (s *Store) detach() {
	err := errDetached
	if attached := s.stopWriting(); attached {
		err = s.save(true)
	}
	s.unload()
	s.lock()
	defer s.unlock()
	s.closed = true
	s.asked.answer(err)
}

// stopWriting turns new entries away, and waits for the batches under way.
func (s *Store) stopWriting() (wasAttached bool) {
	s.lock()
	defer s.unlock()
	wasAttached, s.attached = s.attached, false
	s.madeProgress()
	for len(s.filling) > 0 {
		s.flush(s.filling[0])
	}
	for len(s.buffers.free) < s.buffers.total {
		s.awaitProgress()
	}
	return wasAttached
}

// unload forgets the segments and lets go of the directory. It changes no file.
func (s *Store) unload() {
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	segments := s.allSegments()
	empty, _ := s.newQueue(1) // as it did at the start
	s.lock()
	for _, g := range segments {
		g.forgotten = true
	}
	clear(s.segments)
	clear(s.dirty)
	clear(s.sparse)
	s.queue, s.doomed, s.pins.loaded = empty, nil, false
	s.used, s.dead, s.movingRoom = s.pins.listUse, 0, 0
	s.unlock()
	for _, g := range segments {
		g.shutFiles()
		s.open.close(g)
		s.stepped()
	}
	s.letGo()
}
