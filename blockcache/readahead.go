package blockcache

import "slices"

const (
	maxStreams = 32 // in one file
	// maxReorder is how far out of order the kernel's own read-ahead may send requests.
	maxReorder = 4 << 20
	maxWindow  = maxLoan + 64<<20
	// maxExpected is the most that is fetched on the strength of another stream.
	maxExpected = 16 << 20
	// flashWindow is enough to keep an SSD busy.
	flashWindow = 16 << 20
	// A stream may run ahead by shareOfRoom times the room that is left for
	// read-ahead. Alone it gets nearly all of the budget, and among others an
	// equal share, without anyone counting the streams.
	shareOfRoom = 16
)

// A stream is a run of reads that follow each other in a file. File.mu guards it.
type stream struct {
	start, end int64 // of the bytes asked for
	asked      int64 // bytes, since it last set another's expected length
	delivered  int64
	largest    int64 // of its requests
	expected   int64 // its length, going by the stream before it
	// Blocks before these have been looked at, for the source and for flash.
	remoteNext, flashNext int64
}

// window is how far to read ahead of the stream. It grows only with bytes
// already delivered, so that one large read, or one page fault, that the kernel
// sends as a burst is not taken for a stream. A reader that starts at the
// beginning usually goes on to the end; one that starts elsewhere is after a
// column or a record, probably as long as its last, and can waste no more than
// it has used.
func (s *stream) window() int64 {
	delivered := min(s.delivered, s.end-s.start)
	if s.start == 0 {
		return min(4*delivered, maxWindow)
	}
	grown := delivered - 2*s.largest // which the kernel reads ahead by itself
	return min(max(grown, s.start+s.expected-s.end), maxWindow)
}

// vouch returns the length to expect of the stream after this one. It does so
// once, and only if it has no gaps, so that random reads fetch nothing more.
func (s *stream) vouch() int64 {
	length, asked := s.end-s.start, s.asked
	if s.asked = 0; asked < length {
		return 0
	}
	return min(length, maxExpected)
}

// follow returns the stream that a read continues, or a new one.
func (f *File) follow(offset, n int64) (s *stream, sequential bool) {
	if n == f.size {
		return nil, true
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	i := slices.IndexFunc(f.streams, func(s *stream) bool {
		slack := min(maxReorder, 8*n, 4*max(n, s.delivered))
		return s.end-slack <= offset && offset <= s.end+slack
	})
	if i >= 0 {
		s = f.streams[i]
		s.start, s.end = min(s.start, offset), max(s.end, offset+n)
	} else {
		s = &stream{start: offset, end: offset + n}
		if n >= partialLimit && len(f.streams) > 0 {
			s.expected = f.streams[0].vouch()
		}
		if len(f.streams) < maxStreams {
			f.streams = append(f.streams, nil)
		}
		i = len(f.streams) - 1
	}
	s.asked, s.largest = s.asked+n, max(s.largest, n)
	copy(f.streams[1:i+1], f.streams)
	f.streams[0] = s
	return s, s.window() >= f.blockSize()/2
}

func (f *File) delivered(s *stream, n int64) {
	if s == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if s.delivered += n; s.end == f.size && s.delivered >= s.end-s.start {
		// It is over, and must not pass for the next read of the file.
		f.streams = slices.DeleteFunc(f.streams, func(other *stream) bool { return other == s })
	}
}

// readAhead tops up a stream's window.
func (f *File) readAhead(s *stream) {
	if s == nil || f.recentFailure() != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	window := s.window()
	if window < f.blockSize()/2 {
		return
	}
	window = min(window, shareOfRoom*f.cache.staging.roomAhead())
	s.remoteNext = f.advance(s, s.remoteNext, window, remote)
	s.flashNext = f.advance(s, s.flashNext, min(window, flashWindow), onFlash)
}

// advance prefetches from one tier, from block next to the end of a window, and
// returns how far it got. Requests cost money and time, so it moves in whole
// steps: small ones while the window is small, for parallelism, and then as
// large as a request may be.
func (f *File) advance(s *stream, next, window int64, from tier) int64 {
	step := f.blocksIn(min(max(window/4, 1<<20), maxRange, max(window, 0)))
	goal, last := (s.end+window)/f.blockSize(), f.blocksIn(f.size)
	next = max(next, f.blocksIn(s.end))
	for step > 0 && next < last && next+step/2 <= goal && f.prefetch(next, min(next+step, last), from, forReadAhead) {
		next += step
	}
	return next
}

// prefetch starts loading those blocks from first up to end that would come
// from the given tier. It reports whether there was room.
func (f *File) prefetch(first, end int64, from tier, why purpose) bool {
	c := f.cache
	c.staging.mu.Lock()
	defer c.staging.mu.Unlock()
	var loads []load
	for index := first; index < end; index++ {
		key := f.block(index).Key
		if c.staging.flights[key] != nil || c.ram.has(key) {
			continue
		}
		if size, ok := c.opts.Flash.Size(key); ok == (from == onFlash) {
			loads = append(loads, load{index, size})
		}
	}
	return c.launch(f, loads, why)
}

// Prefetch starts loading the whole of a small file, if there is room for that.
func (f *File) Prefetch() {
	end := f.blocksIn(f.size)
	_ = f.prefetch(0, end, remote, forReadAhead) && f.prefetch(0, end, onFlash, forReadAhead)
}
