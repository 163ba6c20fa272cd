package fusefs

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/meta"
)

// Within the TTL a name can lead to a version that is gone from the source. If
// the file is cold, which is to say neither cached nor read yet, its reader
// should get the new version instead.
//
// At the first read that is too late for a file of another size: the program may
// have sized a buffer, a mapping or a reply by fstat, and would take a part of the
// new version for the whole. So the version is checked during the open. The
// kernel reports the opens of all files or of none, and cached ones are not to
// pay for that. But it can be made to look a name up at each use, which is
// called watching it here, and /proc tells if a lookup is part of an open.

const (
	// A watched name costs a request, of some 50 µs, where the kernel would have
	// answered alone. So watching may take a fifth of a second, and then 1% of the time.
	watchBurst, watchRate = 4096, 200
	// A long listing would use all that up. Its cold names are trusted for long
	// enough to stat each, and listing it again renews them.
	longListingTrust = 10 * time.Second
	// The check of a file of one block is its fetch. A larger file costs a round trip to the source.
	checkBurst, checkRate = 8, 1
	// checkPatience is how long an open waits for its check.
	checkPatience = time.Second
	// maxRebinds ends the chase after a file that keeps changing.
	maxRebinds = 3
)

func (fs *fileSystem) isCold(id uint64, folder string, e meta.Entry) bool {
	size, isFile := e.FileSize()
	return isFile && size > 0 && !fs.nodes.wasServed(id) && !fs.Cache.Open(meta.Join(folder, e.Name()), new(e.Unpack())).HasEnds()
}

// watch has the kernel look a name up at its next use, unless too many have been.
func (fs *fileSystem) watch(out *fuse.EntryOut) {
	if fs.watches.AllowN(fs.Clock.Now(), 1) {
		out.SetEntryTimeout(0)
	}
}

// checkCold reports whether the answer to a lookup of a cold file, which began
// at a time, is outdated. If it cannot tell, the read will.
func (fs *fileSystem) checkCold(c *caller, out *fuse.EntryOut, began time.Time) (outdated bool) {
	if activity := activityOf(c.thread); activity != opening {
		if activity == looking {
			fs.watch(out)
		}
		return false
	}
	n, _ := fs.nodes.get(out.NodeId)
	_, blocks := fs.fileOf(n).Keys()
	if blocks > 1 { // it stays cold if this program does not read it
		fs.watch(out)
	}
	if health := fs.Source.Health(); health.Down || health.Silence > checkPatience || fs.Tree.AskedSince(n.path(), began) {
		return false
	}
	ctx, cancel := context.WithTimeout(c, checkPatience)
	defer cancel()
	if blocks > 1 {
		return fs.checkByStat(ctx, n)
	}
	fs.scout.Opened(n.path(), n.entry) // now, so that its guesses do not wait for this block
	n.announced.Store(true)
	return errors.Is(fs.fileOf(n).Load(ctx), backing.ErrChanged)
}

func (fs *fileSystem) checkByStat(ctx context.Context, n *node) (outdated bool) {
	if fs.checks.TokensAt(fs.Clock.Now()) < 1 {
		return false
	}
	now, err := fs.Source.Stat(ctx, n.path())
	// Some stores list an object with another ETag than they describe it with. If the size is the same, follow will do.
	then := n.entry.Unpack()
	outdated = errors.Is(err, syscall.ENOENT) || err == nil && (now.Size != then.Size || fs.posix && !fs.nodes.sameFile(&now, &then))
	if !outdated { // only a needless check counts
		fs.checks.ReserveN(fs.Clock.Now(), 1)
	}
	return outdated
}

// follow is called when a read finds a file's version gone. It gives the inode
// the new one if no program can tell, and reports whether to read again.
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
