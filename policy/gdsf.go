package policy

// gdsf is Greedy-Dual-Size-Frequency on RIPQ. An object's absolute priority is
// lowest + min(L, uses)/size, and a histogram turns that into a relative one.
// lowest follows the priority of what is evicted, which is how idle objects age.
type gdsf struct {
	ripq
	maxUses   int
	lowest    float64
	histogram histogram

	// Of the objects evicted from the last victim: their bytes, and their
	// priorities weighted by bytes.
	evictedBytes, evictedSum float64
}

var _ order = (*gdsf)(nil)

func newGDSF(q *Queue, maxUses int) *gdsf {
	// The empty section at the tail takes what ranks below all that came before.
	q.sections = []*section{{}, {}}
	return &gdsf{ripq: ripq{q, func() float64 { return float64(max(1, q.live)) }}, maxUses: maxUses}
}

// enter sets an object's uses and absolute priority, and returns the relative one.
func (g *gdsf) enter(rec *record, uses int) float64 {
	rec.setHits(min(uses, g.maxUses))
	rec.priority = float32(g.lowest + float64(rec.hits())/float64(max(1, rec.size)))
	return g.histogram.add(rec.priority, int64(rec.size))
}

func (g *gdsf) insert(rec *record, returning bool) *section {
	g.rebalance()
	g.age()
	if returning {
		return g.sectionAt(g.enter(rec, g.maxUses))
	}
	return g.sectionAt(g.enter(rec, 1))
}

func (g *gdsf) hit(rec *record) {
	g.age()
	g.forget(rec)
	g.increase(rec, g.enter(rec, rec.hits()+1))
}

func (g *gdsf) forget(rec *record) { g.histogram.remove(rec.priority, int64(rec.size)) }

func (g *gdsf) survives(rec *record) bool {
	if g.ripq.survives(rec) {
		return true
	}
	// Behind the admission filter, objects that were used once age nothing, or
	// a long scan would wear down any working set.
	if g.q.filter == nil || rec.hits() >= min(2, g.maxUses) {
		g.evictedBytes += float64(rec.size)
		g.evictedSum += float64(rec.size) * float64(rec.priority)
	}
	return false
}

// age raises lowest to the mean priority of the latest evictions. The queue is
// only roughly sorted, so its true minimum is a straggler that says little.
func (g *gdsf) age() {
	if g.evictedBytes > 0 {
		g.lowest = max(g.lowest, g.evictedSum/g.evictedBytes)
		g.evictedBytes, g.evictedSum = 0, 0
	}
}

func (g *gdsf) rank(rec *record) uint8 {
	if rec.hits() < 2 {
		return 0
	}
	return toByte(float64(rec.hits()) / float64(g.maxUses))
}

func (g *gdsf) restoreSegment(uint8) *section { return g.q.sections[0] }

func (g *gdsf) restoreObject(rec *record, rank uint8) {
	g.enter(rec, max(1, fromByte(rank, g.maxUses)))
	if rank > 0 {
		g.increase(rec, 1)
	}
}
