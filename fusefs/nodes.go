package fusefs

import (
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/fusefs/internal/shm"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/meta"
)

// Each inode that the kernel holds has a record in shared memory: a folder, or one
// version of anything else. Its blob is the packed entry, its Count the
// kernel's references, and its Hash that of its parent and name. The flags are
// part of what is handed over.
const (
	isServed     = 1 << iota // some of the file's bytes have gone to the kernel
	isSuperseded             // the name leads to another inode now
	isHandle                 // not an inode but an open folder; see handles.go
	isHolder                 // a handle that uses the kernel's copy of the listing
	isOpened                 // a program has, or has had, the file open
	isPage                   // with isHandle: not an open folder but a page that some are on; see pages.go

	// oneOpen is the unit of a count in the upper bits: of the opens of a file, until it is
	// served. A crash can leave it too high, but never too low.
	oneOpen = 1 << 8
)

const rootID = fuse.FUSE_ROOT_ID

// A node is a copy of an inode's record, made when a request needs it. Only the
// latest are kept, so all in it but the record's own facts may be lost at any time.
type node struct {
	id, parent uint64 // the root is its own parent
	where      string
	entry      meta.Entry
	racy       bool // see racy.go

	served       atomic.Bool
	opened       atomic.Bool // and served, so that opens need not be noted; see preload.go
	file         atomic.Pointer[file]
	missingUntil atomic.Int64 // when the kernel forgets the last missing name in this folder, in Unix nanoseconds
}

// nodeMemory is about what a node takes, with its file.
const nodeMemory = 768

func (n *node) path() string { return n.where }

// A link is what the process keeps beside each record.
type link struct {
	node     atomic.Pointer[node]
	next     uint32 // in the same bucket
	children uint32 // records that need this one for their path
}

type linkGroup [4096]link

type nodeTable struct {
	// A node is found at the source by its path. If strict, it does not follow
	// that to a folder that has replaced its own: whoever still holds the old
	// one may have no right to reach the new.
	strict bool
	posix  bool
	links  atomic.Pointer[[]*linkGroup] // by the record's index

	mu      sync.Mutex // guards the rest, and all changes to links
	records *shm.Table
	buckets []uint32 // of the inodes that are not superseded, by Hash
	inodes  int
	made    []uint32 // the records that have a node, the oldest first
	budget  budget.Budget
	racy    map[uint64]*racyFile
}

// newNodeTable takes over the inodes in records, if there are any.
func newNodeTable(records *shm.Table, strict, posix bool, b budget.Budget) *nodeTable {
	t := &nodeTable{strict: strict, posix: posix, records: records, budget: b, racy: map[uint64]*racyFile{}}
	t.links.Store(new([]*linkGroup))
	t.addLinks()
	for i := range records.End() {
		if t.isInode(i) {
			t.inodes++
			t.link(records.At(i).Parent).children++
		}
	}
	t.rehash()
	for i := range records.End() {
		t.prune(i) // a crash may have come between counting and adding or removing
	}
	return t
}

func (t *nodeTable) addRoot(e meta.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.add(0, 0, e)
}

func (t *nodeTable) addLinks() {
	for groups := *t.links.Load(); len(groups)*len(linkGroup{}) < int(t.records.End()); {
		longer := append(groups, new(linkGroup))
		t.links.Store(&longer)
		groups = longer
	}
}

// link returns nil for an index that was never used.
func (t *nodeTable) link(i uint32) *link {
	const size = uint32(len(linkGroup{}))
	if groups := *t.links.Load(); int(i/size) < len(groups) {
		return &groups[i/size][i%size]
	}
	return nil
}

// get returns the node of an ID and its entry, or nil if the ID is not of this
// mount. For an inode in use it takes no lock and allocates nothing.
func (t *nodeTable) get(id uint64) (*node, meta.Entry) {
	if l := t.link(uint32(id)); l != nil {
		if n := l.node.Load(); n != nil && n.id == id {
			return n, n.entry
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.records.Holds(id) || !t.isInode(uint32(id)) {
		return nil, meta.Entry{}
	}
	n := t.nodeAt(uint32(id))
	return n, n.entry
}

func (t *nodeTable) count() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return int64(t.inodes)
}

// lookedUp returns the ID for an entry, and counts one reference by the kernel.
// It returns 0 for an entry that is too large, or that compareRacy must see first.
func (t *nodeTable) lookedUp(parent *node, e meta.Entry) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(e.Packed()) > shm.MaxBlob || !t.records.Holds(parent.id) {
		return 0
	}
	i, hash := t.child(uint32(parent.id), e.Name())
	if i != 0 && !t.adopt(i, e) {
		if t.mayBeSame(i, e) {
			return 0
		}
		t.supersede(i)
		i = 0
	}
	if i == 0 {
		i = t.add(uint32(parent.id), hash, e)
	}
	t.records.At(i).Count++
	return t.records.ID(i)
}

// refresh reports whether an entry describes an inode, and takes its new attributes.
func (t *nodeTable) refresh(n *node, e meta.Entry) bool {
	if e == n.entry {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.records.Holds(n.id) && t.adopt(uint32(n.id), e)
}

// serve notes that bytes of n's version are about to go to the kernel. It
// returns false if the inode has been given another version since n was made.
func (t *nodeTable) serve(n *node) bool {
	if n.served.Load() {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.isCurrent(n) {
		return false
	}
	t.records.At(uint32(n.id)).Flags |= isServed
	n.served.Store(!n.racy) // which can get another version after it was served
	return true
}

// flags returns 0 for an inode that is gone.
func (t *nodeTable) flags(n *node) uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.records.Holds(n.id) {
		return 0
	}
	return t.records.At(uint32(n.id)).Flags
}

// isUnused reports whether no program has a file open, and none has been given bytes of it.
func isUnused(flags uint32) bool { return flags&isServed == 0 && flags < oneOpen }

// rebind gives a file's inode another version, unless bytes of n's have been served.
func (t *nodeTable) rebind(n *node, e meta.Entry) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.isCurrent(n) && t.records.At(uint32(n.id)).Flags&isServed == 0 && t.setEntry(uint32(n.id), e)
}

// forget takes references off an inode, and reports whether it was a folder that is now gone.
func (t *nodeTable) forget(id, lookups uint64) (folderGone bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := uint32(id)
	if !t.records.Holds(id) || !t.isInode(i) {
		return false
	}
	r := t.records.At(i)
	r.Count -= min(lookups, r.Count)
	folderGone = r.Count == 0 && t.entryAt(i).IsFolder()
	t.prune(i)
	return folderGone
}

// find returns the node that a path leads to, or nil.
func (t *nodeTable) find(path string) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := uint32(rootID)
	for name := range strings.SplitSeq(path, "/") {
		if name != "" {
			if i, _ = t.child(i, name); i == 0 {
				return nil
			}
		}
	}
	return t.nodeAt(i)
}

// under visits top and the inodes below it, without holding the lock.
func (t *nodeTable) under(top *node, visit func(*node)) {
	if !top.entry.IsFolder() {
		visit(top)
		return
	}
	for i, more := uint32(rootID), true; more; {
		var found []*node
		t.mu.Lock()
		for end := min(i+4096, t.records.End()); i < end; i++ {
			if t.isInode(i) && t.isUnder(i, uint32(top.id)) {
				found = append(found, t.describe(i))
			}
		}
		more = i < t.records.End()
		t.mu.Unlock()
		for _, n := range found {
			visit(n)
		}
	}
}

// The caller of each method from here on holds mu.

func (t *nodeTable) isInode(i uint32) bool {
	return t.records.InUse(i) && t.records.At(i).Flags&isHandle == 0
}

func (t *nodeTable) isUnder(i, top uint32) bool {
	for i != 0 && i != top {
		i = t.records.At(i).Parent
	}
	return i == top
}

// entryAt returns an entry that holds until the records change.
func (t *nodeTable) entryAt(i uint32) meta.Entry { return meta.EntryOf(t.records.Blob(i)) }

func (t *nodeTable) isCurrent(n *node) bool {
	return t.records.Holds(n.id) && t.entryAt(uint32(n.id)) == n.entry
}

func (t *nodeTable) pathAt(i uint32) string {
	if n := t.link(i).node.Load(); n != nil {
		return n.where
	}
	if i == rootID {
		return ""
	}
	return meta.Join(t.pathAt(t.records.At(i).Parent), strings.Clone(t.entryAt(i).Name()))
}

// describe returns a record's node, or one that is not kept.
func (t *nodeTable) describe(i uint32) *node {
	if n := t.link(i).node.Load(); n != nil {
		return n
	}
	n := &node{id: t.records.ID(i), parent: t.records.ID(max(t.records.At(i).Parent, rootID)), where: t.pathAt(i), entry: t.entryAt(i).Clone()}
	if t.posix {
		version := n.entry.Unpack().Version
		n.racy = backing.Settled(version) != version
	}
	return n
}

func (t *nodeTable) nodeAt(i uint32) *node {
	if n := t.link(i).node.Load(); n != nil {
		return n
	}
	n := t.describe(i)
	for limit := max(t.budget.PerMount(t.budget.Inodes)/nodeMemory, 1); int64(len(t.made)) >= limit; t.made = t.made[1:] {
		t.link(t.made[0]).node.Store(nil)
	}
	t.made = append(t.made, i)
	t.link(i).node.Store(n)
	return n
}

func (t *nodeTable) bucket(hash uint32) *uint32 { return &t.buckets[hash&uint32(len(t.buckets)-1)] }

// child returns the inode that a name leads to, or 0, and the hash of that name.
func (t *nodeTable) child(parent uint32, name string) (i, hash uint32) {
	hash = uint32(xxhash.Sum64String(name)) + parent*0x9e3779b1
	for i = *t.bucket(hash); i != 0; i = t.link(i).next {
		if r := t.records.At(i); r.Hash == hash && r.Parent == parent && t.entryAt(i).Name() == name {
			break
		}
	}
	return i, hash
}

func (t *nodeTable) rehash() {
	size := 1024
	for size < 2*t.inodes {
		size *= 2
	}
	t.buckets = make([]uint32, size)
	for i := range t.records.End() {
		if t.isInode(i) && t.records.At(i).Flags&isSuperseded == 0 {
			t.enter(i)
		}
	}
}

func (t *nodeTable) enter(i uint32) {
	first := t.bucket(t.records.At(i).Hash)
	t.link(i).next, *first = *first, i
}

func (t *nodeTable) add(parent, hash uint32, e meta.Entry) uint32 {
	if t.inodes++; t.inodes > len(t.buckets) {
		t.rehash()
	}
	i := t.records.Add(parent, hash, 0, e.Packed())
	t.addLinks()
	t.enter(i)
	t.link(parent).children++
	return i
}

func (t *nodeTable) supersede(i uint32) {
	r := t.records.At(i)
	if r.Flags&isSuperseded != 0 {
		return
	}
	r.Flags |= isSuperseded
	at := t.bucket(r.Hash)
	for *at != i {
		at = &t.link(*at).next
	}
	*at = t.link(i).next
}

// prune removes an inode that nothing refers to, and then perhaps its parent.
func (t *nodeTable) prune(i uint32) {
	for i != rootID && t.isInode(i) && t.records.At(i).Count == 0 && t.link(i).children == 0 {
		parent := t.records.At(i).Parent
		t.supersede(i)
		t.link(i).node.Store(nil)
		delete(t.racy, t.records.ID(i))
		t.records.Remove(i)
		t.inodes--
		t.link(parent).children--
		i = parent
	}
}

// adopt reports whether an entry describes an inode, and takes its new
// attributes. An inode must last while its content does, since overlayfs and
// mounts on it do not outlive it.
func (t *nodeTable) adopt(i uint32, e meta.Entry) bool {
	old := t.entryAt(i)
	if e == old {
		return true
	}
	if e.IsFolder() && old.IsFolder() {
		return (!t.strict || i == rootID || !e.Replaces(old)) && t.setEntry(i, e)
	}
	now, then := e.Unpack(), old.Unpack()
	switch {
	case !t.sameFile(&now, &then):
		return false
	case now.Version == then.Version:
		return t.setEntry(i, e)
	case backing.Settled(then.Version) == then.Version:
		return true // e is from an earlier look, when the file was racily clean
	}
	return t.records.At(i).Flags&isServed == 0 && t.setEntry(i, e)
}

// sameFile reports whether nothing tells the contents of two entries apart, unless that one was racily clean.
func (t *nodeTable) sameFile(a, b *backing.Entry) bool {
	return a.Mode&syscall.S_IFMT == syscall.S_IFREG && b.Mode&syscall.S_IFMT == syscall.S_IFREG &&
		a.Size == b.Size && a.Ino == b.Ino && a.Version != "" &&
		(a.Version == b.Version || t.posix && backing.Settled(a.Version) == backing.Settled(b.Version))
}

func (t *nodeTable) setEntry(i uint32, e meta.Entry) bool {
	if len(e.Packed()) > shm.MaxBlob {
		return false
	}
	t.records.SetBlob(i, e.Packed())
	if old := t.link(i).node.Swap(nil); old != nil {
		n := t.describe(i)
		n.missingUntil.Store(old.missingUntil.Load())
		t.link(i).node.Store(n)
	}
	return true
}
