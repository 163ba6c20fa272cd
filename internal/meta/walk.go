package meta

import (
	"strings"
	"sync"
	"time"
)

// A walk of a tree, by a program or by the prefetcher, would cost a request for
// each folder. So the folders that are listed one by one are watched for signs
// of a walk, and then the subtree that holds them is listed as a whole. One path
// down a tree is no sign, however deep. The sign is a fork: a folder of which
// two subfolders have been listed.
//
//   - A fork in a folder with many subfolders has that folder's subtree listed.
//   - Two forks have the subtree listed that holds both. So a walk of a deep,
//     narrow tree reaches its top in a few steps.

// maxWalkStates bounds the memory for this to about 100 KiB.
const maxWalkStates = 1024

// A walks holds the signs of the last TTL. What was listed before that will be due again.
type walks struct {
	mu     sync.Mutex
	since  int64
	states map[string]*walkState // by folder
}

// A walkState is what has been listed under one folder.
type walkState struct {
	child  string // the first subfolder that was listed
	forkIn string // the first subfolder with a fork in or under it
	listed bool   // its subtree has been, or that was tried
}

// noteListing is told of each folder that is about to be listed alone, other than for a refresh or by PrefetchNow.
func (t *Tree) noteListing(path string) {
	if path == "" || t.opts.TTL == 0 || t.noSubtrees.Load() {
		return
	}
	parent, _ := Split(path)
	wide := t.hasManySubfolders(parent)

	w := &t.walks
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := t.now(); time.Duration(now-w.since).Abs() >= t.opts.TTL || len(w.states) >= maxWalkStates {
		w.since, w.states = now, map[string]*walkState{}
	}
	if !isSecond(&w.stateOf(parent).child, path) {
		return
	}
	top, found := parent, wide && !w.stateOf(parent).listed
	for below := parent; below != ""; {
		above, _ := Split(below)
		state := w.stateOf(above)
		if isSecond(&state.forkIn, below) && !state.listed {
			top, found = above, true
			break
		}
		below = above
	}
	if found {
		w.stateOf(top).listed = t.startSubtree(top)
	}
}

func (w *walks) stateOf(folder string) *walkState {
	if w.states[folder] == nil {
		w.states[strings.Clone(folder)] = &walkState{} // a path may keep a page alive
	}
	return w.states[folder]
}

// isSecond keeps the first path that it is given, and reports whether this is another.
func isSecond(first *string, path string) bool {
	if *first == "" {
		*first = strings.Clone(path)
	}
	return *first != path
}

// hasManySubfolders reports whether a folder's cached first page has enough of them to pay for a page of its subtree.
func (t *Tree) hasManySubfolders(folder string) bool {
	p, missing := t.cachedAfter(t.folder(folder), nil), 2*foldersPerRequest
	for i := 0; p != nil && i < p.Len() && missing > 0; i++ {
		if p.Entry(i).IsFolder() {
			missing--
		}
	}
	return missing == 0
}
