package fusefs

import (
	"errors"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/internal/ioctl"
)

// ioctl answers the commands that come through the mount. It never says ENOSYS,
// which older kernels would pass on to the program.
func (fs *fileSystem) ioctl(w *worker, n *node) (accepted bool) {
	if fs.Commands == nil {
		return w.reply(fuse.Status(syscall.ENOTTY))
	}
	ctx, in := new(w.caller()), as[fuse.IoctlIn](w)
	defer ctx.finish()
	out, err := ioctl.Answer(ctx, fs.Commands, in.Cmd, w.slot.Request[unsafe.Sizeof(*in):in.Length], n.path(), n.entry)
	switch {
	case errors.Is(err, syscall.ENOTTY):
		return w.reply(fuse.Status(syscall.ENOTTY))
	case err != nil:
		status, _ := fs.classify(err)
		if status != fuse.EINTR {
			fs.Log.Warn("a command failed on a file", "path", n.path(), "error", err)
		}
		return w.reply(status)
	}
	return w.reply(fuse.OK, bytesOf(&fuse.IoctlOut{}), out)
}
