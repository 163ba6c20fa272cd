package arena

import "math/bits"

// A chunk is one mapping.
type chunk struct {
	memory []byte
	huge   bool // it may get huge pages
}

// A run is a stretch of a chunk's pages. A chunk's runs cover it, and two that
// touch are never in the same freeList.
type run struct {
	chunk        *chunk
	start, pages int
	left, right  *run // by address

	list           *freeList // nil while in use
	previous, next *run      // among those of its length there
}

func (r *run) bytes() []byte {
	from, to := r.start*page, (r.start+r.pages)*page
	return r.chunk.memory[from:to:to]
}

// split shortens a run that is in no list, and returns the rest.
func (r *run) split(pages int) *run {
	rest := &run{chunk: r.chunk, start: r.start + pages, pages: r.pages - pages, left: r, right: r.right}
	if r.right != nil {
		r.right.left = rest
	}
	r.pages, r.right = pages, rest
	return rest
}

// absorb makes the run to the right a part of this one. Neither is in a list.
func (r *run) absorb() {
	r.pages, r.right = r.pages+r.right.pages, r.right.right
	if r.right != nil {
		r.right.left = r
	}
}

// A freeList holds free runs by their length.
type freeList struct {
	first    []*run   // of each length
	occupied []uint64 // a bit for each length that has one
	pages    int
}

func newFreeList() freeList {
	lengths := chunkSize/page + 1
	return freeList{first: make([]*run, lengths), occupied: make([]uint64, lengths/64+1)}
}

// atLeast returns the shortest run of at least so many pages, or nil.
func (l *freeList) atLeast(pages int) *run {
	for word, mask := pages/64, ^uint64(0)<<(pages%64); word < len(l.occupied); word, mask = word+1, ^uint64(0) {
		if found := l.occupied[word] & mask; found != 0 {
			return l.first[word*64+bits.TrailingZeros64(found)]
		}
	}
	return nil
}

func (l *freeList) add(r *run) {
	r.list, r.previous, r.next = l, nil, l.first[r.pages]
	if r.next != nil {
		r.next.previous = r
	}
	l.first[r.pages] = r
	l.occupied[r.pages/64] |= 1 << (r.pages % 64)
	l.pages += r.pages
}

func (l *freeList) remove(r *run) {
	if r.next != nil {
		r.next.previous = r.previous
	}
	if r.previous != nil {
		r.previous.next = r.next
	} else if l.first[r.pages] = r.next; r.next == nil {
		l.occupied[r.pages/64] &^= 1 << (r.pages % 64)
	}
	r.list, r.previous, r.next = nil, nil, nil
	l.pages -= r.pages
}

// join adds a run together with its neighbours in this list, and returns the whole.
func (l *freeList) join(r *run) *run {
	if r.right != nil && r.right.list == l {
		l.remove(r.right)
		r.absorb()
	}
	if r.left != nil && r.left.list == l {
		r = r.left
		l.remove(r)
		r.absorb()
	}
	l.add(r)
	return r
}
