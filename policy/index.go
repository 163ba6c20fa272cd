package policy

// A ref is the number of a record in the index; 0 is none.
type ref uint32

// A record is all that a Queue knows of one object, in 48 bytes without pointers.
type record struct {
	key          Key
	offset, size uint32
	home         segmentRef // the real segment; 0 if the record is free
	virtual      segmentRef // RIPQ: where its priority has been raised to, or 0
	prev, next   ref        // the objects of home, in offset order
	priority     float32    // GDSF: the absolute priority
	state        uint32     // hits in the low four bits, the stamp of the last use above
}

func (r *record) hits() int        { return int(r.state & 15) }
func (r *record) setHits(n int)    { r.state = r.state&^15 | uint32(n) }
func (r *record) lastUse() stamp   { return stamp(r.state >> 4) }
func (r *record) setUse(now stamp) { r.state = r.state&15 | uint32(now)<<4 }

const (
	chunkRecords = 512
	indexShards  = 16
)

// An index finds records by key. Records lie in chunks that never move. The hash
// table is in shards that grow by a quarter, one at a time, so that it takes 10
// to 12.5 bytes an object and growing never holds two copies of much.
type index struct {
	chunks []*[chunkRecords]record
	last   ref // the highest ever handed out
	free   ref // linked through next
	len    int
	shards [indexShards]shard
}

// A shard is an open-addressed table with linear probing.
type shard struct {
	slots []slot
	len   int
}

type slot struct {
	hash uint32
	ref  ref
}

func (x *index) at(r ref) *record { return &x.chunks[r/chunkRecords][r%chunkRecords] }

func (x *index) shardOf(key Key) (*shard, uint32) {
	hash := key.hash()
	return &x.shards[hash%indexShards], uint32(hash >> 32)
}

// find returns the key's record, or 0 and nil.
func (x *index) find(key Key) (ref, *record) {
	s, hash := x.shardOf(key)
	if s.len == 0 {
		return 0, nil
	}
	for i := spread(hash, len(s.slots)); s.slots[i].ref != 0; i = s.after(i) {
		if s.slots[i].hash == hash {
			if rec := x.at(s.slots[i].ref); rec.key == key {
				return s.slots[i].ref, rec
			}
		}
	}
	return 0, nil
}

// add returns a blank record for a key that is absent.
func (x *index) add(key Key) (ref, *record) {
	r := x.free
	if r != 0 {
		x.free = x.at(r).next
	} else {
		x.last++
		r = x.last
		if int(r/chunkRecords) == len(x.chunks) {
			x.chunks = append(x.chunks, new([chunkRecords]record))
		}
	}
	rec := x.at(r)
	*rec = record{key: key}

	s, hash := x.shardOf(key)
	if s.len >= len(s.slots)*4/5 {
		s.grow()
	}
	s.place(slot{hash, r})
	s.len++
	x.len++
	return r, rec
}

func (x *index) remove(r ref) {
	rec := x.at(r)
	s, hash := x.shardOf(rec.key)
	hole := spread(hash, len(s.slots))
	for s.slots[hole].ref != r {
		hole = s.after(hole)
	}
	// Pull back each later slot of the run whose probe passes over the hole.
	for i := s.after(hole); s.slots[i].ref != 0; i = s.after(i) {
		if s.distance(spread(s.slots[i].hash, len(s.slots)), i) >= s.distance(hole, i) {
			s.slots[hole], hole = s.slots[i], i
		}
	}
	s.slots[hole] = slot{}
	s.len--
	x.len--
	*rec = record{next: x.free}
	x.free = r
}

func (s *shard) after(i int) int {
	if i+1 == len(s.slots) {
		return 0
	}
	return i + 1
}

func (s *shard) distance(from, to int) int {
	if to < from {
		return to - from + len(s.slots)
	}
	return to - from
}

func (s *shard) place(added slot) {
	i := spread(added.hash, len(s.slots))
	for s.slots[i].ref != 0 {
		i = s.after(i)
	}
	s.slots[i] = added
}

func (s *shard) grow() {
	old := s.slots
	s.slots = make([]slot, len(old)+len(old)/4+8)
	for _, moved := range old {
		if moved.ref != 0 {
			s.place(moved)
		}
	}
}
