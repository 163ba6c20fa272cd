// Package disk is the narrow seam between the flash tier and its files, where
// tests put in faults, and the alignment rules of direct I/O.
package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// MaxScattered is the kernel's IOV_MAX.
const MaxScattered = 1024

// ErrNotKept is the error of a warm or a pin whose entry the flash tier has dropped.
var ErrNotKept = errors.New("the flash tier could not keep it; the mount's log says why")

// A File is safe for concurrent use, Close included.
type File interface {
	// ReadAt stops short only at the end of the file.
	ReadAt(offset int64, buf []byte) (int, error)
	// ReadScattered is ReadAt into up to MaxScattered buffers in turn, in one request.
	ReadScattered(offset int64, buffers [][]byte) (int, error)
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error

	// Remove and Rename are for a directory. Like the creation of a file, they
	// are durable once the directory has been synced.
	Remove(name string) error
	Rename(from, to string) error
}

// An Opener opens a file in an open directory, whatever the directory's name has come to lead to.
// The flags are as for os.OpenFile, with direct I/O if asked.
type Opener func(dir *os.File, name string, flag int, direct bool) (File, error)

// Open is the Opener of the real disk. It creates files for their owner alone.
func Open(dir *os.File, name string, flag int, direct bool) (File, error) {
	if direct {
		flag |= unix.O_DIRECT
	}
	raw, err := dir.SyscallConn()
	if err != nil {
		return nil, err
	}
	fd, path := -1, filepath.Join(dir.Name(), name)
	if raw.Control(func(dirFD uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			fd, err = unix.Openat(int(dirFD), name, flag|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		}
	}) != nil {
		err = os.ErrClosed
	}
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return file{os.NewFile(uintptr(fd), path)}, nil
}

type file struct{ *os.File }

func (f file) ReadAt(offset int64, buf []byte) (int, error) {
	n, err := f.File.ReadAt(buf, offset)
	// Direct I/O may refuse the read that follows a short one, as it is not aligned.
	if errors.Is(err, io.EOF) || n > 0 && errors.Is(err, unix.EINVAL) {
		err = nil
	}
	return n, err
}

func (f file) ReadScattered(offset int64, buffers [][]byte) (n int, err error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return 0, err
	}
	if raw.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			n, err = unix.Preadv(int(fd), buffers, offset)
		}
	}) != nil {
		return 0, os.ErrClosed
	}
	if err != nil {
		return 0, &os.PathError{Op: "read", Path: f.Name(), Err: err}
	}
	return n, nil
}

// Remove and Rename go by the descriptor, since the directory's name may lead to another by now.
func (f file) Remove(name string) error {
	return f.pathError("remove", name, unix.Unlinkat(int(f.Fd()), name, 0))
}

func (f file) Rename(from, to string) error {
	return f.pathError("rename", from, unix.Renameat(int(f.Fd()), from, int(f.Fd()), to))
}

func (f file) pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &os.PathError{Op: op, Path: filepath.Join(f.Name(), name), Err: err}
}
