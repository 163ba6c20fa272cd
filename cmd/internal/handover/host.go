package handover

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// The server that has a cache directory listens on an abstract Unix socket that is
// named after it. Only one process can bind a name, which settles who that is, and
// a crash leaves no file behind. Anyone can bind or dial such a name, so each side
// checks that the other is the same user.

// SocketFor returns the name for a resolved cache directory. Processes to which a
// path or a process ID means something else get another name.
func SocketFor(cacheDir string) string {
	mounts, _ := os.Readlink("/proc/self/ns/mnt") // a kernel without namespaces has no such links
	processes, _ := os.Readlink("/proc/self/ns/pid")
	return fmt.Sprintf("@emberfs-cache/%d/%.16x", os.Geteuid(), sha256.Sum256([]byte(mounts+processes+cacheDir)))
}

func newSocket(name string) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Listen fails if the name is taken. Those who connect wait until someone accepts them.
func Listen(name string) (*os.File, error) {
	socket, err := newSocket(name)
	if err != nil {
		return nil, err
	}
	err = Link{socket}.use(func(fd int) error {
		if err := unix.Bind(fd, &unix.SockaddrUnix{Name: name}); err != nil {
			return err
		}
		return unix.Listen(fd, unix.SOMAXCONN)
	})
	if err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}

// ListensOn reports whether a socket, which may be nil, has a name.
func ListensOn(socket *os.File, name string) (same bool) {
	_ = Link{socket}.use(func(fd int) error {
		address, err := unix.Getsockname(fd)
		local, ok := address.(*unix.SockaddrUnix)
		same = ok && local.Name == name
		return err
	})
	return same
}

// Dial connects to a host, and returns its process ID too.
func Dial(name string) (link Link, pid int, err error) {
	link.File, err = newSocket(name)
	if err != nil {
		return Link{}, 0, err
	}
	err = link.use(func(fd int) error { return unix.Connect(fd, &unix.SockaddrUnix{Name: name}) })
	if err == nil {
		pid, err = link.peer()
	}
	if err != nil {
		link.Close()
		return Link{}, 0, err
	}
	return link, pid, nil
}

// Accept returns the next link from a listener on a socket of Listen's.
func Accept(listener net.Listener) (Link, error) {
	conn, err := listener.Accept()
	if err != nil {
		return Link{}, err
	}
	link, err := LinkFrom(conn.(*net.UnixConn))
	if err != nil {
		return Link{}, err
	}
	if _, err := link.peer(); err != nil {
		link.Close()
		return Link{}, err
	}
	return link, nil
}

// peer returns the ID of the process at the other end, unless that is another user's.
func (l Link) peer() (pid int, err error) {
	err = l.use(func(fd int) error {
		peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err != nil {
			return err
		}
		if int(peer.Uid) != os.Geteuid() {
			return errors.New("another user is at the other end")
		}
		pid = int(peer.Pid)
		return nil
	})
	return pid, err
}
