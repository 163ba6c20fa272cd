package prefetch

import (
	"encoding/binary"
	"slices"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
)

// A program that starts again does as it did before. The history is a log of the
// accesses, without the long tails of sequences, and an index of each one's latest
// place: a global history buffer. When accesses come as close together as they did
// last time, a follower replays what came after them. The folders that this will need
// are listed on less evidence, and further ahead.
//
// It is kept on flash as a hint, which may be lost. Format 1 is
//
//	| 1 | access ... |      access = | kind u8 | length uvarint | path |
const (
	historyFormat = 1
	// historyReach is how far apart two accesses may be and still count as together, for the sake of threads.
	historyReach = 4
	// Among a few files, a random order often repeats a step by chance. So a saturating
	// counter gains one for each step that is repeated, and loses missPenalty for each that is not.
	missPenalty                  = 4
	minConfidence, maxConfidence = -3 * missPenalty, 2 * missPenalty
	// accessOverhead is about the memory of an access, with its index entry but not its path.
	accessOverhead = 96
)

type history struct {
	limit, bytes int
	log          []access
	dropped      int            // accesses before the log's first; a place counts them too
	places       map[access]int // the latest of each
	changed      bool           // since it was encoded
}

// newHistory starts from what encode returned, or from nothing if that is of another format.
func newHistory(limit int, encoded string) *history {
	h := &history{limit: limit, places: map[access]int{}}
	if encoded == "" || encoded[0] != historyFormat {
		return h
	}
	for rest := []byte(encoded[1:]); len(rest) > 1; {
		length, n := binary.Uvarint(rest[1:])
		if n <= 0 || length > uint64(len(rest)-1-n) {
			break
		}
		h.add(access{accessKind(rest[0]), string(rest[1+n:][:length])})
		rest = rest[1+n+int(length):]
	}
	h.changed = false
	return h
}

func (h *history) encode() []byte {
	h.changed = false
	b := []byte{historyFormat}
	for _, a := range h.log {
		b = append(binary.AppendUvarint(append(b, byte(a.what)), uint64(len(a.path))), a.path...)
	}
	return b
}

func (h *history) end() int { return h.dropped + len(h.log) }

func (h *history) at(place int) access { return h.log[place-h.dropped] }

// placeOfFolder returns where a folder was listed, or else where its name was looked up.
func (h *history) placeOfFolder(path string) (place int, known bool) {
	if place, known = h.places[access{listing, path}]; !known {
		place, known = h.places[access{lookup, path}]
	}
	return place, known
}

func (h *history) add(a access) {
	h.places[a] = h.end()
	h.log, h.bytes, h.changed = append(h.log, a), h.bytes+accessOverhead+len(a.path), true
	for ; h.bytes > h.limit; h.dropped++ {
		oldest := h.log[0]
		if h.places[oldest] == h.dropped {
			delete(h.places, oldest)
		}
		h.log[0] = access{}
		h.log, h.bytes = h.log[1:], h.bytes-accessOverhead-len(oldest.path)
	}
}

// A repetition is how closely a job has kept to the history.
type repetition struct {
	places     []int // where its last few accesses were in the history before
	confidence int
	// prefetchFoldersAfter has dealt with the places from scannedFrom up to scannedEnd.
	scannedFrom, scannedEnd int
}

// add takes the earlier place of an access, and reports whether the job is repeating what happened there.
func (r *repetition) add(place int) bool {
	isFirst := len(r.places) == 0
	repeats := r.isTogether(place, historyReach)
	if repeats {
		r.confidence = min(r.confidence+1, maxConfidence)
	} else if !isFirst {
		r.confidence = max(r.confidence-missPenalty, minConfidence)
	}
	return repeats && r.confidence > 0
}

// isTogether notes a place, and reports whether it is at most reach beyond one of the last few.
func (r *repetition) isTogether(place, reach int) bool {
	together := slices.ContainsFunc(r.places, func(earlier int) bool { return earlier < place && place <= earlier+reach })
	r.places = append(r.places[max(len(r.places)+1-historyReach, 0):], place)
	return together
}

// followHistory logs an access. Unless a follower foresaw it, it starts one if the program is repeating itself.
func (e *engine) followHistory(a access, foreseen bool) {
	h := e.history
	place, known := h.places[a]
	if known && place == h.end()-1 {
		return
	}
	repeats := known && e.repetition.add(place)
	if known {
		e.prefetchFoldersAfter(place)
	}
	end := h.end()
	h.add(a)
	if repeats && !foreseen {
		e.follow(blocks.History, filter{}, func(r *route) {
			for next := place + 1; next >= h.dropped && next < end && r.yield(step{access: h.at(next)}); next++ {
			}
		})
	}
}

// prefetchFoldersAfter lists the folders of the maxWindow accesses after a place. It starts
// sooner and looks further than a follower, since a program reads dozens of cached files
// during one listing request. It needs no proof that the job repeats itself, and
// overlooks one access that is out of place, such as an ls before the program starts.
func (e *engine) prefetchFoldersAfter(place int) {
	r := &e.repetition
	if r.confidence < -missPenalty {
		return
	}
	if place < r.scannedFrom || place >= r.scannedEnd {
		r.scannedFrom, r.scannedEnd = place, place+1
	}
	var folders []string
	for ; r.scannedEnd < min(place+maxWindow, e.history.end()); r.scannedEnd++ {
		insertAt := len(folders) // so that parents go before their children
		for folder := e.history.at(r.scannedEnd).folder(); folder != ""; folder, _ = meta.Split(folder) {
			if e.world.isListed(folder) || slices.Contains(folders, folder) {
				break
			}
			folders = slices.Insert(folders, insertAt, folder)
		}
	}
	// listOnce may wait for the listing of a whole subtree, which is cheap but comes in the order
	// of the keys. That suits a walk. It also suits the folders that later calls add, one
	// at a time and a whole window ahead. But the start of a program that jumps about cannot wait.
	list := e.world.listNow
	if isMostlyAscending(folders) {
		list = e.listOnce
	}
	for _, folder := range folders {
		list(folder)
	}
}

// isMostlyAscending reports whether at most an eighth of the steps go backwards. A walk has a few such steps; a random order has up to half.
func isMostlyAscending(paths []string) bool {
	descents := 0
	for i := 1; i < len(paths); i++ {
		if paths[i] < paths[i-1] {
			descents++
		}
	}
	return 8*descents <= len(paths)
}
