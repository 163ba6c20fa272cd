package lookahead

import (
	"path"
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// smallFile is the largest that is fetched on a guess. Beyond it, bytes count for more than round trips.
	smallFile = 1 << 20
	// lookBack is how far before a file its predecessors are sought.
	lookBack = 64
	maxWalks = 8
)

// isSmall is false of an empty file, which nobody reads.
func isSmall(e meta.Entry) bool {
	size, ok := e.FileSize()
	return ok && size > 0 && size <= smallFile
}

// Read is told when a program reads the start of a file.
func (s *Scout) Read(file string, e meta.Entry) {
	if guessed := s.noteRead(file, e); guessed || !isSmall(e) {
		return
	}
	folder, name := meta.Split(file)
	page, i := s.tree.Place(folder, name)
	if page == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if skipped, inTurn := s.inTurn(folder, page, i); inTurn && s.walks < maxWalks {
		s.walks++
		go newWalk(s, skipped).run(folder, page, i)
	}
}

// noteRead reports whether there is nothing new in this read: it was foreseen, or is a repeat.
func (s *Scout) noteRead(file string, e meta.Entry) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.active()
	if !isSmall(e) || slices.Contains(s.recent[:], file) {
		return true
	}
	s.recent[s.reads%len(s.recent)] = file
	s.reads++
	g := s.guesses[file]
	if g != nil {
		g.walk.confirm(g)
	}
	return g != nil
}

// inTurn reports whether a file is the third in a row to be read. Files of other
// extensions may lie unread in between, and those extensions are returned. The
// caller holds mu.
func (s *Scout) inTurn(folder string, page *meta.Page, at int) (skipped []string, ok bool) {
	extension, read, atStart := path.Ext(page.Entry(at).Name()), 0, page.IsFirst() && at <= lookBack
	for i := at - 1; i >= max(0, at-lookBack) && read < 2; i-- {
		e := page.Entry(i)
		before := meta.Join(folder, e.Name())
		switch {
		case e.IsFolder():
			s.filesFirst = !s.inTour(before)
		case !isSmall(e):
		case slices.Contains(s.recent[:], before):
			read++
		case path.Ext(before) != extension:
			skipped = append(skipped, path.Ext(before))
		default:
			s.streak = 0
			return nil, false
		}
	}
	// In a tree of tiny folders the row runs across them.
	if s.streak++; !atStart || len(skipped) > 0 || read == 0 && !s.endOfList {
		s.streak = 1
	}
	s.endOfList = page.IsLast()
	for i := at + 1; i < page.Len() && s.endOfList; i++ {
		s.endOfList = !isSmall(page.Entry(i))
	}
	return skipped, read == 2 || s.streak >= 3 && s.walking()
}
