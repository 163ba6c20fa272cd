package fusefs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	forever = 365 * 24 * time.Hour
	// maxMissing limits how long the kernel remembers a missing name. It cannot
	// be told to forget all of those in a folder, so Invalidate waits for that.
	maxMissing = time.Second
	// kernelTick covers the kernel's rounding of a timeout.
	kernelTick = 30 * time.Millisecond
	// ioSize is st_blksize, as a local disk has it. Python gives each open file a buffer of this
	// size, so a larger one makes its small reads large, and its heap grow and shrink for every file.
	ioSize = 4096
)

func (fs *fileSystem) lookup(w *worker, parent *node, name string, out *fuse.EntryOut) fuse.Status {
	ctx := new(w.caller())
	defer ctx.finish()
	path := meta.Join(parent.path(), name)
	fs.Scheduler.LookedUp(path)
	*out = fuse.EntryOut{}
	e, left, err := fs.Tree.Lookup(ctx, path)
	if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, context.Canceled) {
		// For an error the kernel would unlink a folder that is in use, and detach the mounts
		// under it. With no time to trust the entry, its next request meets the error instead.
		if n := fs.nodes.find(path); n != nil && n.entry.IsFolder() && n.parent == parent.id {
			e, left, err = n.entry, 0, nil
		}
	}
	for tries := 0; err == nil && !fs.fillEntry(w, out, parent, e, left); tries++ {
		if err = fs.compareRacy(ctx, path, e); tries == 100 {
			err = syscall.E2BIG
		}
	}
	switch {
	case errors.Is(err, syscall.ENOENT):
		left = min(left, maxMissing)
		out.SetEntryTimeout(left) // node 0 is a missing name
		if until := fs.Clock.Now().Add(left + kernelTick).UnixNano(); left > 0 && until > parent.missingUntil.Load() {
			parent.missingUntil.Store(until)
		}
	case err != nil:
		return fs.status(path, err)
	}
	return fuse.OK
}

// fillEntry hands the kernel a reference to an inode, unless lookedUp refuses.
func (fs *fileSystem) fillEntry(w *worker, out *fuse.EntryOut, parent *node, e meta.Entry, left time.Duration) bool {
	if out.NodeId = fs.nodes.lookedUp(parent, e); out.NodeId == 0 {
		return false
	}
	w.grant(out.NodeId)
	out.Generation = fs.memory.Seed >> 32 // a file handle holds it beside the ID
	out.SetEntryTimeout(left)
	if !e.IsFolder() { // only a folder's attributes change
		left = forever
	}
	out.SetAttrTimeout(left)
	fs.fillAttr(&out.Attr, parent.path(), e)
	return true
}

func (fs *fileSystem) forget(id, lookups uint64) {
	if fs.nodes.forget(id, lookups) {
		fs.handles.mu.Lock()
		defer fs.handles.mu.Unlock()
		delete(fs.handles.kept, id)
	}
}

func (fs *fileSystem) getAttr(w *worker, n *node, out *fuse.AttrOut) fuse.Status {
	e, left := n.entry, forever
	if e.IsFolder() {
		ctx := new(w.caller())
		defer ctx.finish()
		var err error
		if e, left, err = fs.refresh(ctx, n); err != nil {
			return fs.status(n.path(), err)
		}
	}
	folder, _ := meta.Split(n.path())
	fs.fillAttr(&out.Attr, folder, e)
	out.SetTimeout(left)
	return fuse.OK
}

// refresh returns a folder's attributes as they are now. A deleted one keeps its last.
func (fs *fileSystem) refresh(ctx context.Context, n *node) (meta.Entry, time.Duration, error) {
	e, left, err := fs.Tree.Lookup(ctx, n.path())
	switch {
	case errors.Is(err, syscall.ENOENT):
		return n.entry, left, nil
	case err != nil || fs.nodes.refresh(n, e):
		return e, left, err
	case fs.nodes.strict:
		return e, 0, backing.ErrChanged
	}
	return n.entry, left, nil
}

func (fs *fileSystem) fillAttr(out *fuse.Attr, folder string, packed meta.Entry) {
	e := packed.Unpack()
	if e.Target != "" {
		e.Size = int64(len(e.Target)) // older kernels cut a cached target to the size
	}
	*out = fuse.Attr{
		Ino: meta.InodeNumber(folder, &e), Size: uint64(e.Size), Blocks: uint64(e.Size+511) / 512, Blksize: ioSize,
		Mode: fs.modeOf(&e), Nlink: max(e.Nlink, 1), Rdev: e.Rdev,
		Owner: fs.ownerOf(&e),
	}
	out.SetTimes(&e.Mtime, &e.Mtime, &e.Ctime)
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n, e := fs.nodes.get(in.NodeId)
	if n == nil {
		return nil, fuse.Status(syscall.ESTALE)
	}
	if target := e.Unpack().Target; target != "" {
		return []byte(target), fuse.OK
	}
	return nil, fs.status(n.path(), fmt.Errorf("cannot read the link: %w", syscall.EPERM))
}

// xattrs returns a node's extended attributes, without the ACLs that a forced mode replaces.
func (fs *fileSystem) xattrs(id uint64) []backing.Xattr {
	_, packed := fs.nodes.get(id)
	e := packed.Unpack()
	for i, x := range e.Xattrs {
		if x.Name == "system.posix_acl_access" {
			e.Xattrs[i].Value = maskACL(x.Value, fs.maskOf(&e))
		}
	}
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
		if !strings.HasPrefix(x.Name, "trusted.") || isRoot(in.Caller) {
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
