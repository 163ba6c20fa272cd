package handover

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// An Event is what a server tells its supervisor.
type Event string

// A server may be Ready many times, since it restarts in place.
const (
	Ready      Event = "ready"      // with the State to start the next server from, and the line that announces the mount
	CaughtUp   Event = "caught up"  // it has answered the requests that it inherited
	Restarting Event = "restarting" // in place, until it is Ready again
	Ended      Event = "ended"      // on purpose, with its error if it has one

	// Moved comes with a State that another server is to take up, once the link has
	// ended. Its text is the name of that server's socket, or "" if one is to be started.
	Moved Event = "moved"

	Join     Event = "join"     // a supervisor's one message to a host, with the State
	Accepted Event = "accepted" // the host's first answer; before it, the mount has not been touched
)

// A Report is one message on a Link.
type Report struct {
	Event       Event
	Text        string
	State       *State
	LogJSON     bool
	ClosesFiles bool // with Ended or Moved: it lets go of the mount's files at once, so its exit need not be awaited
}

// A Link is one end of the connection between a supervisor and a server. After
// a Join, the supervisor never writes: the end of its side, also by its death, says stop.
type Link struct{ *os.File }

const (
	maxReport = 128 << 10
	maxFiles  = 64
)

// NewLink returns both ends.
func NewLink() (supervisor, server Link, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return supervisor, server, err
	}
	return Link{os.NewFile(uintptr(pair[0]), "link")}, Link{os.NewFile(uintptr(pair[1]), "link")}, nil
}

// LinkFrom takes over a connection of the network "unixpacket".
func LinkFrom(conn *net.UnixConn) (Link, error) {
	defer conn.Close()
	file, err := conn.File()
	if err != nil {
		return Link{}, err
	}
	if err := unix.SetNonblock(int(file.Fd()), false); err != nil {
		file.Close()
		return Link{}, err
	}
	return Link{file}, nil
}

// SetSendTimeout makes Send fail if the other side has stopped reading for so long.
func (l Link) SetSendTimeout(d time.Duration) error {
	return l.use(func(fd int) error {
		return unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, new(unix.NsecToTimeval(int64(d))))
	})
}

// use keeps the descriptor open during a call, which it repeats after a signal.
func (l Link) use(call func(fd int) error) error {
	raw, err := l.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	})
	return errors.Join(closed, err)
}

// Send does nothing on the zero Link, that of a server without a supervisor.
func (l Link) Send(r Report) error {
	if l.File == nil {
		return nil
	}
	e := envelope{Report: r}
	var rights []byte
	if r.State != nil {
		var descriptors []int
		e.Roles = r.State.roles()
		for _, role := range e.Roles {
			descriptors = append(descriptors, int(r.State.files[role].Fd()))
		}
		rights = unix.UnixRights(descriptors...)
	}
	message := e.encode()
	if len(message) > maxReport {
		return fmt.Errorf("the mount's arguments and environment take more than %d KiB", maxReport>>10)
	}
	return l.use(func(fd int) error { return unix.Sendmsg(fd, message, rights, nil, unix.MSG_NOSIGNAL) })
}

// Receive returns io.EOF once the other side has ended. The files of a State are the caller's.
func (l Link) Receive() (Report, error) {
	data, rights := make([]byte, maxReport), make([]byte, unix.CmsgSpace(4*maxFiles))
	var n, rightsLength int
	err := l.use(func(fd int) (err error) {
		n, rightsLength, _, _, err = unix.Recvmsg(fd, data, rights, unix.MSG_CMSG_CLOEXEC)
		return err
	})
	if err != nil || n == 0 {
		return Report{}, io.EOF
	}
	e, err := decode(bytes.NewReader(data[:n]))
	if err == nil && e.Report.State != nil {
		var descriptors []int
		if messages, _ := unix.ParseSocketControlMessage(rights[:rightsLength]); len(messages) == 1 {
			descriptors, _ = unix.ParseUnixRights(&messages[0]) // state counts them
		}
		_, err = e.state(descriptors)
	}
	return e.Report, err
}

// SayStop ends the supervisor's side. Reports still arrive.
func (l Link) SayStop() { _ = l.use(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) }) }

// HeardStop reports whether the other side has said stop, or is gone.
func (l Link) HeardStop() (heard bool) {
	_ = l.use(func(fd int) error {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		heard = n > 0
		return err
	})
	return heard
}

// HangUp closes a link on which a Receive may be waiting, and ends that too.
func (l Link) HangUp() {
	_ = l.use(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RDWR) }) // it may be closed already
	l.Close()
}
