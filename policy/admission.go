package policy

import "math"

const (
	admissionGenerations = 64                        // in one capacity's worth of uses
	admissionMemory      = 32 * admissionGenerations // after this long, a key is new again
	staleFactor          = 3
)

// admission keeps a full cache from trading objects for others that are no
// likelier to be used in time, as it would in repeated passes over more data than
// fits. The first rule that applies decides a miss:
//
//  1. A key never seen is admitted, so that a second read is fast.
//  2. A key that LRU would still hold is admitted as returning, if lately the
//     cache has lost far more against LRU than it has gained: the working set
//     has moved.
//  3. Any key is admitted while recent use predicts the next one.
//  4. A key is admitted as returning if a resident picked at random has been
//     idle far longer than the key was away.
//  5. The rest are refused.
//
// A returning key enters with a high priority.
type admission struct {
	recent window       // what LRU would hold: the distinct objects last used, resident or not
	absent fingerprints // the last use of refused and evicted keys
	draws  uint64       // the state of the random choice

	lately, longRun reuses
	faded           stamp // when those two last faded
}

// reuses counts the bytes of repeated uses, and fades with time.
type reuses struct {
	gained float64 // hits that LRU would have missed
	lost   float64 // misses that LRU would have hit
	near   float64 // uses after half to all of LRU's reach
	far    float64 // uses after once to twice its reach
}

func (r *reuses) fade(halvings float64) {
	keep := math.Exp2(-halvings)
	*r = reuses{r.gained * keep, r.lost * keep, r.near * keep, r.far * keep}
}

// recencyPays reports whether reuse thins out with distance, and keeping old
// residents gains little. In passes over a large set, neither is so.
func (r *reuses) recencyPays() bool { return r.far < 2*r.near && r.gained < 2*r.lost }

func newAdmission(capacity int64) *admission {
	return &admission{
		recent: newWindow(capacity, admissionGenerations),
		absent: newFingerprints(maxRemembered),
		// A second pass opens with its shortest distances, so rule 3 must wait for more evidence.
		longRun: reuses{gained: float64(capacity) / 2},
	}
}

// admit leaves a fresh stamp for a key that is refused or returning; inserted
// knows a returning key by it.
func (a *admission) admit(key Key, size uint32, q *Queue) bool {
	last, seen := a.absent.take(key)
	age := a.recent.age(last)
	if !seen || age > admissionMemory {
		return true
	}
	moved := a.reused(last, size, false) && a.lately.lost > staleFactor*a.lately.gained
	if !moved && a.longRun.recencyPays() {
		return true
	}
	a.absent.put(key, a.recent.add(int64(size)), &a.recent, admissionMemory)
	return moved || a.sampleIdle(q) > staleFactor*age
}

// reused counts a use of a known key. It takes the last use out of recent, and
// reports whether that was inside.
func (a *admission) reused(last stamp, size uint32, hit bool) bool {
	if age := a.recent.age(a.faded); age > 0 {
		capacities := float64(age) / admissionGenerations
		a.lately.fade(capacities * 3)
		a.longRun.fade(capacities / 4)
		a.faded = a.recent.now
	}
	age, reach, bytes := a.recent.age(last), a.recent.span(), float64(size)
	recent := a.recent.remove(last, int64(size))
	for _, r := range [...]*reuses{&a.lately, &a.longRun} {
		if hit && !recent {
			r.gained += bytes
		} else if !hit && recent {
			r.lost += bytes
		}
		if recent && 2*age > reach {
			r.near += bytes
		} else if !recent && age <= 2*reach {
			r.far += bytes
		}
	}
	return recent
}

// sampleIdle returns how long a random resident has gone unused.
func (a *admission) sampleIdle(q *Queue) uint32 {
	x := &q.index
	for range min(x.len, 64) {
		a.draws++
		if rec := x.at(ref(1 + mix(a.draws)%uint64(x.last))); rec.home != 0 && !q.home(rec).inPins {
			return a.recent.age(rec.lastUse())
		}
	}
	return stampMask // hardly any are left
}

// inserted stamps a new resident and reports whether it is returning.
func (a *admission) inserted(rec record) bool {
	last, seen := a.absent.take(rec.key)
	returning := seen && a.recent.remove(last, int64(rec.size))
	a.touch(rec)
	return returning
}

func (a *admission) hit(rec record) {
	a.reused(rec.lastUse(), rec.size, true)
	a.touch(rec)
}

func (a *admission) touch(rec record) { rec.setUse(a.recent.add(int64(rec.size))) }

func (a *admission) forget(rec record) { a.recent.remove(rec.lastUse(), int64(rec.size)) }

func (a *admission) evicted(rec record) {
	a.absent.put(rec.key, rec.lastUse(), &a.recent, admissionMemory)
}
