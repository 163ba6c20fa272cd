package fusefs

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	forever = 365 * 24 * time.Hour
	// maxMissing limits how long the kernel remembers a missing name, since
	// there is no way to tell it to forget all of those in the root.
	maxMissing = time.Second
	// ioSize is what programs are advised to read at a time.
	ioSize = 128 << 10
)

func (fs *fileSystem) Lookup(interrupt <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	parent, _ := fs.nodes.get(in.NodeId)
	folder := parent.path()
	ctx := newCaller(interrupt, in)
	defer ctx.finish()
	e, left, err := fs.Tree.Lookup(ctx, meta.Join(folder, name))
	switch {
	case err == nil:
		fs.fillEntry(out, parent, folder, e, left)
	case errors.Is(err, syscall.ENOENT):
		fs.scout.Missed()
		out.SetEntryTimeout(min(left, maxMissing)) // node 0 is a missing name
	default:
		return fs.status(meta.Join(folder, name), err)
	}
	return fuse.OK
}

// fillEntry hands the kernel a reference to a node.
func (fs *fileSystem) fillEntry(out *fuse.EntryOut, parent *node, folder string, e meta.Entry, left time.Duration) {
	out.NodeId = fs.nodes.lookedUp(parent, e).id
	out.SetEntryTimeout(left)
	if !fs.changes(e) {
		left = forever
	}
	out.SetAttrTimeout(left)
	fs.fillAttr(&out.Attr, folder, e)
}

// changes reports whether a node's attributes can change.
func (fs *fileSystem) changes(e meta.Entry) bool { return fs.posix && e.IsFolder() }

func (fs *fileSystem) Forget(id, lookups uint64) { fs.nodes.forget(id, lookups) }

func (fs *fileSystem) GetAttr(interrupt <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, e := fs.nodes.get(in.NodeId)
	path, left := n.path(), forever
	if fs.changes(e) {
		ctx := newCaller(interrupt, &in.InHeader)
		defer ctx.finish()
		var err error
		if left, err = fs.refresh(ctx, n, path); err != nil {
			return fs.status(path, err)
		}
	}
	folder, _ := meta.Split(path)
	fs.fillAttr(&out.Attr, folder, fs.nodes.entryOf(n))
	out.SetTimeout(left)
	return fuse.OK
}

// refresh brings a folder's attributes up to date. A deleted one keeps its last.
func (fs *fileSystem) refresh(ctx context.Context, n *node, path string) (left time.Duration, err error) {
	e, left, err := fs.Tree.Lookup(ctx, path)
	switch {
	case errors.Is(err, syscall.ENOENT):
		return left, nil
	case err == nil && !fs.nodes.refresh(n, e) && fs.nodes.strict:
		return 0, backing.ErrChanged
	}
	return left, err
}

func (fs *fileSystem) fillAttr(out *fuse.Attr, folder string, packed meta.Entry) {
	e := packed.Unpack()
	*out = fuse.Attr{
		Ino: inodeNumber(folder, &e), Size: uint64(e.Size), Blocks: uint64(e.Size+511) / 512, Blksize: ioSize,
		Mode: e.Mode, Nlink: max(e.Nlink, 1), Rdev: e.Rdev,
		Owner: fuse.Owner{Uid: *cmp.Or(fs.UID, &e.UID), Gid: *cmp.Or(fs.GID, &e.GID)},
	}
	if mode := fs.forcedMode(e.Mode); mode != nil {
		out.Mode = e.Mode&syscall.S_IFMT | *mode
	}
	out.SetTimes(&e.Mtime, &e.Mtime, &e.Ctime)
}

func (fs *fileSystem) forcedMode(mode uint32) *uint32 {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return fs.FileMode
	case syscall.S_IFDIR:
		return fs.DirMode
	}
	return nil
}

// inodeNumber is the source's if it has one, and otherwise follows from the path.
func inodeNumber(folder string, e *backing.Entry) uint64 {
	if e.Ino != 0 {
		return e.Ino
	}
	return xxhash.Sum64String(meta.Join(folder, e.Name))>>1 | 1<<62 // positive even when read as signed
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	_, e := fs.nodes.get(in.NodeId)
	return []byte(e.Unpack().Target), fuse.OK
}

// xattrs returns a node's extended attributes, without the ACLs that a forced mode replaces.
func (fs *fileSystem) xattrs(id uint64) []backing.Xattr {
	_, packed := fs.nodes.get(id)
	e := packed.Unpack()
	return slices.DeleteFunc(e.Xattrs, func(x backing.Xattr) bool {
		return fs.forcedMode(e.Mode) != nil && strings.HasPrefix(x.Name, "system.posix_acl_")
	})
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	for _, x := range fs.xattrs(in.NodeId) {
		if x.Name == name {
			return xattrReply(dest, x.Value)
		}
	}
	return 0, fuse.ENOATTR
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	var names strings.Builder
	for _, x := range fs.xattrs(in.NodeId) {
		if in.Uid == 0 || !strings.HasPrefix(x.Name, "trusted.") {
			names.WriteString(x.Name + "\x00")
		}
	}
	return xattrReply(dest, names.String())
}

func xattrReply(dest []byte, value string) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

// StatFs shows df the size and use of the cache: a bucket has no size, and asking a directory could hang.
func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const unit = 4096
	var s stats.Snapshot
	fs.Cache.Stats(&s)
	tier := s.Flash.Tier
	if tier.CapacityBytes == 0 {
		tier = s.RAM
	}
	free := uint64(max(tier.CapacityBytes-tier.UsedBytes, 0)) / unit
	*out = fuse.StatfsOut{Bsize: unit, Frsize: unit, Blocks: max(uint64(tier.CapacityBytes)/unit, 1), Bfree: free, Bavail: free, NameLen: 1024}
	if fs.posix {
		out.NameLen = 255
	}
	return fuse.OK
}
