package fusefs

import (
	"context"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// maxRebinds ends the chase after a file that keeps changing.
const maxRebinds = 3

// follow is called when a file's version is gone from the source. It gives the
// inode the new one if no program can tell, and reports whether to read again.
//
// The size must be the same. The kernel answers open and fstat alone, so the
// first that is heard of a reader is its read, when it may have sized a buffer,
// a mapping or a reply by the old version. It would take a longer file for
// whole after that many bytes, and map zeros after a shorter one.
func (fs *fileSystem) follow(ctx context.Context, n *node) bool {
	moved := func() bool { // by this read or another
		latest, _ := fs.nodes.get(n.id)
		return latest != nil && latest.entry != n.entry
	}
	if !moved() && !n.served.Load() {
		fs.Tree.Forget(n.path())
		e, _, err := fs.Tree.Lookup(ctx, n.path())
		now, then := e.Unpack(), n.entry.Unpack()
		// The kernel has checked access against the old version. With other users
		// about, another inode may also lie in a folder that they could not enter.
		sameAccess := now.Mode == then.Mode && now.UID == then.UID && now.GID == then.GID &&
			slices.Equal(now.Xattrs, then.Xattrs) && (!fs.nodes.strict || now.Ino == then.Ino)
		if err == nil && e != n.entry && now.Size == then.Size && sameAccess && fs.nodes.rebind(n, e) {
			// Without an offset the pages are left alone, which this very read has locked.
			fs.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: n.id, Off: -1}))
		}
	}
	return moved()
}
