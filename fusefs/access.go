package fusefs

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
)

// The kernel checks access, by the modes, owners and ACLs that it is shown. The
// option default_permissions asks for that, but a helper that mounts for emberfs may
// leave it out. FUSE_POSIX_ACL in the reply to INIT turns the checks on all the same.
//
// The exception is a directory that an ordinary user mounts for themself. The source
// checks that very user, and by rules that the modes may not show, as sshfs and SMB do.

// accessOptions are those of the MountOptions that the kernel does not know.
type accessOptions struct {
	umask uint32
	// The kernel can only let in everyone. So for allow_root it does, and the root
	// folder is shown as the user's, with nothing for the group and others.
	allowRoot bool
}

// takeAccessOptions leaves in MountOptions those for the kernel.
func (fs *fileSystem) takeAccessOptions() error {
	var rest []string
	for _, option := range fs.MountOptions {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "allow_root":
			fs.allowRoot, fs.AllowOther = true, true
		case "umask":
			mask, err := strconv.ParseUint(value, 8, 9)
			if err != nil {
				return fmt.Errorf("the option %s: %w", option, err)
			}
			fs.umask = uint32(mask)
		default:
			rest = append(rest, option)
		}
	}
	fs.MountOptions = rest
	return nil
}

// isAllowRootFolder reports whether an entry is the folder that keeps others out for allow_root. Only the root has no name.
func (fs *fileSystem) isAllowRootFolder(e *backing.Entry) bool { return fs.allowRoot && e.Name == "" }

// maskOf returns the permission bits that are taken away from an entry.
func (fs *fileSystem) maskOf(e *backing.Entry) uint32 {
	switch {
	case fs.isAllowRootFolder(e):
		return fs.umask | 0o077
	case e.Mode&syscall.S_IFMT == syscall.S_IFLNK:
		return 0
	}
	return fs.umask
}

// modeOf returns the mode that programs are shown.
func (fs *fileSystem) modeOf(e *backing.Entry) uint32 {
	mode := e.Mode
	if forced := fs.forcedMode(mode); forced != nil {
		mode = mode&syscall.S_IFMT | *forced
	}
	return mode &^ fs.maskOf(e)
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

// ownerOf returns the owner that programs are shown.
func (fs *fileSystem) ownerOf(e *backing.Entry) fuse.Owner {
	owner := fuse.Owner{Uid: *cmp.Or(fs.UID, &e.UID), Gid: *cmp.Or(fs.GID, &e.GID)}
	if fs.isAllowRootFolder(e) {
		owner.Uid = uint32(os.Geteuid())
	}
	return owner
}

// maskACL takes permission bits away from an access ACL, which the kernel goes by instead of the mode.
// The ACL is a version u32 and then entries, all little-endian: | tag u16 | permissions u16 | ID u32 |.
func maskACL(acl string, mask uint32) string {
	const tagOwner, tagOthers = 0x01, 0x20 // the other tags are of the group's class
	b := []byte(acl)
	for at := 4; at+8 <= len(b); at += 8 {
		shift := 3
		switch binary.LittleEndian.Uint16(b[at:]) {
		case tagOwner:
			shift = 6
		case tagOthers:
			shift = 0
		}
		b[at+2] &^= byte(mask >> shift & 7)
	}
	return string(b)
}

// sourceChecks reports whether a mount that emberfs makes leaves the checks to its source.
func (fs *fileSystem) sourceChecks() bool { return fs.posix && !fs.AllowOther && os.Geteuid() != 0 }

// isBorrowed reports whether someone else has made the mount. Then others may be able to enter it, whatever the options say.
func (fs *fileSystem) isBorrowed() bool { return fs.Device != nil && !fs.OwnDevice }

func (fs *fileSystem) kernelChecks() bool { return fs.isBorrowed() || !fs.sourceChecks() }

// Access answers access(2) and chdir(2) where the kernel does not check. The
// source may take the user for anyone, so another's file allows what any of its bits do.
func (fs *fileSystem) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	_, packed := fs.nodes.get(in.NodeId)
	e := packed.Unpack()
	mode := fs.modeOf(&e)
	allowed := mode >> 6
	if e.UID != in.Uid {
		allowed |= mode>>3 | mode
	}
	if in.Mask&^allowed&7 != 0 {
		return fuse.Status(syscall.EACCES)
	}
	return fuse.OK
}
