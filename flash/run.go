package flash

import (
	"errors"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

// ReadRun is Read for whole entries. It reads as many of them, from the first
// on, as lie next to each other on disk, in one request. An error is about the
// first, except that after ErrStuck none of the buffers may be reused.
func (s *Store) ReadRun(keys []policy.Key, buffers [][]byte) ([][]byte, error) {
	g, places := s.adjacent(keys, buffers)
	if len(places) == 0 {
		return nil, errMissing
	}
	return aside(func(r Rescuer) ([][]byte, error) {
		if len(places) > 1 {
			entries, err := s.readAdjacent(g, places, buffers, r)
			if errors.Is(err, errStalled) || err == nil && s.stillThere(g, keys[0], nil) {
				return entries, err
			}
		}
		entry, err := s.ReadInline(keys[0], 0, int(places[0].Size), buffers[0], r)
		return [][]byte{entry}, err
	})
}

func pagesOf(p policy.Place) (start, end int64) {
	return int64(p.Offset) / disk.Page * disk.Page, disk.RoundUp(int64(p.Offset) + int64(p.Size))
}

// adjacent returns the places of the first entry and of those that follow it on disk with no whole page between.
func (s *Store) adjacent(keys []policy.Key, buffers [][]byte) (g *segment, places []policy.Place) {
	if s == nil {
		return nil, nil
	}
	defer s.rlock().Unlock()
	for i, key := range keys[:min(len(keys), disk.MaxScattered)] {
		place, ok := s.queue.Find(key)
		if !ok || disk.BufferSize(int(place.Size)) > len(buffers[i]) {
			break
		}
		if i == 0 {
			g = s.segments[place.Segment]
		} else {
			start, end := pagesOf(place)
			_, previousEnd := pagesOf(places[i-1])
			unwritten := len(g.batches) > 0 && end > g.batches[0].offset
			if place.Segment != g.id || place.Offset <= places[i-1].Offset || start > previousEnd || unwritten {
				break
			}
		}
		places = append(places, place)
	}
	return g, places
}

// readAdjacent gives each entry its own pages in its own buffer. A page that
// two entries share is read for the first, and copied for the second.
func (s *Store) readAdjacent(g *segment, places []policy.Place, buffers [][]byte, r Rescuer) ([][]byte, error) {
	parts, entries := make([][]byte, len(places)), make([][]byte, len(places))
	from, _ := pagesOf(places[0])
	at := from
	for i, place := range places {
		start, end := pagesOf(place)
		parts[i], at = buffers[i][at-start:end-start], end
	}
	last := places[len(places)-1]
	need := int(int64(last.Offset) + int64(last.Size) - from)
	err := s.watchdog.guard(r, func() error {
		return s.readAtLeast(g, need, func(f disk.File) (int, error) { return f.ReadScattered(from, parts) })
	})
	if err != nil {
		return nil, err
	}
	var previous []byte
	for i, place := range places {
		start, end := pagesOf(place)
		pages := buffers[i][:end-start]
		if len(parts[i]) < len(pages) {
			copy(pages, previous[len(previous)-disk.Page:])
		}
		entries[i], previous = pages[place.Offset%disk.Page:][:place.Size], pages
	}
	return entries, nil
}
