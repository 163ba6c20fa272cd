package fusefs

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/meta"
)

// A directory's file is young while it could still change without a new
// timestamp, and then has another version at each look. Mostly it has not
// changed, and should keep its inode. It may do so if the new version has the
// very bytes that the kernel was given, so those are summed.
type youngFile struct {
	mu    sync.Mutex      // held while the sums are compared; taken before nodeTable.mu
	sums  map[span]uint64 // nil once they no longer cover all that was served
	bytes int
}

// A span is an offset, above the length in its lowest spanBits.
type span uint64

const (
	spanBits = 21
	// maxCompared bounds the bytes that a lookup waits for.
	maxCompared = 256 << 20
)

// serveYoung is serve for a young file.
func (t *nodeTable) serveYoung(n *node, offset uint64, data [][]byte) bool {
	t.mu.Lock()
	y := t.young[n.id]
	if y == nil && t.isCurrent(n) && t.records.At(uint32(n.id)).Flags&isServed == 0 {
		y = &youngFile{sums: map[span]uint64{}}
		t.young[n.id] = y
	}
	t.mu.Unlock()
	if y == nil { // an earlier server had the sums
		return t.serve(n)
	}
	sum, length := xxhash.New(), 0
	for _, part := range data {
		_, _ = sum.Write(part) // it never fails
		length += len(part)
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	if !t.serve(n) {
		return false
	}
	s := span(offset<<spanBits | uint64(length))
	switch earlier, ok := y.sums[s]; {
	case y.sums == nil || length == 0:
	case ok && earlier != sum.Sum64(), y.bytes > maxCompared, offset>>(64-spanBits) != 0:
		y.sums = nil
	case !ok:
		y.sums[s], y.bytes = sum.Sum64(), y.bytes+length
	}
	return true
}

// mayBeSame reports whether only settle can tell if an entry describes an inode. The caller holds mu.
func (t *nodeTable) mayBeSame(i uint32, e meta.Entry) bool {
	return t.young[t.records.ID(i)] != nil && t.sameFile(new(e.Unpack()), new(t.entryAt(i).Unpack()))
}

// settle gives the young inode at a path the version of e if that has the same
// bytes, and otherwise makes way for a new inode.
func (fs *fileSystem) settle(ctx context.Context, path string, e meta.Entry) error {
	t := fs.nodes
	n := t.find(path)
	if n == nil {
		return nil
	}
	t.mu.Lock()
	y := t.young[n.id]
	t.mu.Unlock()
	if y == nil {
		return nil
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	same := y.sums != nil && fs.hasBytes(ctx, path, e, y.sums)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch i, version := uint32(n.id), e.Unpack().Version; {
	case !t.isCurrent(n):
	case !same || !t.mayBeSame(i, e) || !t.setEntry(i, e):
		t.supersede(i)
	case backing.Settled(version) == version:
		delete(t.young, n.id)
	}
	return nil
}

func (fs *fileSystem) hasBytes(ctx context.Context, path string, packed meta.Entry, sums map[span]uint64) bool {
	e := packed.Unpack()
	var buffer []byte
	for _, s := range slices.Sorted(maps.Keys(sums)) {
		length := int(s & (1<<spanBits - 1))
		buffer = slices.Grow(buffer[:0], length)[:length]
		r := backing.Range{Path: path, Version: e.Version, FileSize: e.Size, Offset: int64(s >> spanBits)}
		if fs.Source.Read(ctx, r, [][]byte{buffer}, func(int) {}) != nil || xxhash.Sum64(buffer) != sums[s] {
			return false
		}
	}
	return true
}
