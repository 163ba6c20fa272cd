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
	return &gdsf{ripq: ripq{q: q, size: func() float64 { return float64(max(1, q.live)) }}, maxUses: maxUses}
}

// enter sets an object's uses and absolute priority, and returns the relative one.
func (g *gdsf) enter(rec record, uses int) float64 {
	rec.setHits(min(uses, g.maxUses))
	rec.priority = float32(g.lowest + float64(rec.hits())/float64(max(1, rec.size)))
	return g.histogram.add(rec.priority, int64(rec.size))
}

func (g *gdsf) insert(rec record, returning bool) *section {
	g.rebalance(true)
	g.age()
	if returning {
		return g.sectionAt(g.enter(rec, g.maxUses))
	}
	p := g.enter(rec, 1)
	// GDSF ages a working set out within L cachefuls of a scan. Behind the
	// admission filter, which promotes what returns, a newcomer can safely start
	// as low as in SLRU, unless it is much smaller than most.
	if q := g.q; q.filter != nil && 2*int64(rec.size) >= q.live/int64(q.Len()-q.pins.objects) {
		p = min(p, 1/float64(g.maxUses))
	}
	return g.sectionAt(p)
}

func (g *gdsf) hit(rec record) {
	g.age()
	g.forget(rec)
	g.increase(rec, g.enter(rec, rec.hits()+1))
	g.afterHit(rec)
}

func (g *gdsf) forget(rec record) { g.histogram.remove(rec.priority, int64(rec.size)) }

func (g *gdsf) resized(rec record) { g.histogram.add(rec.priority, int64(rec.size)) }

func (g *gdsf) survives(rec record) bool {
	if g.ripq.survives(rec) {
		return true
	}
	g.evictedBytes += float64(rec.size)
	g.evictedSum += float64(rec.size) * float64(rec.priority)
	return false
}

// age raises lowest to the mean priority of the latest evictions. The queue is
// only roughly sorted, so its true minimum is a straggler that says little. Tiny
// objects stranded at the tail are worth far more than the rest, though, so
// lowest never passes the bottom section's worth of what remains.
func (g *gdsf) age() {
	if g.evictedBytes > 0 {
		g.lowest = max(g.lowest, min(g.evictedSum/g.evictedBytes, float64(g.histogram.quantile(1.0/targetSections))))
		g.evictedBytes, g.evictedSum = 0, 0
		if g.lowest*float64(g.q.live) > float64(g.q.Len())*(1<<16) {
			g.rebase()
		}
	}
}

// rebase takes lowest off every priority, before it grows so large that a float32
// has no digits left for uses/size. That takes thousands of cachefuls.
func (g *gdsf) rebase() {
	g.histogram = histogram{}
	for r := ref(1); r <= g.q.index.last; r++ {
		if rec := g.q.index.at(r); rec.home != 0 && !g.q.home(rec).inPins {
			rec.priority = float32(float64(rec.priority) - g.lowest)
			g.histogram.add(rec.priority, int64(rec.size))
		}
	}
	g.lowest = 0
}

// class is unknown: a high place may be owed to a small size, and Rank has the uses.
func (g *gdsf) class(*section) uint8 { return 0 }

func (g *gdsf) rank(rec record) uint8 {
	if rec.hits() < 2 {
		return 0
	}
	return toByte(float64(rec.hits()) / float64(g.maxUses))
}

func (g *gdsf) restoreSegment(uint8) *section { return g.q.sections[0] }

func (g *gdsf) restoreObject(rec record, class, rank uint8) {
	uses := max(1, fromByte(rank, g.maxUses))
	if fromByte(class, 3) == 3 {
		uses = g.maxUses // only hits take an object to SLRU's top
	}
	g.enter(rec, uses)
	if rank > 0 {
		g.increase(rec, 1)
	}
}
