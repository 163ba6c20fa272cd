// Package ioctl lets any program that can read a mount ask its server about it,
// whatever its user or network namespace.
//
// A request is an ioctl on an open file, and concerns that file alone. So the
// descriptor is the permission: the kernel has checked the caller's right to read
// it, with groups, ACLs and ID mappings, and the server needs to know nobody's identity.
//
// The numbers and structures pass between releases. A change takes a new number.
package ioctl

import (
	"context"
	"encoding/json"
	"os"
	"syscall"
	"unsafe"

	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/stats"
)

// OpenFlags mark an open that is only for an ioctl, so that the server fetches
// nothing for it. On a read-only file they mean nothing else.
const OpenFlags = syscall.O_APPEND | syscall.O_DSYNC

// A request's number holds its direction, the size of its argument, a type and a serial number, as in asm-generic/ioctl.h.
const (
	read, write = 2 << 30, 1 << 30
	kind        = 0xef << 8

	opStats  = read | uint32(unsafe.Sizeof(statsReply{}))<<16 | kind | 1
	opCached = read | uint32(unsafe.Sizeof(Usage{}))<<16 | kind | 2
	opWarm   = read | write | uint32(unsafe.Sizeof(Step{}))<<16 | kind | 3
	opFlush  = uint32(kind | 4)
)

// A statsReply holds JSON, and then spaces. It is as large as an argument can be.
type statsReply [1<<14 - 1]byte

// Usage says how many of a file's bytes are cached.
type Usage struct {
	Bytes, RAMBytes, FlashBytes, PinnedBytes int64
	Whole                                    int64 // 1 if the tiers have all of it between them
}

// A Step asks for a part of a file to be put on flash. It is answered with what that took.
type Step struct{ Offset, FetchedBytes int64 }

// StepBytes is the length of a Step, and its offset is a multiple of that.
const StepBytes = 4 << 20

// A Handler is a mount's server. It is given only regular files.
type Handler interface {
	PublicStats() stats.Snapshot
	Flush() error
	CachedFile(ctx context.Context, path string, e meta.Entry) (Usage, error)
	WarmRange(ctx context.Context, path string, e meta.Entry, offset, length int64) (fetched int64, err error)
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// Answer serves a request about an open file or folder. One that is not ours gets ENOTTY.
func Answer(ctx context.Context, h Handler, request uint32, in []byte, path string, e meta.Entry) ([]byte, error) {
	size, isFile := e.FileSize()
	switch {
	case request == opStats:
		text, err := json.Marshal(h.PublicStats())
		if len(text) > len(statsReply{}) {
			return nil, syscall.E2BIG
		}
		return text, err
	case request == opFlush:
		return nil, h.Flush()
	case request == opCached && isFile:
		usage, err := h.CachedFile(ctx, path, e)
		return bytesOf(&usage), err
	case request == opWarm && isFile:
		var step Step
		copy(bytesOf(&step), in)
		if step.Offset < 0 || step.Offset >= size {
			return nil, syscall.EINVAL
		}
		var err error
		step.FetchedBytes, err = h.WarmRange(ctx, path, e, step.Offset, min(StepBytes, size-step.Offset))
		return bytesOf(&step), err
	}
	return nil, syscall.ENOTTY
}

// Open opens a file or folder for the calls below. The caller must know that it is one of those.
func Open(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|OpenFlags|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
}

func call[T any](file *os.File, request uint32, argument *T) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var errno syscall.Errno
	err = raw.Control(func(fd uintptr) {
		_, _, errno = syscall.Syscall(syscall.SYS_IOCTL, fd, uintptr(request), uintptr(unsafe.Pointer(argument)))
	})
	if errno != 0 {
		return errno
	}
	return err
}

// Stats returns the figures of the mount that a file or folder is in.
func Stats(file *os.File) (s stats.Snapshot, err error) {
	reply := new(statsReply)
	for i := range reply {
		reply[i] = ' '
	}
	if err := call(file, opStats, reply); err != nil {
		return s, err
	}
	err = json.Unmarshal(reply[:], &s)
	return s, err
}

// Cached describes a regular file.
func Cached(file *os.File) (u Usage, err error) {
	err = call(file, opCached, &u)
	return u, err
}

// Warm puts a Step of a regular file on flash.
func Warm(file *os.File, offset int64) (fetched int64, err error) {
	step := Step{Offset: offset}
	err = call(file, opWarm, &step)
	return step.FetchedBytes, err
}

// Flush returns once what has been warmed in a file's or folder's mount is durable.
func Flush(file *os.File) error { return call[byte](file, opFlush, nil) }
