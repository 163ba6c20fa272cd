package logging

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func lines(out *bytes.Buffer) []string { return strings.Split(strings.TrimSpace(out.String()), "\n") }

func TestRepeatsAreCountedAndTheWindowEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		log, flush := New(&out, slog.LevelInfo, true)
		defer flush()
		for i := range 1000 {
			log.With("path", i).Warn("read failed")
		}
		log.Warn("something else")
		synctest.Wait()
		if got := len(lines(&out)); got != burst+1 {
			t.Fatalf("%d lines, want %d", got, burst+1)
		}
		log.Warn("read failed", "path", 1000) // also orders the look at out before the timer's write
		time.Sleep(window)
		synctest.Wait()
		var summary struct{ Path, Repeats int }
		if err := json.Unmarshal([]byte(lines(&out)[burst+1]), &summary); err != nil || summary.Path != 1000 || summary.Repeats != 1001-burst {
			t.Fatalf("the summary is %+v, %v", summary, err)
		}
		log.Warn("read failed")
		if got := len(lines(&out)); got != burst+3 {
			t.Fatalf("%d lines after the window, want %d", got, burst+3)
		}
	})
}

func TestVaryingMessagesAreBoundedButDebugIsNot(t *testing.T) {
	for level, want := range map[slog.Level]int{slog.LevelWarn: maxMessages + burst + 1, slog.LevelDebug: 1000} {
		var out bytes.Buffer
		log, flush := New(&out, slog.LevelDebug, false)
		for i := range 1000 {
			log.Log(t.Context(), level, fmt.Sprint("message ", i), "path", "a\nb\x1b[2J")
		}
		flush()
		if got := len(lines(&out)); got != want || strings.Contains(out.String(), "\x1b") {
			t.Errorf("%v: %d lines, want %d with names escaped", level, got, want)
		}
	}
}

func TestHold(t *testing.T) {
	var out bytes.Buffer
	held, release := Hold(&out)
	fmt.Fprint(held, "early ")
	if out.Len() > 0 {
		t.Errorf("%q came before the release", &out)
	}
	release()
	fmt.Fprint(held, "late")
	if out.String() != "early late" {
		t.Errorf("got %q", &out)
	}
}
