package fusefs

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/internal/meta"
)

// A node is an inode that the kernel holds: a folder, or one version of anything
// else. There may be millions, so it is kept small.
type node struct {
	id      uint64 // never reused
	parent  *node  // nil for the root
	name    string
	entry   meta.Entry // guarded by nodeTable.mu; only a folder's changes
	lookups uint64     // guarded by nodeTable.mu
	file    atomic.Pointer[blockcache.File]
	kept    atomic.Pointer[keptListing]
}

func (n *node) path() string {
	if n.parent == nil {
		return ""
	}
	return meta.Join(n.parent.path(), n.name)
}

type childKey struct {
	parent *node
	name   string
}

type nodeTable struct {
	// A node is found at the source by its path. If strict, it does not follow
	// that to a folder that has replaced its own: whoever still holds the old
	// one may have no right to reach the new.
	strict bool

	mu       sync.RWMutex
	root     *node
	byID     map[uint64]*node
	children map[childKey]*node // the latest node of each name
	lastID   uint64
	peak     int // of len(byID), since the maps were made
}

func newNodeTable(rootEntry meta.Entry, strict bool) *nodeTable {
	root := &node{id: fuse.FUSE_ROOT_ID, entry: rootEntry.Clone()}
	return &nodeTable{strict: strict, root: root, byID: map[uint64]*node{root.id: root}, children: map[childKey]*node{}, lastID: root.id}
}

// get returns a node that the kernel holds, and its entry.
func (t *nodeTable) get(id uint64) (*node, meta.Entry) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	n := t.byID[id]
	return n, n.entry
}

func (t *nodeTable) entryOf(n *node) meta.Entry {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return n.entry
}

func (t *nodeTable) count() int64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return int64(len(t.byID))
}

// lookedUp returns the node for an entry, and counts one reference by the kernel.
func (t *nodeTable) lookedUp(parent *node, e meta.Entry) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.children[childKey{parent, e.Name()}]
	if n == nil || !t.adopt(n, e) {
		t.lastID++
		e = e.Clone()
		n = &node{id: t.lastID, parent: parent, name: e.Name(), entry: e}
		t.byID[n.id], t.children[childKey{parent, n.name}] = n, n
		t.peak = max(t.peak, len(t.byID))
	}
	n.lookups++
	return n
}

// adopt reports whether an entry describes a node, and takes a folder's new
// attributes. The caller holds mu.
func (t *nodeTable) adopt(n *node, e meta.Entry) bool {
	if e != n.entry && e.IsFolder() && n.entry.IsFolder() && (!t.strict || n == t.root || !e.Replaces(n.entry)) {
		n.entry = e.Clone()
	}
	return e == n.entry
}

func (t *nodeTable) refresh(n *node, e meta.Entry) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.adopt(n, e)
}

func (t *nodeTable) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || n == t.root {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups > 0 {
		return
	}
	delete(t.byID, id)
	if key := (childKey{n.parent, n.name}); t.children[key] == n {
		delete(t.children, key)
	}
	if t.peak > 4096 && len(t.byID) < t.peak/4 { // a map never gives memory back
		t.byID, t.children, t.peak = maps.Collect(maps.All(t.byID)), maps.Collect(maps.All(t.children)), len(t.byID)
	}
}

// find returns the latest node at a path, or nil.
func (t *nodeTable) find(path string) *node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	n := t.root
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && n != nil {
			n = t.children[childKey{n, name}]
		}
	}
	return n
}

// under returns the node at a path and all the nodes below it, children before their parents.
func (t *nodeTable) under(path string) (nodes []*node) {
	top := t.find(path)
	if top == nil {
		return nil
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	if !top.entry.IsFolder() {
		return []*node{top}
	}
	for _, n := range t.byID {
		for above := n; above != nil; above = above.parent {
			if above == top {
				nodes = append(nodes, n)
			}
		}
	}
	slices.SortFunc(nodes, func(a, b *node) int { return cmp.Compare(b.id, a.id) })
	return nodes
}
