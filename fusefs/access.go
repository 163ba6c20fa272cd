package fusefs

import (
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// The kernel checks access, by the modes, owners and ACLs that it is shown. The
// option default_permissions asks for that, but a helper that mounts for emberfs may
// leave it out. FUSE_POSIX_ACL in the reply to INIT turns the checks on all the same.
//
// The exception is a directory that an ordinary user mounts for themself. The source
// checks that very user, and by rules that the modes may not show, as sshfs and SMB do.

// sourceChecks reports whether a mount that emberfs makes leaves the checks to its source.
func (fs *fileSystem) sourceChecks() bool { return fs.posix && !fs.AllowOther && os.Geteuid() != 0 }

// kernelChecks is true of any mount that someone else has made, since others may be able to enter it.
func (fs *fileSystem) kernelChecks() bool { return fs.Device != nil || !fs.sourceChecks() }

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
