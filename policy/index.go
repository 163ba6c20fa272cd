package policy

import "slices"

// A ref is the number of a record in the index; 0 is none.
type ref uint32

// A record is all that a Queue knows of one object. Its parts hold no pointers.
type record struct {
	*basics
	*standing
}

// basics are the 40 bytes that every policy needs.
type basics struct {
	key          Key
	offset, size uint32
	home         segmentRef // the real segment; 0 if the record is free
	prev, next   ref        // the objects of home, in offset order
	state        uint32     // hits in the low four bits, the stamp of the last use above
}

// A standing is the 8 bytes that only SLRU and GDSF need.
type standing struct {
	virtual  segmentRef // where its priority has been raised to, or 0
	priority float32    // GDSF: the absolute priority
}

func (b *basics) hits() int        { return int(b.state & 15) }
func (b *basics) setHits(n int)    { b.state = b.state&^15 | uint32(n) }
func (b *basics) lastUse() stamp   { return stamp(b.state >> 4) }
func (b *basics) setUse(now stamp) { b.state = b.state&15 | uint32(now)<<4 }

const (
	chunkRecords = 512
	indexShards  = 1024
)

// An index finds records by key. Records lie in chunks that never move. The hash
// table is in shards that grow by an eighth, one at a time, so that it takes 7.5
// to 9 bytes an object and growing never holds two copies of much.
type index struct {
	basics    []*[chunkRecords]basics
	standings []*[chunkRecords]standing // empty unless ranked
	ranked    bool
	unranked  standing // stands in for all of them otherwise, and stays zero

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

// A slot has its ref in halves, so that it takes six bytes.
type slot struct{ hash, low, high uint16 }

func (s slot) ref() ref { return ref(s.high)<<16 | ref(s.low) }

func (x *index) at(r ref) record {
	rec := record{&x.basics[r/chunkRecords][r%chunkRecords], &x.unranked}
	if x.ranked {
		rec.standing = &x.standings[r/chunkRecords][r%chunkRecords]
	}
	return rec
}

func (x *index) shardOf(key Key) (*shard, uint16) {
	hash := key.hash()
	return &x.shards[hash%indexShards], uint16(hash >> 48)
}

// find returns the key's record, or the ref 0.
func (x *index) find(key Key) (ref, record) {
	s, hash := x.shardOf(key)
	if s.len == 0 {
		return 0, record{}
	}
	for i := s.start(hash); s.slots[i].ref() != 0; i = s.after(i) {
		if s.slots[i].hash == hash {
			if rec := x.at(s.slots[i].ref()); rec.key == key {
				return s.slots[i].ref(), rec
			}
		}
	}
	return 0, record{}
}

// add returns a blank record for a key that is absent.
func (x *index) add(key Key) (ref, record) {
	r := x.free
	if r != 0 {
		x.free = x.at(r).next
	} else {
		x.last++
		r = x.last
		if int(r/chunkRecords) == len(x.basics) {
			x.basics = append(x.basics, new([chunkRecords]basics))
			if x.ranked {
				x.standings = append(x.standings, new([chunkRecords]standing))
			}
		}
	}
	rec := x.at(r)
	*rec.basics, *rec.standing = basics{key: key}, standing{}

	s, hash := x.shardOf(key)
	if s.len >= len(s.slots)*4/5 {
		s.grow()
	}
	s.place(slot{hash, uint16(r), uint16(r >> 16)})
	s.len++
	x.len++
	return r, rec
}

func (x *index) remove(r ref) {
	rec := x.at(r)
	s, hash := x.shardOf(rec.key)
	hole := s.start(hash)
	for s.slots[hole].ref() != r {
		hole = s.after(hole)
	}
	// Pull back each later slot of the run whose probe passes over the hole.
	for i := s.after(hole); s.slots[i].ref() != 0; i = s.after(i) {
		if s.distance(s.start(s.slots[i].hash), i) >= s.distance(hole, i) {
			s.slots[hole], hole = s.slots[i], i
		}
	}
	s.slots[hole] = slot{}
	s.len--
	x.len--
	*rec.basics = basics{next: x.free}
	x.free = r
}

func (s *shard) start(hash uint16) int { return spread(uint32(hash)<<16, len(s.slots)) }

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
	i := s.start(added.hash)
	for s.slots[i].ref() != 0 {
		i = s.after(i)
	}
	s.slots[i] = added
}

func (s *shard) grow() {
	old := s.slots
	s.slots = slices.Grow([]slot(nil), len(old)+len(old)/8+4)
	s.slots = s.slots[:cap(s.slots)] // the allocator rounds up
	for _, moved := range old {
		if moved.ref() != 0 {
			s.place(moved)
		}
	}
}
