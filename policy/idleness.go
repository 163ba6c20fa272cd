package policy

const (
	generations = 32 // in one capacity's worth of uses
	ageBits     = 11
	maxAge      = 1<<ageBits - 1 // anything older counts as this old

	coldShare = 8 // the cold residents are the longest idle byte in this many
	// departedWeight is how many warm residents a departed object counts for. The
	// departed are what a swap would bring in, and a busy hot set must not speak for them.
	departedWeight = 3
)

// idleness knows how long the residents have gone unused, and how often those that
// have gone longest are used. Its clock counts the bytes of uses in generations,
// and an age is a number of generations.
type idleness struct {
	now      stamp
	passed   int64 // bytes in this generation so far
	capacity func() int64

	// Bytes by the generation of their last use.
	residents, departed [maxAge + 1]int64
	total               int64  // of residents
	coldAge             uint32 // the age from which a resident is cold

	sums  tally             // since the start; only differences count, so they may wrap
	ended [maxAge + 1]tally // sums, as they were at the end of each generation
}

// A tally compares the cold residents with the warm: all that was used after
// them, resident or not.
type tally struct {
	coldUsed, warmUsed int64 // bytes that were used again
	cold, warm         int64 // bytes that could have been, summed over generations
}

func (d *idleness) age(rec record) uint32 {
	return min(uint32(d.now-rec.lastUse())&stampMask, maxAge)
}

func (d *idleness) slot(age uint32) uint32 { return (uint32(d.now) - age) & maxAge }

// enter counts a resident whose last use has this age.
func (d *idleness) enter(rec record, age uint32) {
	rec.setUse((d.now - stamp(age)) & stampMask)
	d.residents[d.slot(age)] += int64(rec.size)
	d.total += int64(rec.size)
}

func (d *idleness) leave(rec record) {
	d.residents[d.slot(d.age(rec))] -= int64(rec.size)
	d.total -= int64(rec.size)
}

// hit counts a use of a resident, and returns the age of the one before.
func (d *idleness) hit(rec record) uint32 {
	age, bytes := d.age(rec), int64(rec.size)
	if age == 0 {
		return 0
	}
	if age >= d.coldAge {
		d.sums.coldUsed += bytes
	} else {
		d.sums.warmUsed += bytes
	}
	d.leave(rec)
	d.enter(rec, 0)
	d.advance(bytes)
	return age
}

// depart counts an object that was evicted or refused.
func (d *idleness) depart(age uint32, bytes int64) { d.departed[d.slot(age)] += bytes }

// returned counts a use of a departed object.
func (d *idleness) returned(age uint32, bytes int64) {
	d.departed[d.slot(age)] = max(0, d.departed[d.slot(age)]-bytes) // it may have another size now
	if age > 0 && age < d.coldAge {
		d.sums.warmUsed += departedWeight * bytes
	}
}

// advance moves the clock on by one use.
func (d *idleness) advance(bytes int64) {
	if d.passed += bytes; d.passed < d.capacity()/generations {
		return
	}
	d.ended[d.slot(0)] = d.sums
	d.now, d.passed = (d.now+1)&stampMask, 0
	d.residents[d.slot(maxAge)] += d.residents[d.slot(0)]
	d.residents[d.slot(0)], d.departed[d.slot(0)] = 0, 0

	cold := d.total
	for d.coldAge = 0; cold-d.residents[d.slot(d.coldAge)] > d.total/coldShare; d.coldAge++ {
		at := d.slot(d.coldAge)
		cold -= d.residents[at]
		d.sums.warm += d.residents[at] + departedWeight*d.departed[at]
	}
	d.sums.cold += cold
}

// coldInUse reports whether, since a use of this age, the cold residents have
// been used as often as the warm, byte for byte.
func (d *idleness) coldInUse(age uint32) bool {
	now, then := d.sums, d.ended[d.slot(age)]
	return float64(now.coldUsed-then.coldUsed)*float64(now.warm-then.warm) >=
		float64(now.warmUsed-then.warmUsed)*float64(now.cold-then.cold)
}
