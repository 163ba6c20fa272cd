package pattern

const (
	// maxReorder is how far out of order the kernel's own read-ahead may send requests.
	maxReorder = 4 << 20
	// maxExpected is the most that is fetched on the strength of another stream.
	maxExpected = 16 << 20
	// longStream is a length past which a stream is no column.
	longStream = 32 << 20
	// flashWindow is enough to keep an SSD busy.
	flashWindow = 16 << 20
	// largeRead is a first read that may be the start of a long one.
	largeRead = 64 << 10
	// steadySteps is how many reads with gaps between them make a stream.
	steadySteps = 8
)

// A Head is how far a stream from the start of a file has come. Programs treat
// file after file alike, so it says what to expect of the next.
type Head struct {
	Length int64
	Whole  bool // that is the end of its file
}

// A stream is a row of reads that follow each other.
type stream struct {
	run        int64 // its number in the history
	origin     int64 // of its first read
	start, end int64 // of the bytes asked for
	lastRead   int64
	steps      int64 // reads that made it longer
	largest    int64 // of its requests
	asked      int64 // bytes, since it last vouched for another
	delivered  int64
	proven     int64 // the bytes delivered when its window last grew
	expected   int64 // its length, going by the stream before it
	doubted    int64 // a length at which one like it has stopped: nothing is fetched past what is expected until it is well beyond
	over       bool

	looked [2]int64 // by Need, Soon or Next: the blocks before this, in its direction, have been passed on
}

func (s *stream) backward() bool { return s.steps > 2 && s.origin-s.start > s.end-s.origin }

// window is how far to read ahead. It grows with the bytes already delivered,
// so that one large read or page fault, which the kernel sends as a burst, is
// no stream. Once its requests are of full size it grows only while the reader
// waits, so that a slow one holds little.
//
// A reader that starts at the beginning usually goes on to the end. One that
// starts elsewhere is after a column or a record, probably as long as its last,
// and at first can waste no more than it has used.
func (s *stream) window() int64 {
	length := s.end - s.start
	window := s.proven - 2*s.largest // which the kernel reads ahead by itself
	if window += 3 * max(window-longStream, 0); s.start == 0 {
		window = 4*s.proven + 3*max(s.proven-MaxRange, 0)
	}
	window = max(window, min(s.expected-length, maxExpected))
	if length <= s.doubted+s.doubted/4 {
		return min(window, s.expected-length)
	}
	return window
}

// vouch returns the length to expect of the stream after this one. It does so
// once, and only if it has no gaps, so that random reads fetch nothing more.
func (s *stream) vouch() int64 {
	length, asked := s.end-s.start, s.asked
	if s.asked = 0; asked < length || s.backward() {
		return 0
	}
	return length
}

func (s *stream) takes(r Read, block int64) bool {
	slack := max(min(maxReorder, 8*r.Length, 4*max(r.Length, s.delivered)), block)
	from, to := s.end-slack, s.end+slack
	switch {
	case s.backward():
		from, to = s.start-slack-r.Length, s.start+slack
	case s.end-s.origin <= s.largest: // it has not gone forwards yet
		from = min(from, s.start-slack-r.Length)
	}
	return !s.over && from <= r.Offset && r.Offset <= to
}

// follow adds a read to the stream that it continues, or to a new one.
func (f *File) follow(r Read, head Head) (slot int, isNew bool) {
	slot = -1
	oldest, latest := 0, 0
	for i := range f.streams {
		s := &f.streams[i]
		if s.takes(r, f.block) && (slot < 0 || s.lastRead > f.streams[slot].lastRead) {
			slot = i
		}
		if s.lastRead < f.streams[oldest].lastRead {
			oldest = i
		}
		if s.lastRead > f.streams[latest].lastRead {
			latest = i
		}
	}
	if isNew = slot < 0; isNew {
		s := f.begin(r, head, latest)
		if slot = oldest; len(f.streams) < f.maxStreams && (len(f.streams) == 0 || !f.streams[oldest].over) {
			slot, f.streams = len(f.streams), append(f.streams, stream{})
		}
		f.streams[slot] = s
	}
	f.reads++
	f.streams[slot].add(r, f.reads)
	f.history.update(&f.streams[slot])
	return slot, isNew
}

func (f *File) begin(r Read, head Head, latest int) stream {
	s := stream{run: f.history.begin(), origin: r.Offset, start: r.Offset, end: r.Offset}
	switch {
	case r.Offset == 0 && !head.Whole:
		if head.Length <= maxExpected {
			s.doubted = head.Length
		}
	case r.Length < largeRead:
	case r.Offset == 0:
		s.expected = head.Length
	case len(f.streams) > 0:
		s.expected = f.streams[latest].vouch()
		s.doubted = s.expected
	}
	return s
}

func (s *stream) add(r Read, now int64) {
	wasBackward := s.backward()
	if r.Offset < s.start || r.Offset+r.Length > s.end {
		s.start, s.end, s.steps = min(s.start, r.Offset), max(s.end, r.Offset+r.Length), s.steps+1
	}
	s.asked, s.largest, s.lastRead = s.asked+r.Length, max(s.largest, r.Length), now
	if r.Missed || s.backward() != wasBackward { // what was fetched for it may be gone
		s.looked = [2]int64{}
	}
	if !r.Waits && s.window() >= 4*MaxRange {
		return
	}
	s.proven = min(s.delivered, s.end-s.start)
	if s.steps >= steadySteps && s.delivered >= s.asked/2 { // its gaps are too short to save a block
		s.proven = max(s.proven, (s.end-s.start)/2)
	}
}

// readAhead tops up a stream's window.
func (f *File) readAhead(s *stream, reach int64, to Fetcher) {
	if window := min(s.window(), reach); window >= f.block/2 {
		if !f.sweep.on {
			f.advance(s, window, Soon, to)
		}
		f.advance(s, min(window, flashWindow), Next, to)
	}
}

// advance passes on a window in whole steps, since requests cost money and
// time: small ones while the window is small, for parallelism, and then as
// large as they may be. A backward stream counts its blocks from the end.
func (f *File) advance(s *stream, window int64, need Need, to Fetcher) {
	step, last := f.blocksIn(min(max(window/4, minRange), MaxRange, window)), f.blocksIn(f.size)
	next, goal := f.blocksIn(s.end), (s.end+window)/f.block
	if s.backward() {
		next = last - s.start/f.block
		goal = next + window/f.block
	}
	for next = max(next, s.looked[need]); next < last && next+step/2 <= goal; next += step {
		first, end := next, min(next+step, last)
		if s.backward() {
			first, end = last-end, last-first
		}
		if !to.Fetch(first, end, need) {
			break
		}
	}
	s.looked[need] = next
}
