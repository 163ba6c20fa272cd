package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReaderNoticesEveryKindOfWrongFile(t *testing.T) {
	f := file{path: "f", size: 7, pool: []byte("abc"), start: 1}
	trial := &trial{root: t.TempDir()}
	for content, right := range map[string]bool{"bcabcab": true, "bcabcaa": false, "bcabca": false, "bcabcabc": false, "": false} {
		if err := os.WriteFile(filepath.Join(trial.root, f.path), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := catch(func() { trial.with(f, 0, reader.readAll) }); (err == nil) != right {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestTableHasMediansRatiosAndFailures(t *testing.T) {
	r := &results{systems: []string{emberfs, local, "rclone", "geesefs"}}
	for system, values := range map[string][]float64{emberfs: {9000, 100, 600}, local: {1000, 1400}, "rclone": {200}, "geesefs": {500}} {
		for _, value := range values {
			r.add("stream", system, []figure{{"cold", "MB/s", value}}, nil)
		}
	}
	r.add("stream", "geesefs", nil, errors.New("wrong bytes"))
	if want := "| stream: cold | MB/s | 600 | 1,200 | 200 | failed | 3.00 | 0.50 |"; !strings.Contains(r.table(), want) {
		t.Errorf("want %s in\n%s", want, r.table())
	}
}
