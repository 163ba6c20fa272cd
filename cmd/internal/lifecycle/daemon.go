package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// Go cannot fork, so --daemon hands the mount to a child.
// That writes one of two prefixes and a line to a pipe.
const (
	statusReady  = "ready "
	statusFailed = "failed "
)

// ErrInterrupted is returned for a daemon that was called off by a signal.
var ErrInterrupted = errors.New("interrupted; nothing is mounted")

// startDaemon returns once the child has mounted, or with its error.
func startDaemon(ctx context.Context, state *handover.State, announce func(line string)) error {
	child := &exec.Cmd{} // with /dev/null for its standard streams
	status, childEnd, err := os.Pipe()
	if err == nil {
		defer status.Close()
		state.Set(handover.Parent, childEnd)
		state.StopOnHangup = false
		err = state.Start(child)
		state.Close()
	}
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w; mount without --daemon", err)
	}
	callOff := context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })
	text, _ := io.ReadAll(status) // no text is reported below
	if line, ok := strings.CutPrefix(string(text), statusReady); ok && callOff() {
		announce(line)
		return nil
	}
	cause := causeStuck
	if handover.WaitUnlessStuck(child) { // so that all is released when we return
		cause = child.ProcessState.String()
	}
	if line, ok := strings.CutPrefix(string(text), statusFailed); ok {
		return errors.New(line)
	}
	if ctx.Err() != nil {
		return ErrInterrupted
	}
	return fmt.Errorf("the daemon ended before it was ready (%s); mount without --daemon to see why", cause)
}

// tellParent answers the command that waits for its daemon. Only the first call counts.
func tellParent(parent *os.File, status, line string) {
	fmt.Fprint(parent, status, line)
	parent.Close()
}

// detach makes a daemon of this process, once it has mounted. It must not leave its
// process group earlier: autofs lets only the automounter's group touch a mount
// point that is being mounted, and would make us wait for ourselves.
func detach() {
	_, _ = syscall.Setsid() // it fails if that has been done
	_ = os.Chdir("/")       // or the directory that it started in could not be unmounted
}
