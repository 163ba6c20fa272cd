package policy

import (
	"cmp"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// A queueModel is what a caller may believe from the answers it has had.
type queueModel struct {
	t         *rapid.T
	q         *Queue
	places    map[Key]Place
	ends      map[SegmentID]int64 // of every segment not yet released
	sealed    map[SegmentID]bool
	pins      map[Key]int // the round of each pinned key
	round     int
	reclaimed []SegmentID // not yet released
	survivors []Key
	highest   SegmentID
}

func (m *queueModel) open(o QueueOptions) {
	o.Sealed = func(id SegmentID) {
		if m.sealed[id] {
			m.t.Fatalf("segment %d was sealed twice", id)
		}
		m.sealed[id] = true
	}
	var err error
	if m.q, err = NewQueue(o); err != nil {
		m.t.Fatal(err)
	}
}

// place runs a call that may append, and checks the place that it returns.
func (m *queueModel) place(key Key, call func() (Place, bool)) bool {
	wasSealed := maps.Clone(m.sealed)
	p, ok := call()
	if !ok {
		return false
	}
	end, known := m.ends[p.Segment]
	if wasSealed[p.Segment] || int64(p.Offset) != end || !known && p.Segment <= m.highest {
		m.t.Fatalf("%+v is not at the end (%d) of an active or new segment", p, end)
	}
	m.places[key], m.ends[p.Segment], m.highest = p, end+int64(p.Size), max(m.highest, p.Segment)
	if full := m.ends[p.Segment] >= m.q.options.SegmentSize; full != m.sealed[p.Segment] {
		m.t.Fatalf("after %+v, full is %v and sealed is not", p, full)
	}
	return true
}

func (m *queueModel) reclaim() {
	id, survivors, ok := m.q.Reclaim()
	if !ok && len(m.ends) > len(m.reclaimed)+m.inPinnedLog() || ok && (!m.sealed[id] || slices.Contains(m.reclaimed, id)) {
		m.t.Fatalf("Reclaim returned %d, %v with segments %v, of which %v are reclaimed", id, ok, m.ends, m.reclaimed)
	}
	if !ok {
		return
	}
	if !slices.IsSortedFunc(survivors, func(a, b Key) int { return cmp.Compare(m.places[a].Offset, m.places[b].Offset) }) {
		m.t.Fatal("survivors are out of order")
	}
	m.retired(id, survivors)
}

func (m *queueModel) retired(id SegmentID, survivors []Key) {
	maps.DeleteFunc(m.places, func(k Key, p Place) bool { return p.Segment == id && !slices.Contains(survivors, k) })
	m.reclaimed, m.survivors = append(m.reclaimed, id), append(m.survivors, survivors...)
}

func (m *queueModel) inPinnedLog() int {
	if log := m.q.pins.log; log.active != nil {
		return len(log.sealed) + 1
	}
	return len(m.q.pins.log.sealed)
}

func (m *queueModel) sweep() {
	for id := range m.ends {
		m.q.Sweep(id)
	}
	maps.DeleteFunc(m.pins, func(_ Key, round int) bool { return round != m.round })
	m.q.NewRound()
	m.round++
}

// compact judges in steps, between which the next object to be judged may go.
func (m *queueModel) compact(id SegmentID, step int, remove bool) {
	_, known := m.ends[id]
	want := known && !slices.Contains(m.reclaimed, id)
	if m.q.Compact(id) != want {
		m.t.Fatalf("Compact(%d) did not return %v", id, want)
	}
	if !want {
		return
	}
	if m.q.byID[id].inPins {
		var keys []Key
		survivors, _ := m.q.Judge(id, len(m.places))
		for _, o := range survivors {
			keys = append(keys, o.Key)
		}
		m.retired(id, keys)
		return
	}
	m.reclaimed = append(m.reclaimed, id)
	left := slices.Collect(m.q.Objects(id))
	for more := true; more; {
		var survivors []Object
		survivors, more = m.q.Judge(id, step)
		if n := min(step, len(left)); !slices.Equal(survivors, left[:n]) || more != (n < len(left)) {
			m.t.Fatalf("Judge returned %v, %v of %v", survivors, more, left)
		}
		for _, o := range survivors {
			m.survivors = append(m.survivors, o.Key)
		}
		if left = left[len(survivors):]; more && remove {
			m.q.Remove(left[0].Key)
			delete(m.places, left[0].Key)
			left = left[1:]
		}
	}
}

func (m *queueModel) reinsert() {
	key := m.survivors[0]
	m.survivors = m.survivors[1:]
	want := slices.Contains(m.reclaimed, m.places[key].Segment)
	if got := m.place(key, func() (Place, bool) { return m.q.Reinsert(key) }); got != want {
		m.t.Fatalf("Reinsert returned %v", got)
	}
}

func (m *queueModel) release(id SegmentID) {
	m.q.Release(id)
	delete(m.ends, id)
	maps.DeleteFunc(m.pins, func(k Key, _ int) bool { return m.places[k].Segment == id })
	maps.DeleteFunc(m.places, func(_ Key, p Place) bool { return p.Segment == id })
	m.reclaimed = slices.DeleteFunc(m.reclaimed, func(r SegmentID) bool { return r == id })
}

func (m *queueModel) reclaimFully() {
	m.reclaim()
	for len(m.survivors) > 0 {
		m.reinsert()
	}
	for len(m.reclaimed) > 0 {
		m.release(m.reclaimed[0])
	}
}

func (m *queueModel) restart(policy string, forgetful bool) {
	old, o := m.q, m.q.options
	o.Policy, o.FirstSegment = policy, m.highest+1
	m.open(o)
	m.reclaimed, m.survivors = nil, nil
	for _, seg := range old.Order() {
		objects := slices.Collect(old.Objects(seg.ID))
		m.sealed[seg.ID], m.ends[seg.ID] = true, 0
		for i, o := range objects {
			m.ends[seg.ID] = int64(o.Offset + o.Size)
			if forgetful {
				objects[i].Rank, seg.Class = 0, 0
				delete(m.pins, o.Key)
			} else if seg.Class == PinnedClass {
				m.pins[o.Key] = m.round
			}
		}
		if forgetful {
			slices.Reverse(objects)
		}
		m.q.Restore(seg, objects)
	}
}

func (m *queueModel) check() {
	var used int64
	var objects int
	order := m.q.Order()
	for _, seg := range order {
		used += m.ends[seg.ID]
		for o := range m.q.Objects(seg.ID) {
			objects++
			want := m.places[o.Key]
			if found, _ := m.q.Find(o.Key); found != want || want != (Place{seg.ID, o.Offset, o.Size}) {
				m.t.Fatalf("segment %d lists %+v and Find says %+v; want %+v", seg.ID, o, found, want)
			}
		}
	}
	if len(order) != len(m.ends) || used != m.q.Used() || objects != len(m.places) || objects != m.q.Len() {
		m.t.Fatalf("%d segments, %d bytes, %d objects and Len %d; want %d, %d, %d",
			len(order), m.q.Used(), objects, m.q.Len(), len(m.ends), used, len(m.places))
	}
	var pinned int64
	for key := range m.pins {
		if pinned += int64(m.places[key].Size); !m.q.IsPinned(key) {
			m.t.Fatalf("%v has lost its pin", key)
		}
	}
	if n, bytes := m.q.Pinned(); n != len(m.pins) || bytes != pinned {
		m.t.Fatalf("%d objects of %d bytes are pinned; want %d of %d", n, bytes, len(m.pins), pinned)
	}
	checkAccounts(m.t, m.q)
}

// checkAccounts recomputes every sum from the records.
func checkAccounts(t rapid.TB, q *Queue) {
	weights, members := map[*segment]int64{}, map[*segment]int{}
	var live, removed int64
	for _, seg := range q.byID {
		removed += seg.removed
		for r := seg.first; r != 0 && !seg.inPins; r = q.index.at(r).next {
			rec := q.index.at(r)
			at := q.position(rec)
			weights[at] += int64(rec.size)
			members[at]++
			live += int64(rec.size)
			if slices.Index(q.sections, at.section) < slices.Index(q.sections, seg.section) {
				t.Fatalf("a hit lowered %+v", rec)
			}
		}
	}
	for _, sec := range q.sections {
		var weight, length int64
		for _, seg := range append(slices.Clone(sec.sealed), sec.active, sec.virtual) {
			if seg == nil {
				continue
			}
			if seg.section != sec || seg.weight != weights[seg] || seg.id == 0 && (seg.members != members[seg] || seg.members == 0) {
				t.Fatalf("%+v should weigh %d with %d members", seg, weights[seg], members[seg])
			}
			weight += seg.weight
			length += seg.length
		}
		if weight != sec.weight || length != sec.length {
			t.Fatalf("a section weighs %d and is %d long; want %d and %d", sec.weight, sec.length, weight, length)
		}
	}
	if live != q.live || removed != q.removed || len(q.sections) > maxSections {
		t.Fatalf("live %d (want %d), removed %d (want %d), %d sections", q.live, live, q.removed, removed, len(q.sections))
	}
	if r, ok := q.order.(*reuse); ok {
		var residents [maxAge + 1]int64
		for _, seg := range q.byID {
			for at := seg.first; at != 0 && !seg.inPins; at = q.index.at(at).next {
				residents[r.idle.slot(r.idle.age(q.index.at(at)))] += int64(q.index.at(at).size)
			}
		}
		if residents != r.idle.residents || r.idle.total != live {
			t.Fatal("the residents' ages are miscounted")
		}
	}
	if g, ok := q.order.(*gdsf); ok {
		var binned int64
		for i, b := range g.histogram.bins {
			if binned += b.bytes; b.bytes < 0 || b.low > b.high || i > 0 && g.histogram.bins[i-1].high >= b.low {
				t.Fatalf("bad bin %d in %v", i, g.histogram.bins)
			}
		}
		if binned != live || g.histogram.total != live {
			t.Fatalf("the histogram holds %d bytes; want %d", binned, live)
		}
	}
}

func TestQueueMatchesModel(t *testing.T) {
	policies := rapid.SampledFrom(append([]string{"ripq-slru-1", "ripq-slru-8", "ripq-gdsf-1", "ripq-gdsf-8"}, flashPolicies...))
	rapid.Check(t, func(t *rapid.T) {
		m := &queueModel{t: t, places: map[Key]Place{}, ends: map[SegmentID]int64{}, sealed: map[SegmentID]bool{}, pins: map[Key]int{}}
		m.open(QueueOptions{
			Policy:      policies.Draw(t, "policy"),
			Capacity:    rapid.Int64Range(1, 2000).Draw(t, "capacity"),
			SegmentSize: rapid.Int64Range(1, 100).Draw(t, "segment size"),
			Admission:   rapid.Bool().Draw(t, "admission"),
		})
		keys := rapid.Map(rapid.Uint64Range(0, 150), func(n uint64) Key { return Key{n / 8, n % 8} })
		anySegment := func() SegmentID { return m.highest + 1 - SegmentID(rapid.IntRange(0, int(m.highest)).Draw(t, "age")) }
		use := func(t *rapid.T) {
			for _, key := range rapid.SliceOfN(keys, 5, 40).Draw(t, "keys") {
				size := uint32(key.hash() % 40)
				if _, ok := m.places[key]; !ok && m.q.Admit(key, size) {
					m.place(key, func() (Place, bool) { return m.q.Insert(key, size), true })
				} else {
					m.q.Hit(key)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"":    func(*rapid.T) { m.check() },
			"use": use,
			"use and make room": func(t *rapid.T) {
				use(t)
				for m.q.Used()-m.q.pins.log.length > m.q.options.Capacity {
					m.reclaimFully()
				}
			},
			"reclaim": func(*rapid.T) { m.reclaim() },
			"reinsert": func(*rapid.T) {
				if len(m.survivors) > 0 {
					m.reinsert()
				}
			},
			"compact": func(t *rapid.T) {
				m.compact(anySegment(), rapid.IntRange(1, 4).Draw(t, "step"), rapid.Bool().Draw(t, "remove"))
			},
			"release": func(*rapid.T) { m.release(anySegment()) },
			"seal":    func(*rapid.T) { m.q.Seal(anySegment()) },
			"pad": func(*rapid.T) {
				id := anySegment()
				end, known := m.ends[id]
				if known && !m.sealed[id] {
					m.ends[id] += 7
				}
				m.q.Pad(id, uint32(end+7))
			},
			"remove": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				m.q.Remove(key)
				delete(m.places, key)
				delete(m.pins, key)
			},
			"replace": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				m.place(key, func() (Place, bool) { return m.q.Replace(key, rapid.Uint32Range(1, 40).Draw(t, "size")), true })
				if _, pinned := m.pins[key]; pinned {
					m.pins[key] = m.round
				}
			},
			"pin": func(t *rapid.T) {
				for _, key := range rapid.SliceOfN(keys, 1, 10).Draw(t, "keys") {
					if m.pins[key] = m.round; !m.q.Pin(key) {
						m.place(key, func() (Place, bool) { return m.q.InsertPinned(key, 20), true })
					}
				}
			},
			"sweep":   func(*rapid.T) { m.sweep() },
			"restart": func(t *rapid.T) { m.restart(policies.Draw(t, "policy"), rapid.Bool().Draw(t, "forgetful")) },
		})
		m.sweep()
		m.sweep()
		for id := range m.ends {
			if m.q.byID[id].inPins {
				m.compact(id, 1, false)
			}
		}
		for rounds := (s3MaxHits + 2) * (len(m.ends) + len(m.places)); len(m.ends) > 0; rounds-- {
			if rounds == 0 {
				t.Fatal("reclaiming does not empty the queue")
			}
			m.reclaimFully()
		}
		m.check()
	})
}

// skewed draws from n keys, the low ones far more often.
func (s *store) skewed(n int) Key {
	f := s.random.Float64()
	return Key{Lo: uint64(f * f * f * float64(n))}
}

func TestSectionsKeepTheirSizes(t *testing.T) {
	for _, policy := range []string{"ripq-slru-3", "ripq-gdsf-3"} {
		const capacity, segmentSize, largest = 1 << 18, 1 << 10, 256
		s := newStore(t, QueueOptions{Policy: policy, Capacity: capacity, SegmentSize: segmentSize}, 1)
		for i := range 30_000 {
			key := s.skewed(10_000)
			s.use(key, uint32(1+key.hash()%largest))
			if i < 15_000 || i%200 > 0 {
				continue
			}
			checkAccounts(t, s.Queue)
			// The sizes are restored once a segment's worth of change has come in.
			const share, slack = capacity / targetSections, 4 * segmentSize
			for j, sec := range s.sections {
				if sec.weight > 2*share+slack || j > 0 && sec.weight+s.sections[j-1].weight < share-slack {
					t.Fatalf("%s: section %d weighs %d, and a share is %d", policy, j, sec.weight, share)
				}
			}
		}
	}
}

func TestHitsAloneReachTheTopLevel(t *testing.T) {
	s := newStore(t, QueueOptions{Policy: "ripq-slru-3", Capacity: 512 * blockSize, SegmentSize: 4 * blockSize}, 1)
	for range 4 {
		s.pass(1, 1, true)
	}
	if top := s.sections[len(s.sections)-1]; top.weight == 0 || top.weight > s.live/3 {
		t.Errorf("the top section holds %d of %d bytes", top.weight, s.live)
	}
}

func TestManyHitsCostOneWrite(t *testing.T) {
	s := newStore(t, QueueOptions{Policy: "ripq-slru-3", Capacity: 1000, SegmentSize: 10}, 1)
	for i := range uint64(100) {
		s.use(Key{Lo: i}, 10)
	}
	before, _ := s.Find(Key{})
	for range 10 {
		s.Hit(Key{})
	}
	if after, _ := s.Find(Key{}); after != before || s.Used() != 1000 {
		t.Fatalf("hits moved the object from %+v to %+v", before, after)
	}
	moves := 0
	for s.Len() > 0 {
		id, survivors, _ := s.Reclaim()
		for _, key := range survivors {
			s.Reinsert(key)
			moves++
		}
		s.Release(id)
	}
	if moves != 1 {
		t.Errorf("%d objects were rewritten; want 1", moves)
	}
}

func TestGDSFPrefersSmallObjects(t *testing.T) {
	for _, admission := range []bool{false, true} {
		s := newStore(t, QueueOptions{Policy: "ripq-gdsf-3", Capacity: 1 << 20, SegmentSize: 8 << 10, Admission: admission}, 1)
		var hits [2]int
		for range 40_000 {
			n := s.random.Uint64N(2000)
			if s.use(Key{Lo: n}, uint32(200+n%2*3800)) {
				hits[n%2]++
			}
		}
		if hits[0] < 2*hits[1] {
			t.Errorf("admission %v: small objects hit %d times and large ones %d", admission, hits[0], hits[1])
		}
	}
}

func TestGDSFKeepsItsPrecision(t *testing.T) {
	s := newStore(t, QueueOptions{Policy: "ripq-gdsf-3", Capacity: 64 * blockSize, SegmentSize: blockSize}, 1)
	s.order.(*gdsf).lowest = 1000 // as after years of tiny objects
	s.pass(1, 4, false)
	for range 3 {
		s.pass(2, 0.25, false)
	}
	s.pass(3, 1.25, false)
	if missed := s.pass(2, 0.25, false); missed > 0.1 {
		t.Errorf("hits earned nothing: %.2f of the set is gone", missed)
	}
	checkAccounts(t, s.Queue)
}

func TestAdmitsEverythingWhileThereIsRoom(t *testing.T) {
	eachStore(t, func(t *testing.T, fresh func() *store) {
		s := fresh()
		for range 3 {
			s.pass(1, 3, true)
		}
		for _, seg := range s.Order() {
			for _, o := range slices.Collect(s.Objects(seg.ID)) {
				s.Remove(o.Key)
			}
		}
		s.pass(1, 0.8, false)
		if missed := s.pass(1, 0.8, false); missed > 0 {
			t.Errorf("an emptied cache missed %.2f of a second pass", missed)
		}
	})
}

func TestRestoreSkipsWhatIsPresent(t *testing.T) {
	s := newStore(t, QueueOptions{Policy: "s3fifo", Capacity: 10, SegmentSize: 10, FirstSegment: 3}, 1)
	s.Restore(Segment{ID: 9}, []Object{{Key: Key{Lo: 1}, Size: 20}})
	s.Restore(Segment{ID: 4}, []Object{{Key: Key{Lo: 1}, Size: 5}, {Key: Key{Lo: 2}, Offset: 5, Size: 5}})
	s.Restore(Segment{ID: 4}, []Object{{Key: Key{Lo: 3}, Size: 5}})
	if p, _ := s.Find(Key{Lo: 1}); p != (Place{9, 0, 20}) || s.Len() != 2 || s.Used() != 30 {
		t.Errorf("found %+v among %d objects in %d bytes", p, s.Len(), s.Used())
	}
	if p := s.Insert(Key{Lo: 4}, 1); p.Segment != 10 {
		t.Errorf("the next segment is %d; want 10", p.Segment)
	}
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// The collector lets the heap grow a tenth past what is live.
func TestQueueTakesAtMost64BytesAnObject(t *testing.T) {
	for _, policy := range []string{"default", "ripq-gdsf-3"} {
		for _, n := range []int64{200_000, 230_000} {
			before := liveHeap()
			s := newStore(t, QueueOptions{Policy: policy, Capacity: n * blockSize, SegmentSize: 256 * blockSize}, 1)
			fixed := liveHeap() - before
			for i := range uint64(n + n/10) {
				s.use(Key{Lo: i}, blockSize)
			}
			each := 1.1 * float64(liveHeap()-before-fixed) / float64(s.Len())
			if t.Logf("%s: %d bytes, and %.1f for each of %d objects", policy, fixed, each, n); each > 64 || fixed > 512<<10 {
				t.Fail()
			}
		}
	}
}

func TestPolicyNames(t *testing.T) {
	for _, name := range []string{"Default", "ripq-reuse", "s3fifo", " S3-FIFO ", "RIPQ-SLRU-1", "ripq-gdsf-8"} {
		if err := CheckFlashPolicy(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", "clfus", "ripq-slru", "ripq-slru-0", "ripq-gdsf-9", "ripq-slru-L"} {
		if err := CheckFlashPolicy(name); err == nil || !strings.Contains(err.Error(), "ripq-gdsf-L") {
			t.Errorf("%q: %v", name, err)
		}
	}
	if err := CheckRAMPolicy("lru"); err == nil || !strings.Contains(err.Error(), "clfus or s3fifo") {
		t.Errorf("lru: %v", err)
	}
	if err := CheckRAMPolicy("CLFUS"); err != nil {
		t.Error(err)
	}
}
