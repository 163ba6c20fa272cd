package dir

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/guard"
)

// uninterrupted repeats a system call that a signal has cut short, as the Go
// runtime's own signals do on FUSE and SMB.
func uninterrupted[T any](call func() (T, error)) (T, error) {
	for {
		if value, err := call(); !errors.Is(err, unix.EINTR) {
			return value, err
		}
	}
}

// closeFD drops the error, which says nothing about a descriptor that was only read.
func closeFD(fd int) { _ = unix.Close(fd) }

func openAt(dir int, name string, flags int) (int, error) {
	return uninterrupted(func() (int, error) { return unix.Openat(dir, name, flags|unix.O_CLOEXEC, 0) })
}

// openForReading leaves the access time alone where the caller is allowed to.
func openForReading(dir int, name string, flags int) (int, error) {
	fd, err := openAt(dir, name, flags|unix.O_RDONLY|unix.O_NOATIME)
	if errors.Is(err, unix.EPERM) {
		return openAt(dir, name, flags|unix.O_RDONLY)
	}
	return fd, err
}

func setDirect(fd int, on bool) error {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	if flags &^= unix.O_DIRECT; on {
		flags |= unix.O_DIRECT
	}
	_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
	return err
}

func duplicate(f *os.File) (fd int, err error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return -1, err
	}
	if closed := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil {
		return -1, guard.Transient{Err: guard.ErrClosed}
	}
	return fd, err
}

// procPath names an open file for the system calls that take no descriptor.
func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func hasOpenat2() bool {
	fd, err := unix.Openat2(unix.AT_FDCWD, "/", &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC})
	if err == nil {
		closeFD(fd)
	}
	return err == nil
}

// resolve returns an O_PATH descriptor for a checked path below root. It
// follows no link: one on the way is ENOTDIR, and one at the end is opened itself.
func (d *Source) resolve(root int, path string, flags int) (int, error) {
	if path == "" {
		return unix.FcntlInt(uintptr(root), unix.F_DUPFD_CLOEXEC, 0)
	}
	for at := root; ; {
		step, rest := d.firstStep(path)
		stepFlags := unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC | flags
		if rest != "" {
			stepFlags |= unix.O_DIRECTORY
		}
		fd, err := uninterrupted(func() (int, error) {
			if !d.openat2 {
				return unix.Openat(at, step, stepFlags, 0)
			}
			return unix.Openat2(at, step, &unix.OpenHow{Flags: uint64(stepFlags), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS})
		})
		if at != root {
			closeFD(at)
		}
		if errors.Is(err, unix.ELOOP) {
			return -1, unix.ENOTDIR
		}
		if err != nil || rest == "" {
			return fd, err
		}
		at, path = fd, rest
	}
}

// firstStep splits off as much of a path as one system call can resolve safely.
func (d *Source) firstStep(path string) (step, rest string) {
	if d.openat2 {
		if len(path) < unix.PathMax {
			return path, ""
		}
		if slash := strings.LastIndexByte(path[:unix.PathMax], '/'); slash > 0 {
			return path[:slash], path[slash+1:]
		}
	}
	step, rest, _ = strings.Cut(path, "/")
	return step, rest
}

// statAt describes a name in a folder, or the descriptor itself if the name is
// empty. Sync is 0 or one of the AT_STATX flags.
func statAt(dir int, name string, sync int) (unix.Statx_t, error) {
	const flags = unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT
	return uninterrupted(func() (st unix.Statx_t, err error) {
		err = unix.Statx(dir, name, flags|sync, unix.STATX_BASIC_STATS|unix.STATX_MNT_ID|unix.STATX_MNT_ID_UNIQUE, &st)
		if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // an old kernel, or seccomp
			return fstatAt(dir, name, flags)
		}
		return st, err
	})
}

//nolint:unconvert // the fields' widths differ between architectures, and all values fit
func fstatAt(dir int, name string, flags int) (unix.Statx_t, error) {
	var st unix.Stat_t
	err := unix.Fstatat(dir, name, &st, flags)
	return unix.Statx_t{
		Mode: uint16(st.Mode), Uid: st.Uid, Gid: st.Gid, Nlink: uint32(st.Nlink), Ino: st.Ino, Size: uint64(st.Size),
		Mtime:     unix.StatxTimestamp{Sec: int64(st.Mtim.Sec), Nsec: uint32(st.Mtim.Nsec)},
		Ctime:     unix.StatxTimestamp{Sec: int64(st.Ctim.Sec), Nsec: uint32(st.Ctim.Nsec)},
		Dev_major: unix.Major(uint64(st.Dev)), Dev_minor: unix.Minor(uint64(st.Dev)),
		Rdev_major: unix.Major(uint64(st.Rdev)), Rdev_minor: unix.Minor(uint64(st.Rdev)),
	}, err
}

func timeOf(t unix.StatxTimestamp) time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

func fileType(st *unix.Statx_t) uint16 { return st.Mode & unix.S_IFMT }

// sized calls a function that fills a buffer, with a larger one if the result
// may not have fitted. Linux limits links and extended attributes to 64 KiB.
func sized(fill func([]byte) (int, error)) (string, error) {
	for size := 512; ; size = 64 << 10 {
		buffer := make([]byte, size)
		n, err := uninterrupted(func() (int, error) { return fill(buffer) })
		switch {
		case size == 512 && (n >= size || errors.Is(err, unix.ERANGE)):
		case err != nil:
			return "", err
		default:
			return string(buffer[:n]), nil
		}
	}
}
