// Package pattern says which bytes of a file will probably be read next. Its
// three detectors see only offsets and lengths: no clock, lock or I/O.
//
//	stream.go  reads that follow each other, forwards or backwards
//	stride.go  streams that start at intervals: strides, and columns of row groups
//	sweep.go   a file that is being consumed in any order
//
// They see what the kernel asks for, which is not quite what a program reads:
// requests of one reader come out of order, and run a little past its end.
package pattern

// MaxRange is the most that is asked of a Fetcher at once.
const MaxRange = 4 << 20

// minRange keeps requests large enough to be worth their price.
const minRange = 1 << 20

// A Need says how soon bytes are expected to be read.
type Need uint8

const (
	// Soon asks for bytes that only the source has.
	Soon Need = iota
	// Next asks for bytes that are on flash to be brought into memory.
	Next
	// Later asks for bytes that only the source has, when there is nothing better to do.
	Later
)

// A Fetcher decides about guesses.
type Fetcher interface {
	// Fetch is asked for the blocks from first up to end. After false it is asked again at a later read.
	Fetch(first, end int64, need Need) bool
}

// Limits are how far ahead to look, in bytes.
type Limits struct {
	Reach int64 // of what is fetched into memory
	Room  int64 // of what may be put on flash unread
}

// A Read is one request for bytes of a file.
type Read struct {
	Offset, Length int64
	Waits          bool // some of its bytes are not in memory yet
	Missed         bool // some of them nobody had asked the source for
}

// A File follows the reads of one file. It is not safe for concurrent use.
type File struct {
	size, block int64
	maxStreams  int

	streams []stream
	reads   int64 // so far, which serves as a clock
	history history
	stride  stride
	sweep   sweep
}

// New returns a File that follows up to maxStreams readers at once.
func New(size, blockSize int64, maxStreams int) *File {
	return &File{size: size, block: blockSize, maxStreams: maxStreams}
}

// A Ticket stands for a read that has been asked for.
type Ticket struct {
	slot int
	run  int64
}

// Ask notes a read, and passes on what it gives reason to expect. The head is
// how the mount's last stream from the start of a file went.
func (f *File) Ask(r Read, head Head, limits Limits, to Fetcher) Ticket {
	slot, isNew := f.follow(r, head)
	s := &f.streams[slot]
	f.readAhead(s, limits.Reach, to)
	if isNew {
		f.stride.detect(&f.history, f.block)
		f.stride.guess(f, limits.Reach, to)
		f.sweep.jumped(f, r.Offset, limits.Room)
	}
	f.sweep.guess(f, r, limits, to)
	return Ticket{slot, s.run}
}

// Delivered notes that a read has got n bytes, fresh of them from the source.
// It returns how far its stream has come, if that began at the start of the file.
func (f *File) Delivered(t Ticket, n, fresh int64) (head Head, fromStart bool) {
	f.sweep.fresh += fresh
	s := &f.streams[t.slot]
	if s.run != t.run {
		return Head{}, false
	}
	s.delivered += n
	// A stream that is over must not pass for the next read of the file.
	s.over = s.end == f.size && s.delivered >= s.end-s.start && !s.backward()
	return Head{Length: s.end, Whole: s.end == f.size}, s.start == 0
}

// blocksIn is the number of blocks that the first n bytes lie in.
func (f *File) blocksIn(n int64) int64 { return (min(max(n, 0), f.size) + f.block - 1) / f.block }

func abs(n int64) int64 { return max(n, -n) }
