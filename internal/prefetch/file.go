package prefetch

import (
	"path"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// minRequest keeps the requests of a long fetch large enough to be worth their price.
	minRequest = 1 << 20
	// A prefetched block is wasted once the program has used this many that were
	// requested after it, for each of the readers that take turns.
	maxOvertaken = 64
)

// A span is the bytes of a file from start up to end.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

func totalLength(spans []span) (total int64) {
	for _, s := range spans {
		total += s.length()
	}
	return total
}

// A file is what the engine knows of one that is in use, or is expected to be.
type file struct {
	path   string
	entry  meta.Entry
	size   int64
	kind   string
	blocks blocks.File

	openedAt, lastRead int       // by the job's count of reads
	idle               int       // ticks
	hadOpen, closed    bool      // the kernel reports neither where names cannot change
	openWasLate        bool      // the open waited for a prefetched block, which its first read will count as late
	foreseen           bool      // a follower expected this use
	follower           *follower // that expected this use; nil once it has been hurried
	unread             []prefetched

	footprint footprint
	plan      plan
	streams   *streams // nil until a file of several blocks is read
	rent      fileRent
}

// prefetched is a block that has been requested for a reader who is expected soon.
type prefetched struct {
	index     int64
	by        blocks.Predictor
	overtaken int
}

func (e *engine) newFile(path string, entry meta.Entry) *file {
	size, _ := entry.FileSize()
	return &file{path: path, entry: entry.Clone(), size: size, kind: kindOfName(path), blocks: e.world.open(path, entry)}
}

// kindOfName returns a path's extension, which stands for how programs treat the file. A number is none.
func kindOfName(name string) string {
	if extension := path.Ext(name); strings.Trim(extension, ".0123456789") != "" {
		return extension
	}
	return ""
}

// admit makes a file one of those in use. When there are too many, the half that was read longest ago goes.
func (e *engine) admit(f *file) {
	if old := e.files[f.path]; old != nil && old != f {
		e.writeOff(old)
	}
	if len(e.files) >= e.tableSize() {
		var ages []int
		for _, other := range e.files {
			ages = append(ages, other.lastActive())
		}
		slices.Sort(ages)
		for path, other := range e.files {
			if other.lastActive() <= ages[len(ages)/2] {
				e.writeOff(other)
				delete(e.files, path)
			}
		}
	}
	e.files[f.path] = f
}

func (f *file) lastActive() int { return max(f.openedAt, f.lastRead) }

func (e *engine) blockLength(f *file, index int64) int64 {
	return min(e.blockSize, f.size-index*e.blockSize)
}

// requestSize is how much of a window to ask for at a time: little while the
// window is small, so that several requests share the work, and then the most.
func requestSize(window int64) int64 { return min(max(window/16, minRequest), blocks.MaxRequest) }

// fetch prefetches the blocks of a span, in requests of about step bytes. It
// returns the offset up to which it got, which is short of the end if there was no credit or room.
func (e *engine) fetch(f *file, s span, step int64, by blocks.Predictor) (reached int64) {
	end := e.blocksIn(min(s.end, f.size))
	// A small read from flash is quicker than loading its block, and what rest fetches is not needed soon.
	recall := s.length() >= min(e.blockSize, f.size) && by != blocks.Rest
	for first := max(s.start, 0) / e.blockSize; first < end; first += e.blocksIn(step) {
		part := blocks.Range{File: f.blocks, First: first, End: min(first+e.blocksIn(step), end)}
		absent := f.blocks.Absent(part.First, part.End)
		if len(absent) > 0 && !e.request(f, absent, by) {
			return max(first*e.blockSize, s.start)
		}
		if recall && int64(len(absent)) < part.End-part.First {
			e.world.recall(part)
		}
	}
	return s.end
}

// request asks the source for absent blocks, if there is credit and room, and does the accounts.
func (e *engine) request(f *file, indexes []int64, by blocks.Predictor) bool {
	multiple := int64(creditMultiple)
	if by == blocks.Rest { // which leaves some credit for what is needed sooner
		multiple--
	}
	if !e.credit.covers(e.costOf(f.size, indexes), multiple) {
		return false
	}
	started, ok := f.blocks.Prefetch(indexes, by)
	if !ok {
		e.noRoom = true
		return false
	}
	cost := e.costOf(f.size, started)
	e.credit.spent.add(cost)
	e.accounts[by].fetched += cost.bytes
	e.accounts[by].pending += cost.bytes
	if by == blocks.Rest { // too many to list, and read at any time
		e.rest.unread += int64(len(started))
		return true
	}
	for _, index := range started {
		f.unread = append(f.unread, prefetched{index: index, by: by})
	}
	return true
}

// costOf returns what it takes to fetch some blocks, in ascending order, of a file of that size.
func (e *engine) costOf(size int64, indexes []int64) (cost amount) {
	for i, index := range indexes {
		cost.bytes += min(e.blockSize, size-index*e.blockSize)
		if i == 0 || index != indexes[i-1]+1 {
			cost.requests++
		}
	}
	return cost
}

// noteUse takes the blocks of a read off a file's unread ones, and writes off those that the program has passed by.
func (e *engine) noteUse(f *file, read span, readers int) {
	first, end := read.start/e.blockSize, e.blocksIn(read.end)
	limit, usedLater := maxOvertaken*readers, 0
	for i := len(f.unread) - 1; i >= 0; i-- {
		b := &f.unread[i]
		b.overtaken += usedLater
		switch {
		case first <= b.index && b.index < end:
			usedLater++
			e.accounts[b.by].pending -= e.blockLength(f, b.index)
		case b.overtaken > limit:
			e.waste(f, *b)
		default:
			continue
		}
		f.unread = slices.Delete(f.unread, i, i+1)
	}
}

// writeOff counts all that is unread of a file as wasted.
func (e *engine) writeOff(f *file) {
	for _, b := range f.unread {
		e.waste(f, b)
	}
	f.unread = nil
}

func (e *engine) waste(f *file, b prefetched) {
	f.blocks.Abandon(b.index)
	e.accounts[b.by].pending -= e.blockLength(f, b.index)
	e.accounts[b.by].learn(0, 1)
}
