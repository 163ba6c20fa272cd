// Package disk is the narrow seam between the flash tier and its files, where
// tests put in faults, and the alignment rules of direct I/O.
package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/ncw/directio"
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

// An Opener opens a file with flags as for os.OpenFile, and for direct I/O if asked.
type Opener func(path string, flag int, direct bool) (File, error)

// Open is the Opener of the real disk. It creates files for their owner alone.
func Open(path string, flag int, direct bool) (File, error) {
	open := os.OpenFile
	if direct {
		open = directio.OpenFile
	}
	f, err := open(path, flag|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	return file{f}, nil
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
