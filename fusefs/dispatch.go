package fusefs

import (
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// The operations, as in linux/fuse.h.
const (
	opLookup, opForget, opGetAttr, opSetAttr     = 1, 2, 3, 4
	opSymlink, opMknod, opMkdir, opUnlink        = 6, 8, 9, 10
	opRmdir, opRename, opLink, opRead, opWrite   = 11, 12, 13, 15, 16
	opSetXAttr, opRemoveXAttr, opInit            = 21, 24, 26
	opOpenDir, opReadDir, opReleaseDir, opCreate = 27, 28, 29, 35
	opInterrupt, opDestroy, opIoctl              = 36, 38, 39
	opOpen, opRelease                            = 14, 18
	opBatchForget, opFallocate, opReadDirPlus    = 42, 43, 44
)

const (
	inHeaderSize  = unsafe.Sizeof(fuse.InHeader{})
	outHeaderSize = unsafe.Sizeof(fuse.OutHeader{})
	// maxProtocolReply has room for the largest extended attribute.
	maxProtocolReply = 128 << 10
)

// answer handles the request in the worker's slot, and reports whether the kernel took a reply.
func (w *worker) answer() (accepted bool) {
	fs, in, path := w.fs, as[fuse.InHeader](w), ""
	defer func() {
		if cause := recover(); cause != nil {
			fs.Log.Error("a request failed on a bug in emberfs", "path", path, "panic", cause, "stack", string(debug.Stack()))
			fs.failures.Add(1)
			accepted = w.slot.Taken() && w.reply(fuse.EIO)
		}
	}()
	switch in.Opcode {
	case opForget:
		fs.forget(in.NodeId, atomic.SwapUint64(&as[fuse.ForgetIn](w).Nlookup, 0)) // or the next server would again
	case opBatchForget:
		type one struct{ id, lookups uint64 }
		list := w.slot.Request[inHeaderSize+8 : in.Length]
		batch := unsafe.Slice((*one)(unsafe.Pointer(unsafe.SliceData(list))), len(list)/int(unsafe.Sizeof(one{})))
		for i := range batch {
			fs.forget(batch[i].id, atomic.SwapUint64(&batch[i].lookups, 0))
		}
	case opInterrupt:
		fs.workers.passInterrupt(as[fuse.InterruptIn](w).Unique)
	case opInit, opDestroy:
		return w.answerByLibrary()
	case opReleaseDir:
		fs.releaseDir(as[fuse.ReleaseIn](w).Fh)
		return w.reply(fuse.OK)
	default:
		if n, _ := fs.nodes.get(in.NodeId); n != nil {
			path = n.path()
			return w.answerAbout(n)
		}
		return w.reply(fuse.Status(syscall.ESTALE))
	}
	w.slot.Free()
	return false
}

func (w *worker) answerAbout(n *node) bool {
	fs, in := w.fs, as[fuse.InHeader](w)
	switch in.Opcode {
	case opRead:
		return fs.read(w, n)
	case opOpen:
		return w.reply(fs.open(w, n), bytesOf(&w.open))
	case opRelease:
		fs.release(w, n)
		return w.reply(fuse.OK)
	case opLookup:
		name := w.slot.Request[inHeaderSize : in.Length-1]
		return w.reply(fs.lookup(w, n, string(name), &w.entry), bytesOf(&w.entry))
	case opGetAttr:
		return w.reply(fs.getAttr(w, n, &w.attr), bytesOf(&w.attr))
	case opOpenDir:
		fs.openDir(w, n, &w.open)
		return w.reply(fuse.OK, bytesOf(&w.open))
	case opReadDir, opReadDirPlus:
		read := as[fuse.ReadIn](w)
		buffer := takeBuffer(read.Size)
		defer buffer.release()
		list := fuse.NewDirEntryList(buffer.bytes[:read.Size], read.Offset)
		status := fs.readDir(w, n, read, list)
		return w.reply(status, list.Bytes())
	case opIoctl:
		return fs.ioctl(w, n)
	case opSetAttr, opSymlink, opMknod, opMkdir, opUnlink, opRmdir, opRename, opLink, opWrite,
		opSetXAttr, opRemoveXAttr, opCreate, opFallocate: // if someone else mounted, and without ro
		return w.reply(fuse.EROFS)
	}
	return w.answerByLibrary()
}

// answerByLibrary passes go-fuse the requests that never wait and hand out no reference.
func (w *worker) answerByLibrary() bool {
	in, buffer := as[fuse.InHeader](w), takeBuffer(maxProtocolReply)
	defer buffer.release()
	n, status := w.fs.protocol.HandleRequest([][]byte{w.slot.Request[:in.Length]}, [][]byte{buffer.bytes})
	if !status.Ok() || n == 0 {
		return w.reply(fuse.EIO)
	}
	body := buffer.bytes[outHeaderSize:n]
	if status = fuse.Status(-(*fuse.OutHeader)(unsafe.Pointer(&buffer.bytes[0])).Status); status.Ok() && in.Opcode == opInit {
		atomic.StoreUint64(&w.fs.memory.Kernel, as[fuse.InitIn](w).Flags64())
		out := (*fuse.InitOut)(unsafe.Pointer(&body[0]))
		out.MaxWrite = 4096              // go-fuse has one limit for reads and writes, but a slot must have room for a write
		out.MaxReadAhead = wideReadAhead // only a ceiling, which would undo the setting in sysfs
	}
	return w.reply(status, body)
}
