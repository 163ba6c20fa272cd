package cmd

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// A listingProgress counts on one line of a terminal, and elsewhere writes a line now and then.
type listingProgress struct {
	out    io.Writer
	listed atomic.Int64

	mu     sync.Mutex // orders the writes, and guards the rest
	drawn  bool
	warned int64
}

func (p *listingProgress) show() (stop func()) {
	terminal, done := isTerminal(p.out), make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for tick := time.Tick(choose(terminal, 200*time.Millisecond, 30*time.Second)); ; {
			select {
			case <-done:
				return
			case <-tick:
				fmt.Fprintf(p, "listed %s%s", counted(p.listed.Load(), "name"), choose(terminal, "", "\n"))
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
		_, _ = p.Write(nil) // it only clears the line
		if more := p.warned - maxFailuresShown; more > 0 {
			complain(p, fmt.Errorf("warning: %s left out", counted(more, "more warning")))
		}
	}
}

// Write first clears a line that has not been ended.
func (p *listingProgress) Write(text []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn {
		fmt.Fprint(p.out, "\r\x1b[K")
	}
	p.drawn = len(text) > 0 && text[len(text)-1] != '\n'
	return p.out.Write(text)
}

func (p *listingProgress) warn(text string) {
	p.mu.Lock()
	p.warned++
	shown := p.warned <= maxFailuresShown
	p.mu.Unlock()
	if shown {
		complain(p, errors.New("warning: "+text))
	}
}
