package fusefs

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/backing"
)

// Errors counts the requests that have failed. A name that is missing is no failure.
func (m *Mount) Errors() int64 { return m.fs.failures.Load() }

// status is errno for a program's request, and counts the failure.
func (fs *fileSystem) status(path string, err error) fuse.Status {
	status := fs.errno(path, err)
	if status != fuse.EINTR {
		fs.failures.Add(1)
	}
	return status
}

// errno logs an error about a node, and returns what the caller is to get for it.
func (fs *fileSystem) errno(path string, err error) fuse.Status {
	var errno syscall.Errno
	switch {
	case errors.Is(err, context.Canceled), fs.workers.suspended.Load(): // nobody will hear it
		return fuse.EINTR
	case errors.Is(err, backing.ErrChanged):
		fs.Log.Warn("a program's file or folder has changed at the source, and its version is gone", "path", path, "error", err)
		return fuse.Status(syscall.ESTALE)
	case errors.Is(err, backing.ErrUnavailable):
		fs.Log.Warn("the source did not answer", "path", path, "error", err)
		return fuse.EIO
	}
	fs.Log.Warn("the source refused", "path", path, "error", err)
	if errors.Is(err, syscall.ENOENT) {
		return fuse.ENOENT
	}
	// The kernel and programs take these three for instructions.
	if errors.As(err, &errno) && errno != syscall.ENOSYS && errno != syscall.EINTR && errno != syscall.EAGAIN {
		return fuse.Status(errno)
	}
	return fuse.EIO
}
