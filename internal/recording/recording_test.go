package recording

import (
	"errors"
	"io"
	"log/slog"
	"slices"
	"strings"
	"testing"
)

const golden = `emberfs recording 1
lookup "caf\xe9"
list ""
read 0 300 00000000000000ff "a \"b\"/c\n"
read 4096 1 00000000000000ff "a \"b\"/c\n"
`

var goldenSteps = []Step{{Kind: Lookup, Path: "caf\xe9"}, {Kind: List}, {Read, "a \"b\"/c\n", 0, 300, 255}, {Read, "a \"b\"/c\n", 4096, 1, 255}}

func readAll(text string) (steps []Step, err error) {
	r, err := NewReader(strings.NewReader(text), "FILE")
	for err == nil {
		var step Step
		if step, err = r.Next(); err == nil {
			steps = append(steps, step)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return steps, err
}

func TestFormat1(t *testing.T) {
	var out strings.Builder
	w, path := NewWriter(&out, slog.New(slog.DiscardHandler)), goldenSteps[2].Path
	for _, step := range slices.Concat(goldenSteps[:2], []Step{{Read, path, 0, 100, 255}, {Read, path, 100, 200, 255}, {Read, path, 50, 10, 255}}, goldenSteps[3:]) {
		w.Add(step)
	}
	w.Start()
	w.Close()
	if out.String() != golden {
		t.Errorf("it is written as:\n%s", &out)
	}
	if got := Fingerprint("etag", 5); got != 0x70b29cdb3b537251 {
		t.Errorf("the fingerprint is %x", got)
	}
}

func TestAsPeopleAndCrashesLeaveIt(t *testing.T) {
	for name, text := range map[string]string{
		"as written":       golden,
		"from Windows":     "\ufeff" + strings.ReplaceAll(golden, "\n", " \r\n\r\n"),
		"edited":           strings.Replace(golden, "list ", "# a remark\n  LIST\t", 1),
		"without an end":   strings.TrimSpace(golden),
		"cut short":        golden + `read 1 2 ff "a`,
		"cut and taken up": "emberfs recording 1\nread 1 2" + golden,
	} {
		if steps, err := readAll(text); err != nil || !slices.Equal(steps, goldenSteps) {
			t.Errorf("%s: %+v, %v", name, steps, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, words := range map[string]string{
		"":                                      "not an emberfs recording",
		strings.Repeat("x", 2*maxLine):          "not an emberfs recording",
		"emberfs recording 2\n":                 `format "2"`,
		golden + "read -1 2 ff \"a\"\n":         "line 6",
		golden + "lookup \"a/../../b\"\n":       "line 6",
		golden + strings.Repeat("x", 2*maxLine): "line 6",
	} {
		if _, err := readAll(text); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%.200q: %v, want %q", text, err, words)
		}
	}
}

type stalled chan struct{}

func (s stalled) Write(p []byte) (int, error) {
	<-s
	return len(p), nil
}

func TestAFileThatStallsHoldsUpNoReaderAndTakesLittleMemory(t *testing.T) {
	var log strings.Builder
	file := make(stalled)
	w := NewWriter(file, slog.New(slog.NewTextHandler(&log, nil)))
	w.Start()
	for range 4 * maxBuffered / 1000 {
		w.Add(Step{Kind: Lookup, Path: strings.Repeat("x", 1000)})
	}
	w.mu.Lock()
	held := len(w.lines)
	w.mu.Unlock()
	close(file)
	w.Close()
	if held > maxBuffered+2000 || !strings.Contains(log.String(), "ends here") {
		t.Errorf("%d bytes were held, and the log has %q", held, &log)
	}
}

func FuzzRecording(f *testing.F) {
	f.Add(golden)
	f.Fuzz(func(t *testing.T, text string) {
		steps, _ := readAll(text)
		again := []byte(heading + format + "\n")
		for _, step := range steps {
			again = step.appendLine(again)
		}
		if got, err := readAll(string(again)); !slices.Equal(got, steps) && len(again) < maxLine {
			t.Errorf("%+v came back as %+v, %v", steps, got, err)
		}
	})
}
