package prefetch

import (
	"slices"

	"github.com/emberfs/emberfs/internal/blocks"
)

// A stream is reads that follow each other, forwards or backwards. Its read-ahead
// window is a multiple of what it has read, so a stream that ends early wastes
// little. Beyond a modest size the window grows only while the reader has to
// wait, so a slow reader holds little.
const (
	// maxReorder is how far out of order the kernel's own read-ahead may send requests.
	maxReorder = 4 << 20
	// flashWindow is the largest window of a reader that does not have to wait for the source. It keeps an SSD busy.
	flashWindow = 16 << 20
	// idleWindow is the largest of one that does not have to wait at all.
	idleWindow = 4 << 20
	// A window above flashWindow shrinks by one byte for each shrinkAfter that are read without waiting.
	shrinkAfter = 32
	// A stream of longStream bytes is no column or record, and will probably go on.
	longStream = 16 << 20
	// streamGain is the window of such a stream, in multiples of what it has read.
	streamGain = 4
	// After steadySteps reads, gaps too short to save a block count as read.
	steadySteps = 8
	// nearbyStreams is how many of the latest streams may vouch for a new one.
	nearbyStreams = 16
)

type stream struct {
	span           // that its reads cover, with any gaps
	origin   int64 // the offset of its first read
	read     int64 // bytes
	largest  int64 // of its reads
	steps    int   // reads that made it longer
	lastRead int   // by the job's count

	inherited int64 // bytes that other streams have read just around it
	expected  int64 // where same expects it to end, or 0
	window    int64
	ahead     int64 // how far from its origin it has been prefetched, in its direction
}

// streams follows the readers of one file.
type streams struct {
	live   []*stream
	latest []*stream // in the order in which they began
	stride stride
}

func (s *stream) backward() bool { return s.steps > 2 && s.origin-s.start > s.end-s.origin }

// takes reports whether a read continues the stream.
func (s *stream) takes(read span, blockSize int64) bool {
	slack := max(min(maxReorder, 8*read.length(), 4*max(read.length(), s.read)), blockSize)
	from, to := s.end-slack, s.end+slack
	switch {
	case s.backward():
		from, to = s.start-slack-read.length(), s.start+slack
	case s.end-s.origin <= s.largest: // it may yet go either way
		from = min(from, s.start-slack-read.length())
	}
	again := read.start == s.origin && s.read >= s.length() // the program starts over
	return from <= read.start && read.start <= to && !again
}

func (s *stream) add(read span) {
	wasBackward := s.backward()
	if read.start < s.start || read.end > s.end {
		s.span = span{min(s.start, read.start), max(s.end, read.end)}
		s.steps++
	}
	s.read, s.largest = min(s.read+read.length(), s.length()), max(s.largest, read.length())
	if s.backward() != wasBackward {
		s.ahead = 0
	}
}

// earned returns the window that the stream's reads justify. The latest do not
// count, since the kernel sends one large read or page fault as a burst.
func (s *stream) earned(blockSize int64) int64 {
	read := s.read
	if s.steps >= steadySteps {
		read = max(read, s.length()/2)
	}
	read += s.inherited
	if s.start == 0 || read >= longStream { // a reader that starts at the beginning usually goes on to the end
		return streamGain * (read - max(s.largest, blockSize))
	}
	return read - max(2*s.largest, minRequest)
}

// followStream adds a read to its stream, and prefetches for that.
func (e *engine) followStream(f *file, read span, wait blocks.Wait) {
	if f.streams == nil {
		f.streams = &streams{}
	}
	s := f.streams.continuedBy(read, e.blockSize)
	isNew := s == nil
	if isNew {
		s = f.streams.begin(read, e.budget.Streams)
		s.expected, s.lastRead = f.expectedEnd(s), e.reads-1
	}
	e.noteUse(f, read, e.reads-s.lastRead)
	s.add(read)
	s.lastRead = e.reads
	if wait == blocks.Miss { // what was prefetched for it may be gone
		s.ahead = 0
	}
	e.readAhead(f, s, read, wait)
	if isNew {
		e.followStride(f)
		f.rent.noteJump(read.start, f.size)
	}
}

// continuedBy returns the longest stream that a read continues, or nil.
func (t *streams) continuedBy(read span, blockSize int64) (longest *stream) {
	for _, s := range t.live {
		if s.takes(read, blockSize) && (longest == nil || s.read > longest.read) {
			longest = s
		}
	}
	return longest
}

// begin adds a stream, in place of the one that was read longest ago if there are limit already.
func (t *streams) begin(read span, limit int) *stream {
	s := &stream{span: span{read.start, read.start}, origin: read.start, inherited: t.readAround(read)}
	t.live = slices.DeleteFunc(t.live, func(old *stream) bool { return old.origin == read.start })
	if len(t.live) < limit {
		t.live = append(t.live, s)
	} else {
		oldest := slices.MinFunc(t.live, func(a, b *stream) int { return a.lastRead - b.lastRead })
		t.live[slices.Index(t.live, oldest)] = s
	}
	t.latest = append(t.latest[max(len(t.latest)+1-strideMemory, 0):], s)
	return s
}

// readAround returns how much the latest streams have read, if that is over half
// of a stretch that also holds a new read. The program then reads all of a
// region, though not in order, as it does a model's layers.
func (t *streams) readAround(read span) (most int64) {
	region, total := read, int64(0)
	for _, s := range slices.Backward(t.latest[max(len(t.latest)-nearbyStreams, 0):]) {
		if s.start <= read.start && read.end <= s.end { // this is a second pass
			break
		}
		region, total = span{min(region.start, s.start), max(region.end, s.end)}, total+s.read
		if total > region.length()/2 {
			most = min(total, region.length())
		}
	}
	return most
}

// expectedEnd returns where a new stream will probably end: where it did in the
// last files, or else after as many bytes as the last two streams both read. It returns 0 if neither is known.
func (f *file) expectedEnd(s *stream) int64 {
	if end := f.plan.endOf(s.origin); end > 0 {
		return end
	}
	latest := f.streams.latest
	if len(latest) < 3 || s.inherited >= longStream {
		return 0
	}
	a, b := latest[len(latest)-2], latest[len(latest)-3]
	if a.read < a.length() || b.read < b.length() || max(a.read, b.read) > 2*min(a.read, b.read) {
		return 0
	}
	return s.origin + min(a.read, b.read)
}

// readAhead tops up a stream's window. Up to its expected end that is the work of
// same. Next takes over only once the stream has gone well past that.
func (e *engine) readAhead(f *file, s *stream, read span, wait blocks.Wait) {
	by, earned := blocks.Next, e.accounts[blocks.Next].scale(s.earned(e.blockSize))
	expecting := !s.backward() && s.end <= s.expected+(s.expected-s.origin)/4
	if expecting {
		by, earned = blocks.Same, max(earned, e.accounts[blocks.Same].scale(flashWindow))
	}
	limit := e.world.limits().Window
	switch wait {
	case blocks.NoWait:
		s.window = max(s.window-min(read.length()/shrinkAfter, max(s.window-flashWindow, 0)), min(earned, idleWindow))
	case blocks.ForFlash:
		s.window = max(s.window, min(earned, flashWindow))
	default:
		// It does not grow far past the room that there is. But room comes and goes, so a lack of it shrinks nothing.
		s.window = max(s.window, min(s.window+s.window/4, 2*limit), min(earned, 2*flashWindow))
	}
	window := min(s.window, earned)
	if window < e.blockSize/2 {
		return
	}
	window = min(window, limit)
	if expecting {
		window = min(window, s.expected-s.end)
	}

	// Distances are from the origin, in the stream's direction. Only whole steps
	// are asked for, since requests cost money and time.
	step := e.blocksIn(min(requestSize(window), window)) * e.blockSize
	position, last := s.end-s.origin, f.size-s.origin
	if s.backward() {
		position, last = s.origin-s.start, s.origin
	} else if expecting {
		last = min(last, s.expected-s.origin)
	}
	for s.ahead = max(s.ahead, position); step > 0 && s.ahead < last && min(s.ahead+step/2, last) <= position+window; {
		next := span{s.origin + s.ahead, min(e.alignDown(s.origin+s.ahead+step+e.blockSize-1), s.origin+last)}
		if s.backward() {
			next = span{max(e.alignDown(s.origin-s.ahead-step), 0), s.origin - s.ahead}
		}
		if e.fetch(f, next, next.length()+e.blockSize, by) < next.end {
			return
		}
		s.ahead += next.length()
	}
}

func (e *engine) alignDown(offset int64) int64 { return offset / e.blockSize * e.blockSize }
