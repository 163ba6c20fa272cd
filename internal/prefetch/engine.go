package prefetch

import (
	"iter"
	"slices"
	"time"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// tickEvery is how often the engine is told that time has passed.
	tickEvery = time.Second
	// After idleTicks without an access, a file, a follower or the whole job is taken to be over.
	idleTicks = 10
)

// A world is the mount as the engine sees it. No call waits for the source.
// Callbacks run later, on the engine's goroutine.
type world interface {
	open(path string, e meta.Entry) blocks.File
	limits() blocks.Limits
	// recall has those of some blocks that are on flash brought into memory.
	recall(blocks.Range)
	// expectOpen is told of a file that is likely to be opened soon, and of a block of it that has just been requested, or noBlock.
	expectOpen(path string, e meta.Entry, f blocks.File, requested int64)

	// place returns where a name stands in its folder's cached listing, or nil.
	place(folder, name string) (*meta.Page, int)
	// cachedPages yields what is cached of a folder's listing.
	cachedPages(folder string) iter.Seq[*meta.Page]
	// isListed reports whether a folder's first page is fresh or on its way.
	isListed(folder string) bool
	// list fetches the page after previous. It passes nil for a failure.
	list(folder string, previous *meta.Page, then func(*meta.Page))
	// listNow fetches a folder's first page at once, where list may wait for the listing of a whole subtree.
	listNow(folder string)
	// lookUp fetches all that a program's lookup of a path would wait for.
	lookUp(path string, then func(e meta.Entry, found bool))
	// listMore fetches more of a long folder, in which so many lookups have missed.
	listMore(folder, name string, misses int)

	// announce tells the user that a tree is about to be fetched.
	announce(folder string, files, bytes int64)
}

// An engine holds the predictors. It is not safe for concurrent use.
type engine struct {
	world     world
	mode      Mode
	blockSize int64
	budget    budget.Budget

	accounts [blocks.Predictors]account
	listings *listingCredit
	history  *history
	replay   *replay // nil for none; it outlasts jobs, since a program may start late
	job
}

// A job is what is remembered of one spell of activity on the mount.
type job struct {
	credit credit
	idle   int  // ticks
	reads  int  // so far, which orders the reads of all files
	noRoom bool // a prefetch has been refused for want of room, which may soon be there

	files  map[string]*file // that are in use
	kinds  recent[*kind]
	visits visits
	walk   walk

	repetition repetition
	counters   recent[*counter]
	followers  []*follower
	expected   map[access]*expectation

	rest rest
}

func newEngine(w world, mode Mode, blockSize int64, b budget.Budget, listings *listingCredit, h *history) *engine {
	e := &engine{world: w, mode: mode, blockSize: blockSize, budget: b, listings: listings, history: h}
	e.beginJob()
	return e
}

// tableSize is the size of each of the engine's tables. There are six, budgeted
// as eight, and each holds up to twice this many entries of about 256 bytes.
func (e *engine) tableSize() int { return int(e.budget.PerMount(e.budget.Predictors) / 8 / 2 / 256) }

func (e *engine) beginJob() {
	n := e.tableSize()
	e.listings.Store(firstListings)
	e.job = job{
		credit: credit{unbounded: e.mode == Eager},
		files:  map[string]*file{}, kinds: newRecent[*kind](n / 16), visits: newVisits(n),
		counters: newRecent[*counter](n / 2), expected: map[access]*expectation{},
		rest: rest{containers: newRecent[*container](n)},
	}
}

// endJob writes off all that is pending, so that a later job inherits neither this one's credit, nor its patterns, nor its waste.
func (e *engine) endJob() {
	for _, f := range slices.Clone(e.followers) {
		e.endFollower(f)
	}
	for _, f := range e.files {
		e.writeOff(f)
	}
	e.endPurchases()
	for i := range e.accounts {
		e.accounts[i].fade(0)
	}
	e.beginJob()
}

// opened is told of the open of a file that is not wholly cached. It returns what to expect of the program.
func (e *engine) opened(path string, entry meta.Entry) forecast {
	f := e.use(path, entry, false)
	f.hadOpen = true
	return forecast{f.plan.first / e.blockSize, e.kindOf(f).sparse}
}

// openWaits is told when an open has to wait for the source.
func (e *engine) openWaits(path string) {
	if f := e.files[path]; f != nil {
		e.hurry(f)
	}
}

// closed is told when the last program has closed a file.
func (e *engine) closed(path string) {
	if f := e.files[path]; f != nil {
		f.closed = true
		e.learnFootprint(f)
		for _, b := range f.unread {
			f.blocks.Abandon(b.index)
		}
	}
}

// began is told of each read, before it waits.
func (e *engine) began(path string, entry meta.Entry, read span, wait blocks.Wait) {
	f := e.use(path, entry, read.start == 0)
	e.followReplay(path, read)
	e.reads++
	f.lastRead = e.reads
	f.footprint.add(read)
	if wait != blocks.NoWait {
		e.hurry(f)
	}
	if f.size <= e.blockSize {
		e.noteUse(f, read, 1)
		return
	}
	if wait == blocks.Miss {
		e.repeatFootprint(f) // more is known now than when it was opened
	}
	e.followStream(f, read, wait)
}

// ended is told when a read is over, or an open's wait for the first block.
func (e *engine) ended(path string, o blocks.Outcome) {
	e.credit.read.add(amount{o.BlockBytes, o.Blocks})
	f, late := e.files[path], o.Wait == blocks.Late
	if f != nil { // an open waits for a block that only the first read uses
		late, f.openWasLate = late || f.openWasLate, late && o.Fresh == 0
	}
	for by, bytes := range o.Prefetched {
		a := &e.accounts[by]
		a.used += bytes
		a.learn(e.blocksIn(bytes), 0)
		if late {
			a.late += bytes
		}
	}
	e.noteRestUsed(o.Prefetched[blocks.Rest])
	if f != nil {
		e.payRent(f, o)
	}
}

// listed is told of the first page of each folder that a program lists.
func (e *engine) listed(folder string, first *meta.Page) {
	e.noteAccess(access{listing, folder})
	e.followWalk(folder, first)
}

// missed is told when a lookup of a name, or with "" a listing, has to wait for the source.
func (e *engine) missed(folder, name string) {
	if name != "" {
		e.noteAccess(access{lookup, meta.Join(folder, name)})
	} else if place, known := e.history.placeOfFolder(folder); known {
		e.prefetchFoldersAfter(place) // the next access would do that too, but a round trip later
	}
	e.payRentForNames(folder, name)
}

// use returns a file's state. If this begins a use of it, the predictors that work across files hear of that.
// A read at the start of a file that has been read there before begins one, as its open may go unseen.
func (e *engine) use(path string, entry meta.Entry, atStart bool) *file {
	e.idle = 0
	f := e.files[path]
	if f != nil && f.entry == entry && !f.closed && (!atStart || !f.footprint.hasStart()) {
		f.idle = 0
		return f
	}
	if x := e.expected[access{reading, path}]; x != nil && x.file != nil && x.file.entry == entry {
		e.admit(x.file)
	} else if f == nil || f.entry != entry {
		e.admit(e.newFile(path, entry))
	}
	f = e.files[path]
	f.idle, f.closed, f.openedAt = 0, false, e.reads
	e.repeatFootprint(f)
	e.kindOf(f).add(f)
	if e.mode.crossesFiles() && !e.visits.isLatest(path) {
		f.follower = e.noteAccess(access{reading, path})
		f.foreseen = f.follower != nil
		inSequence := f.follower != nil && f.follower.by == blocks.Next
		e.visits.addFile(path, inSequence)
		if !inSequence && !e.findSequence(f) {
			e.findCount(f)
		}
	}
	return f
}

// noteAccess returns the follower that expected an access, or nil.
func (e *engine) noteAccess(a access) *follower {
	e.idle = 0
	e.listings.Add(creditMultiple)
	f := e.confirm(a)
	// The history needs only the start of a sequence, to cover the time until next has found it again.
	if f == nil || f.by != blocks.Next || f.reached <= firstWindow {
		e.followHistory(a, f != nil)
	}
	return f
}

// resume goes on with the prefetches that had to wait for credit or room. It
// reports whether some still wait for room, which comes without an event.
func (e *engine) resume() bool {
	e.noRoom = false
	e.advanceReplay()
	for _, f := range slices.Clone(e.followers) {
		if f.needsAdvance {
			e.advance(f)
		}
	}
	e.advancePurchases()
	return e.noRoom
}

// tick is called every tickEvery until it returns false, which says that the job is over.
func (e *engine) tick() bool {
	for i := range e.accounts {
		e.accounts[i].fade(0.9) // so that a predictor that has backed off gets to try again
	}
	for _, f := range slices.Clone(e.followers) {
		f.idle++
		if f.idle > idleTicks {
			e.endFollower(f)
		}
	}
	for path, f := range e.files {
		f.idle++
		if f.closed || f.idle > idleTicks {
			e.writeOff(f)
		}
		if f.idle > idleTicks {
			delete(e.files, path)
		}
	}
	e.agePurchases()
	e.idle++
	if e.idle > idleTicks {
		e.endJob()
		return false
	}
	return true
}

func (e *engine) blocksIn(bytes int64) int64 { return (max(bytes, 0) + e.blockSize - 1) / e.blockSize }
