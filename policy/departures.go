package policy

// A verdict is what is known of a key that is not resident.
type verdict uint32

const (
	unknown     verdict = iota
	absent              // evicted or refused
	onProbation         // admitted, and not inserted yet
	intoMain            // likewise
)

const (
	// One key in sampledKeys is remembered sampledFor times as long, so that a
	// pass over many times the cache is still told from new data.
	sampledKeys = 64
	sampledFor  = 16
	// minDepartures lets a small cache remember more than its share.
	minDepartures = 1 << 15
)

// departures is a lossy map from keys to verdicts and the ages of their last
// uses. A full bucket forgets its oldest.
type departures struct{ buckets [][8]departure }

// A departure is 0 if free, and otherwise
//
//	| fingerprint, 19 bits | verdict, 2 bits | the low 11 bits of a stamp |
type departure uint32

func (d departure) fingerprint() uint32  { return uint32(d) >> (ageBits + 2) }
func (d departure) verdict() verdict     { return verdict(d) >> ageBits & 3 }
func (d departure) age(now stamp) uint32 { return (uint32(now) - uint32(d)) & maxAge }

// fit gives the table 7 bytes for each resident. Fingerprints cannot be moved to
// a larger table, so it starts afresh, but only when it has fallen a fifth short.
func (t *departures) fit(residents int) {
	if want := max(residents*7/4, minDepartures) / 8; len(t.buckets) < want*4/5 {
		t.buckets = make([][8]departure, want)
	}
}

func (t *departures) locate(key Key) (bucket *[8]departure, fingerprint uint32) {
	hash := key.hash()
	return &t.buckets[spread(uint32(hash>>32), len(t.buckets))], departure(hash).fingerprint()
}

// take returns what is known of a key, and forgets it.
func (t *departures) take(key Key, now stamp) (age uint32, v verdict) {
	bucket, fingerprint := t.locate(key)
	for i, d := range bucket {
		if d != 0 && d.fingerprint() == fingerprint {
			bucket[i] = 0
			return d.age(now), d.verdict()
		}
	}
	return 0, unknown
}

// put records a key that is not in the table.
func (t *departures) put(key Key, v verdict, age uint32, now stamp) {
	bucket, fingerprint := t.locate(key)
	at, oldest := 0, uint32(0)
	for i, d := range bucket {
		if d == 0 {
			at = i
			break
		}
		old := d.age(now)
		if d.fingerprint()%sampledKeys != 0 {
			old *= sampledFor
		}
		if old > oldest {
			at, oldest = i, old
		}
	}
	// Ages wrap, so one that is great already gets room to grow.
	last := (uint32(now) - min(age, maxAge/2)) & maxAge
	bucket[at] = departure(fingerprint<<(ageBits+2) | uint32(v)<<ageBits | last)
}
