package prefetch

import (
	"slices"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
)

// Rest is the ski-rental rule. Each miss in a file, a folder or a tree is rent.
// Once the rent equals the price, which is the time that fetching the rest would
// take, the rest is bought. So a program never waits more than about twice as
// long as it would have if its future had been known.
//
// Unless the mode is eager, the rest must also be within a multiple of what has
// been read of it, so that a look at a few samples fetches nothing more. A container
// may borrow the credit that the job has earned elsewhere, but only at a higher price.
const (
	// borrowingFactor is how much higher.
	borrowingFactor = 2
	// parallelRequests is how many round trips a purchase is taken to overlap. It
	// can overlap four times as many, but at that price a look at 50 files buys their folder.
	parallelRequests = 32
	maxPurchases     = 16
	// A purchase of announcedFiles gets a line in the log, as it may surprise whoever watches the link.
	announcedFiles = 100
)

// rest is the state of that predictor.
type rest struct {
	containers recent[*container]
	purchases  []*purchase
	unread     int64 // blocks that it has fetched, and still expects to be read
	idle       int   // ticks since one was
}

// A rent is what programs have spent on something.
type rent struct {
	waited time.Duration // for misses
	read   int64         // bytes that came from the source
}

// A fileRent is that of one file.
type fileRent struct {
	rent
	fetched int64 // bytes of the blocks that were read from
	counted bool  // as a part of the folders above it
	bought  bool

	furthest         int64 // of the starts of its streams
	jumps, backwards int   // streams, and those that began far before that
}

func (r *fileRent) noteJump(offset, size int64) {
	r.furthest, r.jumps = max(r.furthest, offset), r.jumps+1
	if offset < r.furthest-size/8 {
		r.backwards++
	}
}

// A container is the files of one kind in a folder, and in all below it.
type container struct {
	rent
	largest    rent   // of one file or subfolder
	known      amount // what the container holds at least, as far as it has been surveyed
	purchasing bool
}

// A purchase is the rest of a file or container, being fetched.
type purchase struct {
	file   *file
	spans  []span // of that, still to be fetched
	route  *route // to the other files; nil for a single one
	ending func()
}

// isDue reports whether rent has reached the price of a rest, and whether the cache has room for that.
func (e *engine) isDue(waited time.Duration, rest amount) bool {
	l := e.world.limits()
	if l.Speed <= 0 || rest.bytes > l.FreeFlash+l.Window/2 {
		return false
	}
	price := l.Latency*time.Duration(1+rest.requests/parallelRequests) + time.Duration(float64(rest.bytes)/l.Speed*float64(time.Second))
	return e.accounts[blocks.Rest].scale(int64(waited)) >= int64(price)
}

// payRent is told of each read of a file, and of its open's wait.
func (e *engine) payRent(f *file, o blocks.Outcome) {
	r := &f.rent
	r.read, r.fetched = r.read+o.Fresh, r.fetched+o.BlockBytes
	if o.Wait == blocks.Miss {
		r.waited += o.Waited
		e.considerFile(f)
	}
	// A container is bought whole file by whole file, so only files that are read that way speak for it.
	consumed := r.fetched == f.size || r.read >= f.size/2
	if consumed && !r.counted && r.read > 0 && !f.foreseen && e.mode.crossesFiles() {
		r.counted = true
		e.payRentAbove(f)
	}
}

// considerFile buys the rest of a file if that is due. It may always double what
// has been fetched. The full multiple is for a program that has read much, all
// over the file; one that goes from front to back, as through a table, will not return for the gaps.
func (e *engine) considerFile(f *file) {
	r := &f.rent
	left, allowed := f.size-r.fetched, r.fetched
	if r.read >= longStream && 3*r.backwards >= r.jumps {
		allowed = max(allowed, creditMultiple*r.read)
	}
	if r.bought || left <= e.blockSize || left > allowed && !e.credit.unbounded || !e.isDue(r.waited, amount{left, left / blocks.MaxRequest}) {
		return
	}
	at := int64(0)
	if f.streams != nil {
		at = f.streams.ago(0).start
	}
	r.bought = e.buy(&purchase{file: f, spans: []span{{at, f.size}, {0, at}}})
}

// payRentAbove adds a file's rent to each container that it is in, and buys those that are due.
func (e *engine) payRentAbove(f *file) {
	paid := rent{f.rent.waited, f.size}
	var above []*container
	for folder, child := f.path, paid; folder != ""; {
		folder, _ = meta.Split(folder)
		c := obtain(&e.rest.containers, folder+"\x00"+f.kind)
		c.waited, c.read = c.waited+paid.waited, c.read+paid.read
		c.largest = rent{max(c.largest.waited, child.waited), max(c.largest.read, child.read)}
		above, child = append(above, c), c.rent
	}
	folder := f.path
	for i, c := range above {
		folder, _ = meta.Split(folder)
		if paid.waited > 0 && !slices.ContainsFunc(above[i:], func(c *container) bool { return c.purchasing }) {
			e.considerContainer(c, folder, f.kind)
		}
	}
}

// considerContainer buys a container if that is due. The rent of its largest part
// does not count, so that reading one subfolder is no reason to fetch those beside it.
func (e *engine) considerContainer(c *container, folder, kind string) {
	isDue := func(all amount, slack int64) bool {
		left := amount{max(all.bytes-c.read, 0) / slack, all.requests / slack}
		waited := c.waited - c.largest.waited
		if !e.credit.unbounded && left.bytes > creditMultiple*(c.read-c.largest.read) {
			return e.credit.covers(amount{bytes: left.bytes}, creditMultiple-1) && e.isDue(waited/borrowingFactor, left)
		}
		return e.isDue(waited, left)
	}
	if !isDue(c.known, 1) {
		return
	}
	// A survey goes on to twice what could be bought now, so that it is seldom repeated.
	s := survey{engine: e, kind: kind, goOn: func(found amount) bool { return isDue(found, 2) }}
	s.folder(folder)
	c.known = s.found
	if s.unlisted > 0 || s.found.bytes <= c.read || !isDue(s.found, 1) {
		return
	}
	p := &purchase{ending: func() { *c = container{} }}
	p.route = newRoute(e, func() {}, func(r *route) {
		w := r.walker()
		w.enter = nil
		visit := w.visit
		w.visit = func(path string, entry meta.Entry, err error) bool {
			return kindOfName(path) != kind && !r.ended || visit(path, entry, err)
		}
		w.folder(folder, meta.Entry{}, w.list(folder, nil))
	})
	c.purchasing = e.buy(p)
	if c.purchasing && s.found.requests >= announcedFiles {
		e.world.announce(folder, s.found.requests, s.found.bytes-c.read)
	}
}

// A survey adds up the files of a kind under a folder, from cached listings.
// It has a few of the folders listed that are not, for the next survey.
type survey struct {
	*engine
	kind     string
	goOn     func(found amount) bool
	found    amount // with a request for each file
	unlisted int
}

func (s *survey) folder(folder string) bool {
	listed := false
	for page := range s.world.cachedPages(folder) {
		listed = page.IsLast()
		var subfolders []string
		for i := range page.Len() {
			entry := page.Entry(i)
			if size, isFile := entry.FileSize(); isFile && kindOfName(entry.Name()) == s.kind {
				s.found.add(amount{size, 1})
			} else if entry.IsFolder() {
				subfolders = append(subfolders, meta.Join(folder, entry.Name()))
			}
		}
		if !s.goOn(s.found) || slices.ContainsFunc(subfolders, func(sub string) bool { return !s.folder(sub) }) {
			return false
		}
	}
	if !listed {
		s.unlisted++
		s.listOnce(folder)
	}
	return s.unlisted < 4*foldersAhead
}

// buy reports whether there was a place for a purchase.
func (e *engine) buy(p *purchase) bool {
	if len(e.rest.purchases) >= maxPurchases {
		p.end()
		return false
	}
	e.rest.purchases, e.rest.idle = append(e.rest.purchases, p), 0
	return true
}

// advancePurchases fetches as far as there is credit and room, the earliest purchase first.
func (e *engine) advancePurchases() {
	e.rest.purchases = slices.DeleteFunc(e.rest.purchases, func(p *purchase) bool {
		over := e.advancePurchase(p)
		if over {
			p.end()
		}
		return over
	})
}

// advancePurchase reports whether a purchase is over.
func (e *engine) advancePurchase(p *purchase) bool {
	for {
		for ; len(p.spans) > 0; p.spans = p.spans[1:] {
			s := &p.spans[0]
			s.start = e.fetch(p.file, *s, blocks.MaxRequest, blocks.Rest)
			if s.start < s.end {
				return false
			}
		}
		if p.route == nil {
			return true
		}
		s, ok := p.route.next()
		if !ok {
			return p.route.ended
		}
		p.file = e.newFile(s.path, s.entry)
		p.spans = []span{{0, p.file.size}}
	}
}

func (p *purchase) end() {
	if p.route != nil {
		p.route.end()
		p.ending()
	}
}

func (e *engine) noteRestUsed(bytes int64) {
	if a := &e.accounts[blocks.Rest]; bytes > 0 {
		a.pending = max(a.pending-bytes, 0)
		e.rest.unread, e.rest.idle = max(e.rest.unread-e.blocksIn(bytes), 0), 0
	}
}

// agePurchases gives up on all that rest has fetched once none of it is being read.
func (e *engine) agePurchases() {
	e.rest.idle++
	if e.rest.idle > idleTicks {
		e.endPurchases()
	}
}

func (e *engine) endPurchases() {
	for _, p := range e.rest.purchases {
		p.end()
	}
	a := &e.accounts[blocks.Rest]
	a.learn(0, min(e.rest.unread, rememberedBlocks/4))
	a.pending, e.rest.purchases, e.rest.unread = 0, nil, 0
}

// payRentForNames is the same rule for listings, whose size is unknown until they
// have been fetched. Misses in a long folder pay for more of its pages.
func (e *engine) payRentForNames(path, name string) {
	f := e.visits.folder(path)
	f.misses++
	if name != "" && f.misses > 1 {
		e.world.listMore(path, name, f.misses)
	}
}
