package lifecycle

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// A peer is a server as its supervisor sees it: a child, through all its restarts in place, or a host.
type peer struct {
	pid     int
	child   *exec.Cmd // nil for a host
	link    handover.Link
	reports chan handover.Report // closed after the last
	gone    chan struct{}        // closed once it holds none of the mount's files

	hasMount  bool             // false while a host has not accepted it
	endReport *handover.Report // nil unless it has ended or moved the mount on purpose
	caughtUp  time.Time
}

func newPeer(pid int, link handover.Link) *peer {
	return &peer{pid: pid, link: link, reports: make(chan handover.Report, 16), gone: make(chan struct{})}
}

func startChild(state *handover.State) (*peer, error) {
	ours, theirs, err := handover.NewLink()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	state.Set(handover.Supervisor, theirs.File)
	defer state.Set(handover.Supervisor, nil)
	child := &exec.Cmd{Stdin: os.Stdin, Stderr: os.Stderr}
	child.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NOTIFY_SOCKET=") })
	if err := state.Start(child); err != nil {
		ours.Close()
		return nil, err
	}
	p := newPeer(child.Process.Pid, ours)
	p.child, p.hasMount = child, true
	go p.receive()
	go func() {
		_ = child.Wait() // cause reads its state
		close(p.gone)
	}()
	return p, nil
}

// joinHost returns nil, and no error, if the host is gone.
func joinHost(socket string, state *handover.State) (*peer, error) {
	link, pid, err := handover.Dial(socket)
	if err != nil {
		return nil, nil //nolint:nilerr // a child will look again
	}
	guest := state.With(movingRoles...)
	guest.Environment = append(os.Environ(), fmt.Sprintf("PWD=/proc/%d/cwd", os.Getpid())) // the last of two counts
	guest.Set(handover.Stderr, os.Stderr)
	if err := link.Send(handover.Report{Event: handover.Join, State: guest}); err != nil {
		link.Close()
		if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
			return nil, nil
		}
		return nil, err
	}
	p := newPeer(pid, link)
	go func() {
		p.receive()
		close(p.gone)
	}()
	return p, nil
}

func (p *peer) receive() {
	for r, err := p.link.Receive(); !errors.Is(err, io.EOF); r, err = p.link.Receive() {
		if err == nil {
			p.reports <- r
		}
	}
	close(p.reports)
}

func (p *peer) closesFiles() bool { return p.endReport != nil && p.endReport.ClosesFiles }

// causeStuck is reported in place of an exit status for a process that cannot finish dying.
const causeStuck = "a thread of it is stuck in the kernel"

// cause says what a server that is gone has died of.
func (p *peer) cause() string {
	if p.child == nil || !isClosed(p.gone) {
		return "the process that has the cache directory has ended"
	}
	return p.child.ProcessState.String()
}
