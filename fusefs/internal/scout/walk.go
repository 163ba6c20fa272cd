package scout

import "github.com/emberfs/emberfs/internal/meta"

// foldersAhead is how many subfolders, and how many later siblings, are listed ahead.
const foldersAhead = 16

// A walk is a program's way through a tree: it lists a folder, and then the folders in that.
type walk struct {
	world      world
	listed     recent[bool]
	descents   int  // listings of folders whose parent was listed too
	deepest    int  // of those folders
	moved      bool // there has been one since the last call of age
	filesFirst bool // the program reads a folder's files before it enters its subfolders
}

func (w *walk) underWay() bool { return w.descents >= 2 }

// noteListing goes no deeper than the program has gone, which may be as deep as it wants to.
func (w *walk) noteListing(folder string, first *meta.Page) {
	parent, name := meta.Split(folder)
	descent := folder != "" && w.listed.get(parent) && !w.listed.get(folder)
	if w.listed.set(folder, true); !descent {
		return
	}
	w.listed.set(parent, true)
	w.descents, w.deepest, w.moved = w.descents+1, max(w.deepest, depth(folder)), true
	if !w.underWay() {
		return
	}
	listAhead(w.world, folder, first, 0, foldersAhead, w.deepest)
	if siblings, i := w.world.place(parent, name); siblings != nil {
		listAhead(w.world, parent, siblings, i+1, foldersAhead, w.deepest)
	}
}

func (w *walk) age() {
	if !w.moved {
		*w = walk{world: w.world, listed: recent[bool]{limit: w.listed.limit}}
	}
	w.moved = false
}
