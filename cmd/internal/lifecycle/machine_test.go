package lifecycle

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// A world is a mount and its processes, in which each action turns out in any way that the real one can.
type world struct {
	random *rand.Rand
	story  []string
	seen   map[string]bool // each role's states and events, over all worlds

	supervised  bool
	mounted     bool      // there is an entry in the mount table
	everReady   bool      // a server has announced it
	cacheOpen   bool      // the live server has it, unsaved
	excuse      bool      // for the mount's end: someone asked for it, or no server could be had
	unannounced bool      // the connection was aborted, and no process has failed on that yet
	state       lifeState // in which the last server began
	fault       string
}

func (w *world) oneOf(events ...event) event { return events[w.random.IntN(len(events))] }

func (w *world) require(ok bool, fault string) {
	if !ok && w.fault == "" {
		w.fault = fault
	}
}

// A teller notes what a role meets, and follows its state to do so.
type teller struct {
	role
	name  string
	w     *world
	state lifeState
}

func (t *teller) do(a action) (event, bool) {
	e, more := t.role.do(a)
	t.w.story = append(t.w.story, fmt.Sprintf("%s %s: %s -> %s", t.name, t.state, a, e))
	if more {
		t.w.seen[fmt.Sprint(t.name, " ", t.state, " ", e)] = true
		t.state = transitions[t.state][e].next
	}
	return e, more
}

// A modelServer is one process, through all its execs.
type modelServer struct {
	*world
	state   lifeState // in which its binary began
	next    lifeState // after an exec; "" if there is none
	reports []event
	failed  bool
	killed  bool
	isGuest bool // in the process of another mount
	moved   bool
}

func (*modelServer) pick(t transition) action { return t.server }

func (s *modelServer) do(a action) (event, bool) {
	if s.random.IntN(12) == 0 {
		s.mounted = s.mounted || a == start && s.state == mounting && s.random.IntN(2) == 0
		s.killed, s.cacheOpen = true, false
		return "", false
	}
	switch a {
	case start:
		return s.start(), true
	case serve:
		return s.serve(), true
	case handOver:
		s.cacheOpen = false
		e := s.oneOf(stop, failed, "", "")
		if s.isGuest {
			e = s.oneOf(stop, moved, moved, moved)
		}
		s.excuse = s.excuse || e == stop
		if e != stop && e != moved {
			s.reports = append(s.reports, restart)
		}
		return s.execOr(e, handingOver)
	case move:
		s.moved, s.failed = true, false
		return "", false
	case fallBack:
		if s.isGuest {
			return moved, true
		}
		return s.execOr(s.oneOf(failed, "", ""), takingOver)
	case unmount, save:
		s.mounted, s.cacheOpen = s.mounted && a == save, false
		s.failed = s.failed || s.random.IntN(8) == 0
		if s.failed {
			return failed, true
		}
		return finished, true
	case quit:
		if !s.supervised || !s.everReady {
			s.mounted, s.excuse = false, true
		}
		return "", false
	}
	panic(a)
}

func (s *modelServer) execOr(e event, next lifeState) (event, bool) {
	s.failed = e == failed
	if e == "" {
		s.next = next
	}
	return e, e != ""
}

func (s *modelServer) start() event {
	e := s.oneOf(ready, ready, partlyReady, failed, moved)
	if s.state == mounting {
		e = s.oneOf(ready, ready, ready, ready, failed, stop, moved)
		s.mounted = s.mounted || e == ready || e == moved // it mounts before it moves
	}
	s.cacheOpen, s.failed = e == ready || e == partlyReady, e == failed
	return e
}

func (s *modelServer) serve() event {
	s.require(s.cacheOpen, "a server serves without having started")
	s.reports, s.everReady = append(s.reports, ready), true
	e := s.oneOf(restart, restart, restart, restart, stop, unmounted, aborted, failed)
	s.excuse = s.excuse || e != restart
	s.mounted = s.mounted && e != unmounted
	s.failed, s.unannounced = e == aborted || e == failed, e == aborted
	return e
}

// runServer returns the events that a supervisor would see of it.
func (w *world) runServer(state lifeState, isGuest bool) []event {
	s := &modelServer{world: w, next: state, isGuest: isGuest}
	for s.next != "" {
		s.state, s.next = s.next, ""
		run(&teller{s, "server", w, s.state}, s.state, start)
	}
	w.require(!w.cacheOpen, "a server has ended without saving the cache")
	w.require(!w.unannounced || s.killed || s.failed, "an aborted connection passed for a clean end")
	w.unannounced = false
	w.state = s.state
	switch {
	case s.moved:
		return append(s.reports, moved)
	case s.killed:
		return append(s.reports, died)
	case s.failed:
		return append(s.reports, failed)
	}
	return append(s.reports, finished)
}

type modelSupervisor struct {
	*world
	pending []event
	spawned bool
	stopped bool
}

func (*modelSupervisor) pick(t transition) action { return t.supervisor }

func (s *modelSupervisor) do(a action) (event, bool) {
	switch a {
	case spawn:
		s.require(len(s.pending) == 0, "two servers run at once")
		s.require(!s.stopped, "a server is started after the stop")
		state := mounting
		if s.spawned {
			s.require(s.everReady, "a first start is repeated")
			if s.random.IntN(10) == 0 {
				s.excuse = true
				return exhausted, true
			}
			state = takingOver
		}
		s.spawned, s.pending = true, s.runServer(state, false)
	case follow:
		s.require(len(s.pending) == 0, "two servers run at once")
		s.require(!s.stopped, "a mount is moved after the stop")
		state := mounting
		if s.everReady {
			state = []lifeState{handingOver, takingOver}[s.random.IntN(2)]
		}
		s.spawned, s.pending = true, s.runServer(state, s.random.IntN(3) > 0)
	case abandon:
		s.require(len(s.pending) == 0, "the mount is removed under a live server")
		s.mounted = false
		return "", false
	}
	if len(s.pending) == 0 {
		s.require(false, "the supervisor waits for a server that is gone")
		return "", false
	}
	if !s.stopped && s.random.IntN(10) == 0 {
		s.stopped, s.excuse = true, true
		return stop, true
	}
	e := s.pending[0]
	s.pending = s.pending[1:]
	return e, true
}

func TestEveryLifeEndsWell(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(20_000) {
		w := &world{random: rand.New(rand.NewPCG(seed, 1)), seen: seen, supervised: seed%2 == 0}
		crashed := false
		s, state, first := &modelSupervisor{world: w}, mounting, spawn
		if !w.supervised {
			events := w.runServer(mounting, false)
			crashed = events[len(events)-1] == died
			w.supervised, state, first = events[len(events)-1] == moved, w.state, follow // it turns supervisor
		}
		if w.supervised {
			run(&teller{s, "supervisor", w, state}, state, first)
			w.require(len(s.pending) == 0, "the supervisor has left a server behind")
		}
		w.require(!w.mounted || crashed, "a mount is left with nobody to serve it")
		w.require(!w.everReady || w.excuse || crashed, "the mount has ended without a reason")
		if w.fault != "" {
			t.Fatalf("seed %d: %s:\n%q", seed, w.fault, w.story)
		}
	}
	for state, row := range transitions {
		for e, transition := range row {
			if transition.server != never && !seen[fmt.Sprint("server ", state, " ", e)] {
				t.Errorf("no server has met %q while %s", e, state)
			}
		}
	}
}

func TestASupervisorTakesAnyReportInAnyState(t *testing.T) {
	for state, row := range transitions {
		for _, e := range []event{ready, restart, finished, moved, failed, died, stop} {
			transition, ok := row[e]
			if (!ok || transition.supervisor == never) && (state != stopping || e != stop) {
				t.Errorf("it has no answer to %q while %s", e, state)
			}
		}
	}
}
