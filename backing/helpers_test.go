package backing

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// A test that expects success allows patient; one that waits for a failure, hasty.
const (
	patient = 20 * time.Second
	hasty   = 600 * time.Millisecond
)

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// wantError also checks that nothing passes for a missing name by accident.
func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) || errors.Is(err, syscall.ENOENT) != errors.Is(want, syscall.ENOENT) || isTransient(err) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantAdvice(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got error %v, want one line with %q", err, words)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patient); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *logBook) count(words string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), words)
}

func open(t testing.TB, source string, o Options) Source {
	t.Helper()
	if o.Timeout == 0 {
		o.Timeout = patient
	}
	s, err := Open(t.Context(), source, o)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func check(t testing.TB, s Source, earlier string) string {
	t.Helper()
	anchor, err := s.Check(t.Context(), earlier)
	must(t, err)
	return anchor
}

func stat(t testing.TB, s Source, path string) Entry {
	t.Helper()
	e, err := s.Stat(t.Context(), path)
	must(t, err)
	return e
}

func statError(t testing.TB, s Source, path string) error {
	_, err := s.Stat(t.Context(), path)
	return err
}

func tryList(t testing.TB, s Source, folder string) (map[string]Entry, error) {
	t.Helper()
	entries := map[string]Entry{}
	for cursor := ""; ; {
		page, err := s.List(t.Context(), folder, cursor)
		if err != nil {
			return nil, err
		}
		addPage(t, entries, page)
		if cursor = page.Next; cursor == "" {
			return entries, nil
		}
	}
}

func addPage(t testing.TB, entries map[string]Entry, page Page) {
	t.Helper()
	weight := 0
	for _, e := range page.Entries {
		if _, twice := entries[e.Name]; twice {
			t.Fatalf("%q is listed twice", e.Name)
		}
		entries[e.Name] = e
		weight += e.weight()
	}
	if len(page.Entries) > pageEntries+10 || weight > 256<<10 {
		t.Fatalf("a page has %d entries in %d bytes", len(page.Entries), weight)
	}
}

func list(t testing.TB, s Source, folder string) map[string]Entry {
	t.Helper()
	entries, err := tryList(t, s, folder)
	must(t, err)
	return entries
}

func listError(t testing.TB, s Source, folder string) error {
	_, err := tryList(t, s, folder)
	return err
}

func rangeOf(t testing.TB, s Source, path string, offset int) Range {
	t.Helper()
	e := stat(t, s, path)
	return Range{Path: path, Version: e.Version, FileSize: e.Size, Offset: int64(offset)}
}

// read fails the test if a buffer is handed over with anything but its part of
// want, even when Read goes on to fail.
func read(t testing.TB, s Source, r Range, want []byte) error {
	t.Helper()
	const bufferSize = 64 << 10
	buffers := slices.Collect(slices.Chunk(make([]byte, len(want)), bufferSize))
	next := 0
	err := s.Read(t.Context(), r, buffers, func(i int) {
		if i != next || !bytes.HasPrefix(want[i*bufferSize:], buffers[i]) {
			t.Errorf("buffer %d is wrong or out of turn", i)
		}
		clear(buffers[i]) // the race detector objects if the source is still at it
		next++
	})
	if err == nil && next != len(buffers) {
		t.Errorf("only %d of %d buffers were filled", next, len(buffers))
	}
	return err
}

func isFolder(e Entry) bool { return e.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// hurry shortens the wait for a stalled request, and leaves the timeout long. Call it before any I/O.
func hurry(s Source) Source {
	s.(*s3Source).guard.stall = 100 * time.Millisecond
	return s
}
