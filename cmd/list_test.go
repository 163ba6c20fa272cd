package cmd

import (
	"slices"
	"strings"
	"testing"
)

func TestParseList(t *testing.T) {
	exists := func(path string) bool { return path == "trail " || path == "#real" }
	for list, want := range map[string][]string{
		"":                         nil,
		"a\nb c\n":                 {"a", "b c"},
		"\uFEFFa\r\n\r\n  b\t\r\n": {"a", "b"},
		"a\rb\r":                   {"a", "b"},
		"# note\n\"a b\"\n#real\ntrail \ncaf\xe9": {"a b", "#real", "trail ", "caf\xe9"},
		"a\nb\x00 c\x00":                    {"a\nb", " c"},
		"a\x00b\x00":                        {"a", "b"},
		"\xff\xfe\xe9\x00\r\x00\n\x00b\x00": {"é", "b"},
		"\xfe\xff\x00\xe9\x00\n\x00b":       {"é", "b"},
		"a\x00b\x00\n\x00":                  {"ab"},
	} {
		if got := parseList([]byte(list), exists); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", list, got, want)
		}
	}
}

func FuzzParseList(f *testing.F) {
	for _, seed := range []string{"a\r\n'b'\n", "\xff\xfea\x00", "a\x00b", "\"\n~/x"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, list []byte) {
		for _, path := range parseList(list, func(string) bool { return false }) {
			if path == "" || strings.Contains(path, "\x00") {
				t.Fatalf("%q gave the path %q", list, path)
			}
		}
	})
}

func TestOutermost(t *testing.T) {
	if got := outermost([]string{"a/b/c", "ab", "a", "ab", "d/e"}); !slices.Equal(got, []string{"ab", "a", "d/e"}) {
		t.Errorf("got %q", got)
	}
	if got := outermost([]string{"a", ""}); !slices.Equal(got, []string{""}) {
		t.Errorf("with the root: %q", got)
	}
}
