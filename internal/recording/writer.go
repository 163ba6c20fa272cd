package recording

import (
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	flushEvery = 200 * time.Millisecond
	// maxBuffered is what may wait for a file that has stalled. After that the recording ends.
	maxBuffered = 4 << 20
	// maxJoined is the longest that a read grows by those that follow on from it. It is one request's worth.
	maxJoined = 4 << 20
	// closePatience keeps a stalled file from holding up the end of a mount.
	closePatience = 5 * time.Second
)

// A Writer is safe for concurrent use, and Add never waits for the file. A nil Writer writes nothing.
type Writer struct {
	out        io.Writer
	log        *slog.Logger
	stop, done chan struct{} // the latter is nil before Start

	mu     sync.Mutex // guards the rest
	lines  []byte
	last   Step // is not among the lines yet; it has no Kind if there is none
	failed bool
}

// NewWriter returns a Writer that writes nothing before Start. If out has a recording already, it goes on with that.
func NewWriter(out io.Writer, log *slog.Logger) *Writer {
	return &Writer{out: out, log: log, stop: make(chan struct{}), lines: []byte(heading + format + "\n")}
}

// Start comes before Close, if at all.
func (w *Writer) Start() {
	if w != nil {
		w.done = make(chan struct{})
		go w.run()
	}
}

// Add joins a read to the one before it if it follows on from that, or lies within it.
func (w *Writer) Add(s Step) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	last, end := &w.last, s.Offset+s.Length
	if s.Kind == Read && last.Kind == Read && s.Path == last.Path && s.Version == last.Version &&
		last.Offset <= s.Offset && s.Offset <= last.Offset+last.Length && end-last.Offset <= maxJoined {
		last.Length = max(last.Length, end-last.Offset)
		return
	}
	w.endLine()
	w.last = s
}

// endLine and fail are called with mu held.
func (w *Writer) endLine() {
	if len(w.lines) > maxBuffered {
		w.fail(errors.New("it does not keep up"))
	}
	if w.last.Kind != "" && !w.failed {
		w.lines = w.last.appendLine(w.lines)
	}
	w.last = Step{}
}

func (w *Writer) fail(err error) {
	if !w.failed {
		w.failed = true
		w.log.Warn("the recording cannot be written, and ends here", "error", err)
	}
}

func (w *Writer) run() {
	defer close(w.done)
	tick := time.NewTicker(flushEvery)
	defer tick.Stop()
	for stopped := false; !stopped; {
		select {
		case <-tick.C:
		case <-w.stop:
			stopped = true
		}
		w.mu.Lock()
		w.endLine()
		lines := w.lines
		w.lines = nil
		w.mu.Unlock()
		if len(lines) == 0 {
			continue
		}
		if _, err := w.out.Write(lines); err != nil {
			w.mu.Lock()
			w.fail(err)
			w.mu.Unlock()
			return
		}
	}
}

// Close writes what is left.
func (w *Writer) Close() {
	if w == nil || w.done == nil {
		return
	}
	close(w.stop)
	select {
	case <-w.done:
	case <-time.After(closePatience):
	}
}
