package meta

import (
	"math/big"
	"slices"
	"strings"
	"unicode/utf8"
)

// A gap is listed one page after another, so to list it in parallel it is cut
// into stripes. Nothing is known of the names in it. They are taken to be as
// dense as those just before it, and a wrong guess mends itself: a stripe that is
// too long gets cut again, and an empty one lowers the density.
//
// Each cut wastes at most one request, for the short page that ends a stripe.
// Only full pages pay for cuts, so a listing takes under twice the requests.
const (
	stripe = 4 // pages

	cutPrice, pageWage, maxCredit = 4, 3, 128
	// lookBack is how many pages the density is taken from.
	lookBack = 6
)

// A cutter is what a listing has learnt for that. None of it is stored.
type cutter struct {
	space  space
	full   int    // entries on the longest page
	first  string // the folder's first name
	credit int
}

// learn takes in a page that did not reach the end of the folder.
func (c *cutter) learn(p *Page, isFirst bool) {
	c.full = max(c.full, p.Len())
	if isFirst && p.Len() > 0 {
		c.first, c.credit = strings.Clone(p.Entry(0).Name()), c.credit+cutPrice-pageWage
	}
	for i := p.Len() - 1; i >= 0; i -= 1 + p.Len()/48 {
		c.space.learn(p.Entry(i).Name())
	}
}

func (c *cutter) earn() { c.credit = min(c.credit+pageWage, maxCredit) }

// pageWidth returns how much of the space a page took just before the i-th slot, or nil.
func (l *listing) pageWidth(i int) *big.Int {
	c, width, names := &l.cutter, new(big.Int), 0
	for pages := 0; i > 0 && pages < lookBack && len(c.space) > 0; {
		i--
		s, from := l.slots[i], max(l.slots[i].from, c.first)
		if !s.isGap() && from != "" {
			width.Add(width, c.space.distance(from, s.next))
			pages, names = pages+1, names+s.count
		}
	}
	if width.Sign() <= 0 {
		return nil
	}
	return width.Div(width.Mul(width, big.NewInt(int64(c.full))), big.NewInt(int64(max(names, c.full/4, 1))))
}

// isFar reports whether a position seems to lie beyond the first page of the i-th slot.
func (l *listing) isFar(i int, position string) bool {
	width := l.pageWidth(i)
	return width == nil || l.cutter.space.distance(l.slots[i].from, position).Cmp(width) > 0
}

// cutAhead cuts a stripe from the start of the i-th slot, if that seems long and there is credit.
func (l *listing) cutAhead(i int) bool {
	c, s := &l.cutter, l.slots[i]
	if c.credit < cutPrice {
		return false
	}
	width := l.pageWidth(i)
	if width == nil {
		return false
	}
	// Just short of whole pages, so that a good guess leaves no sliver.
	length := new(big.Int).Mul(width, big.NewInt(stripe*16-1))
	length.Rsh(length, 4)
	if s.next != "" && c.space.distance(s.from, s.next).Cmp(width.Add(length, width.Lsh(width, 1))) < 0 {
		return false
	}
	if !l.cut(i, c.space.name(length.Add(length, c.space.number(s.from)))) {
		return false
	}
	c.credit -= cutPrice
	return true
}

// cut makes two gaps of the i-th slot, if at is inside it. A request under way stays with the first.
func (l *listing) cut(i int, at string) bool {
	s := l.slots[i]
	if !inRange(at, s.from, s.next) || at == s.next {
		return false
	}
	rest := *s
	rest.from, rest.names, rest.request, rest.wanted = at, 0, nil, false
	s.next = at
	l.slots = slices.Insert(l.slots, i+1, &rest)
	return true
}

// below returns a bound just before a position. Stores want it to be valid
// UTF-8, and would take a slash in it for a subfolder.
func below(position string) string {
	for !utf8.ValidString(position) {
		position = position[:len(position)-1]
	}
	last, size := utf8.DecodeLastRuneInString(position)
	stem := position[:len(position)-size]
	if last == '0' {
		last = '/'
	}
	if last <= ' ' || last > '~' {
		return strings.Clone(stem)
	}
	return stem + string(last-1) + "~"
}

// A space turns names into numbers that keep their order. Each place in a name
// is a digit, whose values are the characters seen there, sorted.
type space [][]rune

const maxPlaces, maxValues = 256, 256

func (s *space) learn(name string) {
	place, previous := 0, rune(0)
	for _, r := range name {
		if place == maxPlaces {
			return
		}
		if place == len(*s) {
			*s = append(*s, nil)
		}
		s.add(place, r)
		// No class tells what follows in other scripts, but the next place does.
		if r >= utf8.RuneSelf && previous >= utf8.RuneSelf {
			s.add(place-1, r)
		}
		place, previous = place+1, r
	}
}

func (s space) add(place int, r rune) {
	if _, known := slices.BinarySearch(s[place], r); !known && len(s[place]) < maxValues {
		s[place] = widen(s[place], r)
	}
}

// widen adds a character to a place, with those that are likely to follow. A
// lone letter is part of a fixed prefix, but a lone 0 is a counter that has not got far.
func widen(values []rune, r rune) []rune {
	first, last := r, r
	switch {
	case r >= '0' && r <= '9':
		first, last = '0', '9'
	case len(values) == 0:
	case r >= 'a' && r <= 'f' && values[0] <= '9':
		first, last = 'a', 'f'
	case r >= 'A' && r <= 'F' && values[0] <= '9':
		first, last = 'A', 'F'
	case r >= 'a' && r <= 'z' && values[len(values)-1] >= 'a':
		first, last = 'a', 'z'
	case r >= 'A' && r <= 'Z' && values[len(values)-1] >= 'A':
		first, last = 'A', 'Z'
	}
	for ; first <= last; first++ {
		values = append(values, first)
	}
	slices.Sort(values)
	return slices.Compact(values)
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
