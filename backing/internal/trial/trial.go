// Package trial holds what the tests of both sources share.
package trial

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// A Source is a backing.Source, which the sources' own tests cannot import.
type Source interface {
	Check(ctx context.Context, earlier string) (string, error)
	Stat(ctx context.Context, path string) (contract.Entry, error)
	List(ctx context.Context, folder, cursor string) (contract.Page, error)
	Read(ctx context.Context, r contract.Range, buffers [][]byte, filled func(int)) error
}

// A test that expects success allows patient; one that waits for a failure, hasty.
const (
	Patient = 20 * time.Second
	Hasty   = 600 * time.Millisecond
)

func Noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func Must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// WantError also checks that nothing passes for a missing name by accident.
func WantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) || errors.Is(err, syscall.ENOENT) != errors.Is(want, syscall.ENOENT) || guard.IsTransient(err) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func WantAdvice(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got error %v, want one line with %q", err, words)
	}
}

func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patient); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type LogBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *LogBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *LogBook) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *LogBook) Count(words string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), words)
}

func Check(t testing.TB, s Source, earlier string) string {
	t.Helper()
	anchor, err := s.Check(t.Context(), earlier)
	Must(t, err)
	return anchor
}

func Stat(t testing.TB, s Source, path string) contract.Entry {
	t.Helper()
	e, err := s.Stat(t.Context(), path)
	Must(t, err)
	return e
}

func StatError(t testing.TB, s Source, path string) error {
	_, err := s.Stat(t.Context(), path)
	return err
}

func TryList(t testing.TB, s Source, folder string) (map[string]contract.Entry, error) {
	t.Helper()
	entries := map[string]contract.Entry{}
	for cursor := ""; ; {
		page, err := s.List(t.Context(), folder, cursor)
		if err != nil {
			return nil, err
		}
		AddPage(t, entries, page)
		if cursor = page.Next; cursor == "" {
			return entries, nil
		}
	}
}

func AddPage(t testing.TB, entries map[string]contract.Entry, page contract.Page) {
	t.Helper()
	weight := 0
	for _, e := range page.Entries {
		if _, twice := entries[e.Name]; twice {
			t.Fatalf("%q is listed twice", e.Name)
		}
		entries[e.Name] = e
		weight += e.Weight()
	}
	if len(page.Entries) > contract.PageEntries+10 || weight > 256<<10 {
		t.Fatalf("a page has %d entries in %d bytes", len(page.Entries), weight)
	}
}

func List(t testing.TB, s Source, folder string) map[string]contract.Entry {
	t.Helper()
	entries, err := TryList(t, s, folder)
	Must(t, err)
	return entries
}

func ListError(t testing.TB, s Source, folder string) error {
	_, err := TryList(t, s, folder)
	return err
}

func RangeOf(t testing.TB, s Source, path string, offset int) contract.Range {
	t.Helper()
	e := Stat(t, s, path)
	return contract.Range{Path: path, Version: e.Version, FileSize: e.Size, Offset: int64(offset)}
}

// Read fails the test if a buffer is handed over with anything but its part of
// want, even when Read goes on to fail.
func Read(t testing.TB, s Source, r contract.Range, want []byte) error {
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

func IsFolder(e contract.Entry) bool { return e.Mode&syscall.S_IFMT == syscall.S_IFDIR }

func ReadInParallel(b *testing.B, s Source, r contract.Range, readers int) {
	b.Helper()
	buffers := make([][][]byte, readers)
	for i := range buffers {
		buffers[i] = slices.Collect(slices.Chunk(make([]byte, r.FileSize), 256<<10))
	}
	b.SetBytes(r.FileSize * int64(readers))
	b.ReportAllocs()
	for b.Loop() {
		var group sync.WaitGroup
		for _, own := range buffers {
			group.Go(func() {
				if err := s.Read(b.Context(), r, own, func(int) {}); err != nil {
					b.Error(err)
				}
			})
		}
		group.Wait()
	}
}
