package meta

import (
	"encoding/base64"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

func TestFirstPageTellsWhereTheRestLies(t *testing.T) {
	const pages, pageSize = 100, 1000
	for shape, name := range map[string]func(i int) string{
		"numbered": func(i int) string { return fmt.Sprintf("sample-%07d.jpg", i) },
		"hashed":   func(i int) string { return fmt.Sprintf("blob_%x", sourcetest.Noise(i, 12)) },
		"base64":   func(i int) string { return base64.RawURLEncoding.EncodeToString(sourcetest.Noise(i, 12)) },
	} {
		names := make([]string, pages*pageSize)
		for i := range names {
			names[i] = name(i)
		}
		slices.Sort(names)
		var first []backing.Entry
		for _, name := range names[:pageSize] {
			first = append(first, backing.Entry{Name: name, Mode: syscall.S_IFREG})
		}
		s := spaceOf(newPage(first))
		whole := s.distance(names[0], names[len(names)-1])
		if got := whole.Div(whole, s.distance(names[0], names[pageSize-1])).Int64(); got < pages/2 || got > 2*pages {
			t.Errorf("%s: the folder seems to have %d pages, not %d", shape, got, pages)
		}
		if !s.fits(names[len(names)-1]) || shape != "base64" && s.fits("README") {
			t.Errorf("%s: the fixed prefix is wrong in %q", shape, s)
		}
	}
}
