package scout

import (
	"slices"

	"github.com/emberfs/emberfs/internal/meta"
)

const (
	// lookBack is how far before a file its predecessors are sought.
	lookBack = 64
	// byChance is the most that may speak for a row being an accident of random reads.
	byChance = 1e-4
)

// rows finds programs that read small files in the order of their names, and gives each a follower.
type rows struct {
	walk     *walk
	reads    recent[smallRead]
	inFolder recent[int] // reads
	count    int

	streak    int  // reads in a row that skipped nothing, across folders
	endOfList bool // the latest was the last file in its folder

	followers    []*follower
	maxFollowers int
	expected     map[string]*follower
}

type smallRead struct {
	number   int // from 1 on
	foreseen bool
}

func newRows(w *walk, keys, maxFollowers int) *rows {
	return &rows{
		walk: w, reads: recent[smallRead]{limit: keys}, inFolder: recent[int]{limit: keys},
		maxFollowers: maxFollowers, expected: map[string]*follower{},
	}
}

func (r *rows) foresaw(path string) bool { return r.reads.get(path).foreseen }

// noteRead reports whether a read is part of a row.
func (r *rows) noteRead(f file) bool {
	if before := r.reads.get(f.path); before.number == r.count && r.count > 0 {
		return before.foreseen
	}
	r.count++
	by := r.expected[f.path]
	if r.reads.set(f.path, smallRead{r.count, by != nil}); by != nil {
		by.confirm(f.path)
		return true
	}
	folder, name := meta.Split(f.path)
	r.inFolder.set(folder, r.inFolder.get(folder)+1)
	page, at := r.walk.world.place(folder, name)
	if page == nil {
		return false
	}
	skipped, inTurn := r.inTurn(folder, page, at)
	if inTurn {
		if len(r.followers) >= r.maxFollowers {
			slices.MinFunc(r.followers, func(a, b *follower) int { return a.confirmed - b.confirmed }).end()
		}
		r.followers = append(r.followers, newFollower(r, folder, page, at, skipped))
		r.followers[len(r.followers)-1].run()
	}
	return inTurn
}

// inTurn reports whether a file ends a row: of three, or of more in a folder
// where so much has been read that three prove nothing. Files of other
// extensions may lie unread in between, and those extensions are returned.
func (r *rows) inTurn(folder string, page *meta.Page, at int) (skipped []string, ok bool) {
	kind, row, later := extension(page.Entry(at).Name()), 0, r.count
	atStart := page.IsFirst() && at <= lookBack
	for i := at - 1; i >= max(0, at-lookBack) && !ok; i-- {
		e := page.Entry(i)
		before := meta.Join(folder, e.Name())
		switch number := r.reads.get(before).number; {
		case e.IsFolder():
			r.walk.filesFirst = !r.walk.listed.get(before)
		case !isSmall(e):
		case number > 0 && number < later:
			row, later = row+1, number
			ok = row >= 2 && chance(row, r.inFolder.get(folder)-1-row, page.Len()) < byChance
		case extension(before) != kind:
			skipped = append(skipped, extension(before))
		default:
			r.streak = 0
			return nil, false
		}
	}
	// In a tree of tiny folders the row runs across them.
	if r.streak++; !atStart || len(skipped) > 0 || row == 0 && !r.endOfList {
		r.streak = 1
	}
	r.endOfList = page.IsLast()
	for i := at + 1; i < page.Len() && r.endOfList; i++ {
		r.endOfList = !isSmall(page.Entry(i))
	}
	return skipped, ok || r.streak >= 3 && r.walk.underWay()
}

// chance is how likely it is that the row files before one have been read, in
// order, by a program that has picked others of the names at random.
func chance(row, others, names int) float64 {
	p := 1.0
	for n := 1; n <= row; n++ {
		p *= min(float64(others)/float64(names), 1) / float64(n)
	}
	return p
}

func (r *rows) age() {
	for _, f := range slices.Clone(r.followers) {
		if f.idle {
			f.end()
		}
		f.idle = true
	}
}
