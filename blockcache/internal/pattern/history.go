package pattern

const historyLength = 4 * maxPeriod

// A run is what the history keeps of a stream.
type run struct {
	start, end int64
	read       int64 // bytes
	overrun    int64 // how far the kernel may have read past the program
}

func (r run) length() int64 { return r.end - r.start }

// A history holds the latest runs in the order in which they began.
type history struct {
	runs  []run // a ring, once it is full
	count int64
}

// begin returns the number of a new run, from 1 on.
func (h *history) begin() int64 {
	if len(h.runs) < historyLength {
		h.runs = append(h.runs, run{})
	}
	h.count++
	*h.ago(0) = run{}
	return h.count
}

// ago returns the run that began n before the latest, for n under len(runs).
func (h *history) ago(n int) *run { return &h.runs[(h.count-1-int64(n))%historyLength] }

// gap is the way to that run's start from the start of the one before it.
func (h *history) gap(n int) int64 { return h.ago(n).start - h.ago(n+1).start }

func (h *history) update(s *stream) {
	if n := h.count - s.run; n < int64(len(h.runs)) {
		*h.ago(int(n)) = run{s.start, s.end, min(s.delivered+s.largest, s.end-s.start), min(s.largest, (s.end-s.start)/3)}
	}
}
