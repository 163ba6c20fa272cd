// Package logging builds the logger of a mount, which keeps a message that
// repeats from flooding the log.
package logging

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	window      = 5 * time.Minute
	burst       = 5   // lines of one message in a window
	maxMessages = 100 // told apart in a window; any others count as one
)

// New returns a logger that writes text or JSON to w. Above the debug level, a
// message is written at most burst times in a window. When the window ends, or
// flush is called, the last of the rest is written with their number as "repeats".
func New(w io.Writer, level slog.Level, json bool) (log *slog.Logger, flush func()) {
	options := &slog.HandlerOptions{Level: level}
	var next slog.Handler = slog.NewTextHandler(w, options)
	if json {
		next = slog.NewJSONHandler(w, options)
	}
	l := &limiter{seen: map[string]*repeat{}}
	return slog.New(handler{next, l}), l.flush
}

type handler struct {
	slog.Handler
	limiter *limiter // shared by the handlers derived from this one
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	if r.Level > slog.LevelDebug && !h.limiter.allow(h.Handler, r) {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.limiter}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.limiter}
}

type limiter struct {
	mu    sync.Mutex         // guards the fields below
	seen  map[string]*repeat // by message, in this window
	timer *time.Timer        // ends the window; nil while seen is empty
}

type repeat struct {
	count   int
	last    slog.Record // held back, once count is over burst
	handler slog.Handler
}

func (l *limiter) allow(h slog.Handler, r slog.Record) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer == nil {
		l.timer = time.AfterFunc(window, l.flush)
	}
	key := r.Message
	if l.seen[key] == nil && len(l.seen) >= maxMessages {
		key = ""
	}
	if l.seen[key] == nil {
		l.seen[key] = &repeat{}
	}
	seen := l.seen[key]
	if seen.count++; seen.count > burst {
		seen.last, seen.handler = r.Clone(), h
	}
	return seen.count <= burst
}

func (l *limiter) flush() {
	l.mu.Lock()
	repeats := slices.Collect(maps.Values(l.seen))
	clear(l.seen)
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
	l.mu.Unlock()

	// In order of time, so that of "down" and "back" the true one comes last.
	slices.SortFunc(repeats, func(a, b *repeat) int { return a.last.Time.Compare(b.last.Time) })
	for _, r := range repeats {
		if r.count > burst {
			r.last.AddAttrs(slog.Int("repeats", r.count-burst))
			_ = r.handler.Handle(context.Background(), r.last) // there is nowhere to report a failure
		}
	}
}
