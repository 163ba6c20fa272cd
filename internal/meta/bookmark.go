package meta

import "github.com/emberfs/emberfs/policy"

// A page from List is two things: entries, which many readers may have in common,
// and one reader's place in the listing. These let the two be kept apart.

var emptyPage = &Page{starts: []uint32{0}}

// Bookmark returns a copy of a page without its entries.
func (p *Page) Bookmark() *Page { return p.WithEntriesOf(emptyPage) }

// WithEntriesOf returns a copy of a page that shares another's entries.
func (p *Page) WithEntriesOf(other *Page) *Page {
	joined := *p
	joined.entries, joined.starts = other.entries, other.starts
	return &joined
}

// PackedEntries returns the bytes of all the entries, for PageOf.
func (p *Page) PackedEntries() string { return p.entries }

// PageOf returns a page with a copy of such entries and no place, or nil if they are unreadable.
func PageOf(packedEntries string) *Page {
	return parsePage(policy.Key{}, string(emptyPage.appendStored(nil))+packedEntries)
}
