package snapshot

import "encoding/binary"

type encoder []byte

func (e *encoder) number(n uint64) { *e = binary.AppendUvarint(*e, n) }

// signed is for differences, which are small on either side of 0.
func (e *encoder) signed(n int64) { e.number(uint64(n<<1) ^ uint64(n>>63)) }

func (e *encoder) string(s string) {
	e.number(uint64(len(s)))
	*e = append(*e, s...)
}

// A decoder yields zeros once it has run off the end, and remembers that it did. Its strings share rest's memory.
type decoder struct {
	rest   string
	broken bool
}

func (d *decoder) number() (n uint64) {
	for shift := 0; shift < 64 && d.rest != ""; shift += 7 {
		b := d.rest[0]
		d.rest, n = d.rest[1:], n|uint64(b&0x7f)<<shift
		if b < 0x80 {
			return n
		}
	}
	d.rest, d.broken = "", true
	return 0
}

func (d *decoder) signed() int64 {
	n := d.number()
	return int64(n>>1) ^ -int64(n&1)
}

func (d *decoder) take(n uint64) (s string) {
	if n > uint64(len(d.rest)) {
		d.rest, d.broken = "", true
		return ""
	}
	s, d.rest = d.rest[:n], d.rest[n:]
	return s
}

func (d *decoder) string() string { return d.take(d.number()) }

func (d *decoder) done() bool { return !d.broken && d.rest == "" }
