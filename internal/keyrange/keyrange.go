// Package keyrange decides where to split the unlisted part of a sorted key
// space, so that it can be listed in parallel. It has no locks, clock or I/O.
//
// A range (from, to] holds keys in the order of their bytes, and "" as either
// bound means that there is none. A gap is a range that may hold any number of
// pages. Its keys are assumed to be as dense as those just before it. A wrong
// estimate corrects itself: a range that turns out long is split again, and an
// empty one lowers the density.
//
// Each split wastes at most one request, for the short page that ends a range.
// Only full pages earn the credit for splits, so a listing takes less than twice
// the requests of a serial one.
package keyrange

import (
	"iter"
	"math/big"
	"strings"
	"unicode/utf8"
)

const (
	// PagesPerSplit is the length that a range is meant to have.
	PagesPerSplit = 4

	// A full page earns a little less than a split costs.
	splitCost, pageCredit, maxCredit = 8, 7, 256
	// densityPages is how many pages the density is measured over.
	densityPages = 6
)

// Contains reports whether a key lies in (from, to].
func Contains(from, to, key string) bool { return key > from && (to == "" || key <= to) }

// After returns the first key above a bound.
func After(bound string) string { return bound + "\x00" }

// Before returns a bound shortly below a key. It is valid UTF-8, as stores
// require, and adds no slash, which they would take for a subfolder.
func Before(key string) string {
	for !utf8.ValidString(key) {
		key = key[:len(key)-1]
	}
	last, size := utf8.DecodeLastRuneInString(key)
	stem := key[:len(key)-size]
	if last == '0' {
		last = '/'
	}
	if last <= ' ' || last > '~' {
		return strings.Clone(stem)
	}
	return stem + string(last-1) + "~"
}

// A Listed range is one whose keys have been counted.
type Listed struct {
	From, To string
	Keys     int
}

// A Gap is a range that has not been listed.
type Gap struct {
	From, To  string
	Alphabet  Alphabet         // of the last page before it, or nil
	Preceding iter.Seq[Listed] // the nearest first
}

// A Splitter holds what one listing has shown so far. The zero value is ready
// for use. It is not synchronised.
type Splitter struct {
	PageSize int // keys on the longest page
	Pages    int // that a range is meant to have, if that is more than PagesPerSplit

	// start is the middle key of the first page. The density is measured from
	// there, since the first keys are often unlike the rest.
	start  string
	credit int
}

// Observe takes in the sorted keys of a page that the store cut short.
func (s *Splitter) Observe(keys []string, isFirst bool) {
	s.PageSize = max(s.PageSize, len(keys))
	if isFirst && len(keys) > 0 {
		s.start = strings.Clone(keys[len(keys)/2])
		s.credit += splitCost - pageCredit // so that the first page pays for a split
	}
}

// Earn credits a full page that was listed from a gap.
func (s *Splitter) Earn() { s.credit = min(s.credit+pageCredit, maxCredit) }

// pageWidth estimates the distance that a full page covers in a gap, or returns nil.
func (s *Splitter) pageWidth(g Gap) *big.Int {
	if g.Alphabet == nil {
		return nil
	}
	width, pages, keys := new(big.Int), 0, 0
	for r := range g.Preceding {
		from := max(r.From, s.start)
		if from == "" || pages == densityPages || pages > 0 && !g.Alphabet.hasPrefixOf(from) {
			break
		}
		width.Add(width, g.Alphabet.distance(from, r.To))
		pages, keys = pages+1, keys+r.Keys
		if r.From == "" {
			keys -= r.Keys / 2
		}
	}
	if width.Sign() <= 0 {
		return nil
	}
	width.Mul(width, big.NewInt(int64(s.PageSize)))
	return width.Div(width, big.NewInt(int64(max(keys, s.PageSize/4, 1))))
}

// IsFar reports whether a key may well lie beyond the first page of a gap.
func (s *Splitter) IsFar(g Gap, key string) bool {
	width := s.pageWidth(g)
	return width == nil || g.Alphabet.distance(g.From, key).Cmp(width) > 0
}

// Split returns a bound inside a gap, about PagesPerSplit pages from its start.
// It returns false if the gap seems no longer than that, or credit is lacking.
func (s *Splitter) Split(g Gap) (string, bool) {
	if s.credit < splitCost {
		return "", false
	}
	width := s.pageWidth(g)
	if width == nil {
		return "", false
	}
	// A sixteenth of a page is taken off, so that a good estimate does not spill onto one more.
	length := new(big.Int).Mul(width, big.NewInt(int64(max(s.Pages, PagesPerSplit))*16-1))
	length.Rsh(length, 4)
	shortest := width.Add(length, width.Rsh(width, 1)) // leaves half a page
	if g.To != "" && g.Alphabet.distance(g.From, g.To).Cmp(shortest) < 0 {
		return "", false
	}
	at := g.Alphabet.key(length.Add(length, g.Alphabet.number(g.From)))
	if !Contains(g.From, g.To, at) || at == g.To {
		return "", false
	}
	s.credit -= splitCost
	return at, true
}
