package meta

import (
	"slices"
	"testing"
)

func TestGoldenListOfPaths(t *testing.T) {
	const golden = "\x01\x03a/b\x00\x01c"
	paths := []string{"a/b", "", "c"}
	if got := decodePaths(golden); !slices.Equal(got, paths) || string(encodePaths(paths)) != golden {
		t.Errorf("read %q, wrote %q", got, encodePaths(paths))
	}
	if got := decodePaths("\x02" + golden[1:]); got != nil {
		t.Errorf("a later format gave %q", got)
	}
}

func TestSequelOutlivesARestart(t *testing.T) {
	on(t, sorted, func(r *rig) {
		rest := []string{"lib/b", "lib/c"}
		r.SetSequel("lib/a", rest)
		if r.restart(); !slices.Equal(r.Sequel("lib/a"), rest) || r.Sequel("lib/b") != nil {
			r.t.Errorf("got %q and %q", r.Sequel("lib/a"), r.Sequel("lib/b"))
		}
	})
}
