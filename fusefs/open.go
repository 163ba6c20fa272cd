package fusefs

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
)

// Within the TTL a name can lead to a version that is gone from the source. Unless
// the cache has all of that version, its reader should get the new one instead.
//
// At the first read that is too late for a file of another size: the program may
// have sized a buffer, a mapping or a reply by fstat, and would take a part of the
// new version for the whole. So the version is checked during the open, by fetching
// what the program will read first. If it is gone, the open fails with ESTALE, on
// which the kernel looks the path up again and opens what it finds.

const (
	// maxRebinds ends the chase after a file that keeps changing.
	maxRebinds = 3
	// A source that has been silent for this long is not asked during an open.
	silentAfter = time.Second
)

// open hands out no handle, so an open file has no state to pass to the next server.
func (fs *fileSystem) open(w *worker, n *node) fuse.Status {
	if fs.Tree.IsFrozen() {
		return fuse.ENOSYS // the kernel then opens files alone, for as long as the mount lasts
	}
	w.open = fuse.OpenOut{OpenFlags: fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH}
	ctx := new(w.caller())
	defer ctx.finish()
	file, readAhead := fs.fileOf(n).watched, wideReadAhead
	if whole := file.Opened(); !whole && fs.mayCheck(n) {
		sparse, err := file.Prepare(ctx)
		// Any other error is left to the read, which the cache may be able to answer.
		switch {
		case errors.Is(err, backing.ErrChanged):
			file.Closed()
			fs.Tree.Forget(n.path())
			return fuse.Status(syscall.ESTALE)
		case errors.Is(err, syscall.EACCES) && fs.sourceChecks():
			file.Closed()
			return fuse.EACCES
		case sparse:
			readAhead = narrowReadAhead
		}
	}
	fs.noteOpen(ctx, n, as[fuse.OpenIn](w).Flags&syscall.O_DIRECT == 0)
	if size, _ := n.entry.FileSize(); size > narrowReadAhead {
		fs.readAhead.set(readAhead)
	}
	return fuse.OK
}

// mayCheck is false in an outage, and for an inode that its name no longer leads
// to: whoever opens that, through /proc or a file handle, means this very version.
func (fs *fileSystem) mayCheck(n *node) bool {
	health := fs.Source.Health()
	return !health.Down && health.Silence < silentAfter && !fs.nodes.isSuperseded(n.id)
}

// Flush tells a kernel that does not know FOPEN_NOFLUSH not to ask again.
func (fs *fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

// rebindToNewVersion is called when a read finds a file's version gone. It gives the inode
// the new one if no program can tell, and reports whether to read again.
func (fs *fileSystem) rebindToNewVersion(ctx context.Context, n *node) bool {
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
			fs.dropAttributes(n.id)
		}
	}
	return moved()
}
