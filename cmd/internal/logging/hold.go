package logging

import (
	"bytes"
	"io"
	"sync"
)

// Hold returns a writer that keeps back what it is given until release is
// called. It lets a start that fails say so in one line, without the warnings that led up to it.
func Hold(w io.Writer) (held io.Writer, release func()) {
	h := &holder{out: w, held: new(bytes.Buffer)}
	return h, sync.OnceFunc(h.release)
}

type holder struct {
	mu   sync.Mutex // guards held, and orders the writes to out
	out  io.Writer
	held *bytes.Buffer // nil once released
}

func (h *holder) Write(p []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.held != nil {
		return h.held.Write(p)
	}
	return h.out.Write(p)
}

func (h *holder) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, _ = h.held.WriteTo(h.out) // there is nowhere to report a failure
	h.held = nil
}
