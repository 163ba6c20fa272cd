package policy

const (
	admissionGenerations = 64                        // in one capacity's worth of uses
	admissionMemory      = 32 * admissionGenerations // after this long, a key is new again
	staleFactor          = 3
)

// admission keeps a full cache from trading objects for others that are no
// likelier to be used in time, as it would in repeated passes over more data than
// fits. It sorts misses by their reuse distance:
//
//   - A key never seen is admitted, so that a second read is fast.
//   - A key that LRU would still hold is returning. It is admitted with a high
//     priority, so that a new working set displaces a stale one.
//   - Any other key is refused, unless a resident picked at random has been idle
//     staleFactor times as long. Then it counts as returning too.
type admission struct {
	recent window       // the distinct objects last used, resident or not, up to the capacity
	absent fingerprints // the last use of refused and evicted keys
	draws  uint64       // the state of the random choice
}

func newAdmission(capacity int64) *admission {
	return &admission{recent: newWindow(capacity, admissionGenerations), absent: newFingerprints(maxRemembered)}
}

func (a *admission) admit(key Key, size uint32, residents *index) bool {
	last, seen := a.absent.take(key)
	age := a.recent.age(last)
	if !seen || age > admissionMemory {
		return true
	}
	returning := a.recent.remove(last, int64(size))
	a.absent.put(key, a.recent.add(int64(size)), &a.recent, admissionMemory)
	return returning || a.sampleIdle(residents) > staleFactor*age
}

// sampleIdle returns how long a random resident has gone unused.
func (a *admission) sampleIdle(x *index) uint32 {
	for range min(x.len, 8) {
		a.draws++
		if rec := x.at(ref(1 + mix(a.draws)%uint64(x.last))); rec.home != 0 {
			return a.recent.age(rec.lastUse())
		}
	}
	return stampMask // hardly any are left
}

// inserted stamps a new resident and reports whether it is returning.
func (a *admission) inserted(rec *record) bool {
	last, seen := a.absent.take(rec.key)
	returning := seen && a.recent.remove(last, int64(rec.size))
	a.touch(rec)
	return returning
}

func (a *admission) hit(rec *record) {
	a.forget(rec)
	a.touch(rec)
}

func (a *admission) touch(rec *record) { rec.setUse(a.recent.add(int64(rec.size))) }

func (a *admission) forget(rec *record) { a.recent.remove(rec.lastUse(), int64(rec.size)) }

func (a *admission) evicted(rec *record) {
	a.absent.put(rec.key, rec.lastUse(), &a.recent, admissionMemory)
}
