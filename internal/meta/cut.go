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

	cutPrice, pageWage, maxCredit = 8, 7, 256
	// lookBack is how many pages the density is taken from.
	lookBack = 6
)

// A cutter is what a listing has learnt for that. None of it is stored.
type cutter struct {
	full   int    // entries on the longest page
	middle string // name of the first page, which often begins with names unlike the rest
	credit int
}

// learn takes in a page that did not reach the end of the folder.
func (c *cutter) learn(p *Page, isFirst bool) {
	c.full = max(c.full, p.Len())
	if isFirst && p.Len() > 0 {
		c.middle, c.credit = strings.Clone(p.Entry(p.Len()/2).Name()), c.credit+cutPrice-pageWage
	}
}

func (c *cutter) earn() { c.credit = min(c.credit+pageWage, maxCredit) }

// pageWidth returns how much of the i-th slot's space a page took just before it, or nil.
func (l *listing) pageWidth(i int) *big.Int {
	c, space, width, names := &l.cutter, l.slots[i].space, new(big.Int), 0
	for pages := 0; i > 0 && pages < lookBack && space != nil; {
		i--
		s, from := l.slots[i], max(l.slots[i].from, c.middle)
		if s.isGap() || from == "" {
			continue
		}
		if pages > 0 && !space.fits(from) {
			break
		}
		width.Add(width, space.distance(from, s.next))
		if pages, names = pages+1, names+s.count; i == 0 {
			names -= s.count / 2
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
	return width == nil || l.slots[i].space.distance(l.slots[i].from, position).Cmp(width) > 0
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
	if s.next != "" && s.space.distance(s.from, s.next).Cmp(width.Add(length, width.Rsh(width, 1))) < 0 {
		return false
	}
	if !l.cut(i, s.space.name(length.Add(length, s.space.number(s.from)))) {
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
