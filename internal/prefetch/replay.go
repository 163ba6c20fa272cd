package prefetch

import (
	"slices"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/recording"
)

// A replay is a history that the user has supplied: a recording from another run,
// with the ranges that were read. It was asked for, so it needs no credit, and it
// begins with the mount. Its steps go through a queue:
//
//	| passed by the program | fetched | their names are being looked up | still in the file |
//
// While flash has free room it runs ahead as far as the queue goes. Otherwise what it
// fetches has to wait in memory, so it keeps within one window of the program.
const (
	// replayBatch steps are read from the file at a time.
	replayBatch = 512
	// maxResolving lookups are under way at once, which is about what a store takes from one client.
	maxResolving = 256
	// A read up to this many steps ahead moves the program's position at once; a longer jump
	// needs a second read nearby. Its threads may be as many steps behind that position.
	replayDisorder = 64
	// checkAhead is how many steps before its open a file's check is sent. A check is good for a second.
	checkAhead = 16
)

type replay struct {
	read     func(n int, then func(steps []recording.Step, isLast bool)) // then runs later, on the engine's goroutine
	finished func(steps, skipped int)                                    // is told once all have been dealt with

	queue []*replayStep
	files map[string]*replayFile // of the steps in the queue

	// Places count steps from the start of the recording.
	first                    int // of the queue
	looked, fetched, checked int // the next step to look up, to fetch, and to send the check for
	reached                  int // by the program
	repetition               repetition

	reading, atEOF bool
	resolving      int
	ahead          int64 // bytes of the fetched steps that the program has yet to come to
	skipped        int
}

type replayStep struct {
	recording.Step
	place    int
	file     *replayFile
	ahead    int64 // its part of the replay's
	pending  int64 // bytes that were requested for it, until the program has come to it or passed it
	done     int64 // the block before which all of its own have been dealt with
	consumed bool
}

// A replayFile is a path that some steps name, which need not be a file's.
type replayFile struct {
	steps           []*replayStep
	asked, resolved bool // of its lookup
	entry           meta.Entry
	size            int64
	version         uint64
	blocks          blocks.File // nil unless it is a file with bytes
}

func (r *replay) at(place int) *replayStep { return r.queue[place-r.first] }

func (r *replay) end() int { return r.first + len(r.queue) }

// advanceReplay does whatever the replay's stages have room for.
func (e *engine) advanceReplay() {
	r := e.replay
	if r == nil {
		return
	}
	for ; r.looked < r.end() && r.resolving < maxResolving; r.looked++ {
		e.lookUpStep(r.at(r.looked))
	}
	for r.fetched < r.looked && e.fetchStep(r.at(r.fetched)) {
		r.fetched++
	}
	// Only reads show where the program is, so the steps for names do not wait for it.
	for r.first < r.fetched && r.queue[0].Kind != recording.Read && r.queue[0].file.resolved {
		e.dequeueStep()
	}
	r.reached = max(r.reached, r.first)
	for r.checked = max(r.checked, r.reached); r.checked < min(r.fetched, r.reached+checkAhead); r.checked++ {
		if s := r.at(r.checked); s.Kind == recording.Read && s.file.blocks != nil && s.file.size > e.blockSize && !s.consumed {
			e.listings.Add(1)
			e.world.expectOpen(s.Path, s.file.entry, s.file.blocks, noBlock)
		}
	}

	// A step takes about as much memory as an entry in one of the engine's tables.
	if !r.reading && !r.atEOF && len(r.queue) < max(8*e.tableSize(), 2*replayBatch) {
		r.reading = true
		r.read(replayBatch, r.enqueue)
	}
	if r.atEOF && r.fetched == r.end() && r.finished != nil {
		r.finished(r.end(), r.skipped)
		r.finished = nil
	}
}

func (r *replay) enqueue(steps []recording.Step, isLast bool) {
	r.reading, r.atEOF = false, isLast
	for _, step := range steps {
		if r.files[step.Path] == nil {
			r.files[step.Path] = &replayFile{}
		}
		s := &replayStep{Step: step, place: r.end(), file: r.files[step.Path]}
		r.queue, s.file.steps = append(r.queue, s), append(s.file.steps, s)
	}
}

func (e *engine) lookUpStep(s *replayStep) {
	r, f := e.replay, s.file
	if s.Kind == recording.List {
		e.listings.Add(1)
		e.listOnce(s.Path)
	}
	if f.asked {
		return
	}
	f.asked = true
	r.resolving++
	e.listings.Add(creditMultiple) // as the program's own access would earn
	e.world.lookUp(s.Path, func(entry meta.Entry, found bool) {
		r.resolving--
		f.resolved = true
		if size, isFile := entry.FileSize(); found && isFile && size > 0 {
			f.entry, f.size, f.version = entry.Clone(), size, fingerprintOf(entry)
			f.blocks = e.world.open(s.Path, entry)
		}
	})
}

func fingerprintOf(entry meta.Entry) uint64 {
	e := entry.Unpack()
	return recording.Fingerprint(e.Version, e.Size)
}

// fetchStep returns false if the step has to wait: for its name, for room, or for the program.
func (e *engine) fetchStep(s *replayStep) bool {
	r, f := e.replay, s.file
	switch {
	case s.Kind != recording.Read || s.consumed:
		return true
	case !f.resolved:
		return false
	case f.blocks == nil || f.version != s.Version:
		r.skipped++
		return true
	}
	for end := e.blocksIn(min(s.Offset+s.Length, f.size)); s.next(e.blockSize) < end; {
		first := s.next(e.blockSize)
		part := blocks.Range{File: f.blocks, First: first, End: min(first+e.blocksIn(blocks.MaxRequest), end)}
		absent, limits := f.blocks.Absent(part.First, part.End), e.world.limits()
		isNear := r.ahead < limits.Window
		if !isNear && limits.FreeFlash < 2*limits.Window+blocks.MaxRequest {
			e.noRoom = e.noRoom || r.ahead == 0 // then only the room is lacking, which comes without an event
			return false
		}
		var bytes int64
		if len(absent) > 0 {
			started, ok := f.blocks.Prefetch(absent, blocks.History)
			if !ok {
				e.noRoom = true
				return false
			}
			bytes = e.costOf(f.size, started).bytes
		}
		if isNear && int64(len(absent)) < part.End-part.First {
			e.world.recall(part)
		}
		e.accounts[blocks.History].fetched += bytes
		e.accounts[blocks.History].pending += bytes
		span := min(part.End*e.blockSize, f.size) - part.First*e.blockSize
		s.pending, s.ahead, r.ahead, s.done = s.pending+bytes, s.ahead+span, r.ahead+span, part.End
	}
	return true
}

// next returns the first of the step's blocks that has not been dealt with.
func (s *replayStep) next(blockSize int64) int64 { return max(s.Offset/blockSize, s.done) }

// followReplay is told of each read, and moves the program's place on.
func (e *engine) followReplay(path string, read span) {
	r := e.replay
	if r == nil || r.files[path] == nil {
		return
	}
	steps := r.files[path].steps
	i := slices.IndexFunc(steps, func(s *replayStep) bool {
		return s.Kind == recording.Read && !s.consumed && s.Offset < read.end && read.start < s.Offset+s.Length
	})
	if i < 0 {
		return
	}
	s := steps[i]
	// One read far ahead may be chance, and the steps before it may still come.
	if together := r.repetition.isTogether(s.place, replayDisorder); s.place > r.reached+replayDisorder && !together {
		return
	}
	r.reached = max(r.reached, s.place)
	if read.end >= s.Offset+s.Length {
		e.endStep(s)
	}

	// Steps that the program has passed give up their room: at once if they hold up the replay.
	behind, isFull := r.reached-replayDisorder, r.ahead >= e.world.limits().Window && r.fetched <= r.reached+1
	if isFull {
		behind = r.reached
	}
	for len(r.queue) > 0 && (r.first < behind || r.queue[0].consumed && r.first < r.reached) {
		e.dequeueStep()
	}
}

func (e *engine) endStep(s *replayStep) {
	e.accounts[blocks.History].pending -= s.pending
	e.replay.ahead -= s.ahead
	s.pending, s.ahead, s.consumed = 0, 0, true
}

func (e *engine) dequeueStep() {
	r := e.replay
	s := r.queue[0]
	if !s.consumed && s.pending > 0 {
		for index := s.Offset / e.blockSize; index < s.done; index++ {
			s.file.blocks.Abandon(index)
		}
	}
	e.endStep(s)
	r.queue[0] = nil
	r.queue, r.first, s.file.steps = r.queue[1:], r.first+1, s.file.steps[1:]
	r.looked, r.fetched = max(r.looked, r.first), max(r.fetched, r.first)
	if len(s.file.steps) == 0 {
		delete(r.files, s.Path)
	}
}
