package policy

const (
	probationShare = 20 // probation is one byte in this many
	runShare       = 3  // and a run may claim one in this many
	// runPenalty lets an old object all but end a run. If one ended it outright,
	// chance matches of fingerprints would end every run in a large cache.
	runPenalty = 512

	// Hits are counted in thirds, and a use in the same generation as the last
	// counts for one: a burst on a new object says little about its future.
	fullHit = 3
	maxHits = 2 * fullHit

	unprovenClass = 1
	provenClass   = 254
)

// reuse is the default priority function. Its queue has three sections:
//
//   - probation takes new objects. One that is hit there moves to main, and any
//     other leaves its last use among the departed.
//   - main holds what has been used again, and requeues what has hits left.
//   - spare, at the tail, holds what passed probation unused while nothing proven
//     needed the room. Segments slide into it without being rewritten.
//
// An object that returns enters main if it was away for less time than the cold
// residents have been idle, and otherwise starts over. But if, while it was away,
// the cold residents were used as often as the rest, as in passes over more data
// than fits, no swap can gain anything, and it is refused.
//
// A run of new objects, with nothing old used in between, may be a large file
// that will be read again. It keeps all it can get of spare, and takes from main
// until it has a third of the cache.
type reuse struct {
	q                      *Queue
	spare, probation, main *section
	idle                   idleness
	departed               departures

	run     int64  // bytes of new objects, less runPenalty times those of old ones
	runFile uint64 // the Hi of the last new object
	owed    int64  // the penalty for hits since then, which is waived within one file
}

var (
	_ order = (*reuse)(nil)
	_ gate  = (*reuse)(nil)
)

func newReuse(q *Queue) *reuse {
	r := &reuse{q: q, spare: &section{}, probation: &section{}, main: &section{}}
	r.idle.capacity = q.capacity
	r.departed.fit(0)
	q.sections = []*section{r.spare, r.probation, r.main}
	return r
}

func (r *reuse) probationSize() int64 { return r.q.capacity() / probationShare }

// inRun is true a little before the run's first object would leave probation.
func (r *reuse) inRun() bool { return r.run > r.probationSize()/4*3 }

func (r *reuse) extendRun(bytes int64) { r.run = max(0, min(r.run+bytes, 2*r.probationSize())) }

// admit leaves its verdict among the departed, for insert.
func (r *reuse) admit(key Key, size uint32, mayRefuse bool) bool {
	bytes, v := int64(size), onProbation
	if age, was := r.departed.take(key, r.idle.now); was == absent {
		r.extendRun(-runPenalty * bytes)
		r.idle.returned(age, bytes)
		// Few objects of a pass return this soon, and what is read in a loop beside it must get in.
		futile := age > r.idle.coldAge/8 && r.idle.coldInUse(age)
		if futile && mayRefuse {
			v = absent
		} else if !futile && age < r.idle.coldAge {
			v = intoMain
		}
	} else {
		if key.Hi != r.runFile {
			r.extendRun(-r.owed)
		}
		r.runFile, r.owed = key.Hi, 0
		r.extendRun(bytes)
	}
	r.idle.advance(bytes)
	if v == absent {
		r.depart(key, 0, size)
		return false
	}
	r.departed.put(key, v, 0, r.idle.now)
	return true
}

func (r *reuse) depart(key Key, age, size uint32) {
	r.departed.fit(int(r.q.index.last))
	r.departed.put(key, absent, age, r.idle.now)
	r.idle.depart(age, int64(size))
}

func (r *reuse) insert(rec record, _ bool) *section {
	age, v := r.departed.take(rec.key, r.idle.now)
	if v == unknown || v == absent { // nobody asked admit
		v, age = intoMain, 0
		r.idle.advance(int64(rec.size))
		r.extendRun(-int64(rec.size))
	}
	r.idle.enter(rec, age)
	if r.inRun() || r.q.hasRoom(rec.size) {
		for seg := r.overdue(); seg != nil; seg = r.overdue() {
			seg.detach()
			r.spare.adopt(seg)
		}
	}
	if v == intoMain {
		return r.main
	}
	return r.probation
}

// overdue returns probation's oldest segment if all its objects have had their time, or nil.
func (r *reuse) overdue() *segment {
	if p := r.probation; len(p.sealed) > 0 && p.length-p.sealed[0].length >= r.probationSize() {
		return p.sealed[0]
	}
	return nil
}

func (r *reuse) hit(rec record) {
	age, worth := r.idle.hit(rec), fullHit
	if age > generations/4 {
		r.owed = min(r.owed+runPenalty*int64(rec.size), r.run)
	}
	if age == 0 && r.q.home(rec).section != r.main {
		worth = 1
	}
	rec.setHits(min(rec.hits()+worth, maxHits))
}

func (r *reuse) victim() *segment {
	if seg := r.overdue(); seg != nil && !r.inRun() {
		return seg
	}
	spare, main := r.spare.oldest(), r.main.oldest()
	if spare != nil && (main == nil || !r.inRun() ||
		r.spare.length-spare.length+r.probation.length >= r.q.capacity()/runShare) {
		return spare
	}
	if main != nil {
		return main
	}
	return r.probation.oldest()
}

// survives also charges a survivor for its next stay.
func (r *reuse) survives(rec record) bool {
	switch {
	case rec.hits() < fullHit:
		r.depart(rec.key, r.idle.age(rec), rec.size)
		return false
	case r.q.home(rec).origin == r.main:
		rec.setHits(rec.hits() - fullHit)
	default:
		rec.setHits(0)
	}
	return true
}

func (r *reuse) reinsert(record) *section { return r.main }

func (r *reuse) forget(rec record) { r.idle.leave(rec) }

func (r *reuse) resized(rec record) { r.idle.enter(rec, r.idle.age(rec)) }

func (r *reuse) class(sec *section) uint8 {
	if sec == r.main {
		return provenClass
	}
	return unprovenClass
}

func (r *reuse) rank(rec record) uint8 {
	return uint8(rec.hits() / fullHit * 255 / (maxHits / fullHit))
}

// restoreSegment takes the lowest third of another policy's classes to be unproven.
func (r *reuse) restoreSegment(class uint8) *section {
	if fromByte(class, 3) <= 1 {
		return r.spare
	}
	return r.main
}

// restoreObject takes the last use to be a cacheful ago.
func (r *reuse) restoreObject(rec record, _, rank uint8) {
	rec.setHits(fromByte(rank, maxHits/fullHit) * fullHit)
	r.idle.enter(rec, generations)
}
