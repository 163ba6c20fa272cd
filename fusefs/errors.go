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

// status counts and logs the failure of a program's request, and returns what the program is to get.
func (fs *fileSystem) status(path string, err error) fuse.Status {
	status, message := fs.classify(err)
	if status != fuse.EINTR {
		fs.failures.Add(1)
		fs.Log.Warn(message, "path", path, "error", err)
	}
	return status
}

// classify returns an error's errno, and a message for the log.
func (fs *fileSystem) classify(err error) (fuse.Status, string) {
	const changed, refused = "a program's file or folder has changed at the source, and its version is gone", "the source refused"
	var errno syscall.Errno
	switch {
	case errors.Is(err, context.Canceled), fs.workers.suspended.Load(): // nobody will hear it
		return fuse.EINTR, ""
	case errors.Is(err, backing.ErrChanged):
		return fuse.Status(syscall.ESTALE), changed
	case errors.Is(err, backing.ErrUnavailable):
		return fuse.EIO, "the source did not answer"
	case errors.Is(err, syscall.ENOENT):
		return fuse.ENOENT, changed
	// The kernel and programs take these three for instructions.
	case errors.As(err, &errno) && errno != syscall.ENOSYS && errno != syscall.EINTR && errno != syscall.EAGAIN:
		return fuse.Status(errno), refused
	}
	return fuse.EIO, refused
}
