package s3

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// A cursor is a place in a folder's listing. Keys and names in it are relative
// to the folder, and a subfolder's key is its name and a slash.
//
// Cursors are stored in cached pages. Those of format 1 have the field "l", and
// those of format 2 have "k" and "r" in its place.
type cursor struct {
	token string // the request carries this continuation token,
	after string // or else starts after this key

	// A reply that is too big for a page is asked for again, and is done up to here.
	doneName string
	doneKey  string // in format 1

	// The greatest key and name so far. They differ as the orders of stores do:
	// "a-1" sorts before the key "a/", and after the name "a".
	lastKey, lastName string
	// These are prefixes of lastName, and so may come again in one of those orders.
	folders []string // that have been listed
	held    []object // files that a folder of the same name may yet hide

	unordered bool // the store has been seen not to sort
	// marks are fingerprints of replies, to tell a token that leads back: of the
	// first, of the latest whose number is a power of two, and of the latest.
	marks   [3]uint64
	replies uint64
}

func (c cursor) String() string {
	v := url.Values{
		"t": {c.token}, "a": {c.after}, "d": {c.doneName}, "k": {c.lastKey}, "r": {c.lastName},
		"m": {fmt.Sprintf("%t %d %x %x %x", c.unordered, c.replies, c.marks[0], c.marks[1], c.marks[2])},
	}
	for _, name := range c.folders {
		v.Add("f", strconv.Itoa(len(name)))
	}
	for _, o := range c.held {
		v.Add("h", fmt.Sprintf("%d %d %d %q", len(o.key), o.size, o.modified, o.etag))
	}
	return v.Encode()
}

func parseCursor(text string) (c cursor, ok bool) {
	v, err := url.ParseQuery(text)
	c = cursor{token: v.Get("t"), after: v.Get("a"), doneName: v.Get("d"), lastKey: v.Get("k"), lastName: v.Get("r")}
	switch {
	case err != nil, text == "":
		return c, err == nil
	case v.Has("l"):
		var isFolder bool
		c.lastKey = v.Get("l")
		if c.lastName, isFolder = strings.CutSuffix(c.lastKey, "/"); isFolder && c.lastName != "" {
			c.folders = []string{c.lastName}
		}
		if v.Get("p") == "true" {
			c.doneKey = c.lastKey
		}
	default:
		if _, err := fmt.Sscanf(v.Get("m"), "%t %d %x %x %x", &c.unordered, &c.replies, &c.marks[0], &c.marks[1], &c.marks[2]); err != nil {
			return c, false
		}
	}
	for _, field := range v["f"] {
		length, err := strconv.Atoi(field)
		if err != nil || length <= 0 || length > len(c.lastName) {
			return c, false
		}
		c.folders = append(c.folders, c.lastName[:length])
	}
	for _, field := range v["h"] {
		var o object
		var length int
		if _, err := fmt.Sscanf(field, "%d %d %d %q", &length, &o.size, &o.modified, &o.etag); err != nil || length <= 0 || length > len(c.lastName) {
			return c, false
		}
		o.key = c.lastName[:length]
		c.held = append(c.held, o)
	}
	return c, true
}

// knowsStart is false for a listing that began in format 1.
func (c cursor) knowsStart() bool { return c.marks[0] != 0 }

// mark records a reply that is done with.
func (c *cursor) mark(fingerprint uint64) {
	if c.replies++; c.replies&(c.replies-1) == 0 {
		c.marks[1] = fingerprint
	}
	c.marks[2] = fingerprint
}
