package meta

import (
	"math/big"
	"slices"
	"unicode/utf8"
)

// A space turns names into numbers that keep their order. Each place in a name
// is a digit, whose values are the characters that may stand there, sorted.
type space [][]rune

const (
	maxPlaces = 256
	// samples is how many of a page's names a space is guessed from.
	samples = 48
	// kin is how many later places a place may take its values from.
	kin = 3
)

// spaceOf guesses the space of the names that follow a page. It does not hold
// for the whole folder, whose parts may be named in different ways.
func spaceOf(p *Page) (s space) {
	for i := p.Len() - 1; i >= 0; i -= 1 + p.Len()/samples {
		name := []rune(p.Entry(i).Name())
		for place, r := range name[:min(len(name), maxPlaces)] {
			if place == len(s) {
				s = append(s, nil)
			}
			s[place] = append(s[place], r)
		}
	}
	var later []rune
	for place := range slices.Backward(s) {
		s[place], later = widen(distinct(s[place]), later), nil
		for i := place; i < min(place+kin, len(s)) && len(s[i]) > 1; i++ {
			later = distinct(append(later, s[i]...))
		}
	}
	return s
}

func distinct(values []rune) []rune {
	slices.Sort(values)
	return slices.Clone(slices.Compact(values))
}

// widen adds what is likely to follow the characters seen in a place, since one
// page hardly moves the first places. A lone letter that the later places lack is
// part of a fixed prefix, but a lone 0 is a counter that has not got far.
func widen(seen, later []rune) []rune {
	isDigit := func(r rune) bool { return r >= '0' && r <= '9' }
	isNew := func(r rune) bool { return !slices.Contains(later, r) }
	if !slices.ContainsFunc(seen, isNew) {
		return later
	}
	if slices.ContainsFunc(seen, isDigit) {
		return distinct(append(seen, []rune("0123456789")...))
	}
	return seen
}

// fits reports whether a name has the fixed prefix.
func (s space) fits(name string) bool {
	for place, r := range []rune(name) {
		if place == len(s) || len(s[place]) > 1 {
			break
		}
		if s[place][0] != r {
			return false
		}
	}
	return true
}

func (s space) number(name string) *big.Int {
	n, small := new(big.Int), new(big.Int)
	for _, values := range s {
		digit := 0
		if r, size := utf8.DecodeRuneInString(name); size > 0 {
			var known bool
			if digit, known = slices.BinarySearch(values, r); known {
				name = name[size:]
			} else {
				name = "" // it stands just before the next value
			}
		}
		n.Mul(n, small.SetInt64(int64(len(values))))
		n.Add(n, small.SetInt64(int64(digit)))
	}
	return n
}

// name is the inverse of number, which it consumes. It returns "" beyond the end of the space.
func (s space) name(n *big.Int) string {
	runes, digit := make([]rune, len(s)), new(big.Int)
	for place, values := range slices.Backward(s) {
		n.DivMod(n, big.NewInt(int64(len(values))), digit)
		runes[place] = values[digit.Int64()]
	}
	if n.Sign() != 0 {
		return ""
	}
	return string(runes)
}

func (s space) distance(from, to string) *big.Int {
	n := s.number(to)
	return n.Sub(n, s.number(from))
}

func (s space) memory() (size int) {
	for _, values := range s {
		size += 24 + 4*cap(values)
	}
	return size
}
