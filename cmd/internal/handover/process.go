package handover

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// variable holds the descriptor of the file with the State.
const variable = "_EMBERFS_HANDOVER"

// Received returns the State that this process was started with, or nil. No child inherits any of it.
func Received() (*State, error) {
	fd, err := strconv.Atoi(os.Getenv(variable))
	if err != nil {
		return nil, nil
	}
	os.Unsetenv(variable)
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	e, err := decode(io.NewSectionReader(file, 0, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	s, err := e.state(e.Descriptors)
	if err == nil { // a binary that is run by its descriptor is named after that
		_ = os.WriteFile("/proc/self/comm", []byte(filepath.Base(s.Installed)), 0)
	}
	return s, err
}

func (e envelope) state(descriptors []int) (*State, error) {
	s := e.Report.State
	if s == nil || len(descriptors) != len(e.Roles) {
		return nil, errors.New("not all of the mount was handed over")
	}
	for i, fd := range descriptors {
		syscall.CloseOnExec(fd)
		s.Set(e.Roles[i], os.NewFile(uintptr(fd), string(e.Roles[i])))
	}
	return s, nil
}

// OpenProgram holds on to a binary, whatever is later installed in its place.
func OpenProgram(path string) (*os.File, error) { return os.OpenFile(path, unix.O_PATH, 0) }

// seal returns a file with the State, whose own files the receiver will find at descriptors.
func (s *State) seal(descriptors []int) (*os.File, error) {
	fd, err := unix.MemfdCreate("handover", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "handover")
	if _, err := file.Write(envelope{Report{State: s}, s.roles(), descriptors}.encode()); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// programPath names the Program for a process that has it at one of descriptors. It
// never looks at the installed path, which may lie in the very mount that waits for a server.
func (s *State) programPath(descriptors []int) string {
	return "/proc/self/fd/" + strconv.Itoa(descriptors[slices.Index(s.roles(), Program)])
}

// Start runs the Program with the State. It fills in the path and files of cmd, and its arguments if it has none.
func (s *State) Start(cmd *exec.Cmd) error {
	var descriptors []int
	for i, r := range s.roles() {
		descriptors, cmd.ExtraFiles = append(descriptors, 3+i), append(cmd.ExtraFiles, s.files[r])
	}
	sealed, err := s.seal(descriptors)
	if err != nil {
		return err
	}
	defer sealed.Close()
	if cmd.Args == nil {
		cmd.Args = s.Args
	}
	cmd.Path, cmd.ExtraFiles = s.programPath(descriptors), append(cmd.ExtraFiles, sealed)
	cmd.Env = append(cmd.Environ(), fmt.Sprint(variable, "=", 3+len(descriptors)))
	return cmd.Start()
}

// Exec turns this process into the Program, with the State. It returns only if that fails.
func (s *State) Exec() error {
	var descriptors []int
	for _, r := range s.roles() {
		// Each role gets a descriptor of its own to close, even if two have one file.
		fd, err := unix.FcntlInt(s.files[r].Fd(), unix.F_DUPFD_CLOEXEC, 3)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		descriptors = append(descriptors, fd)
	}
	sealed, err := s.seal(descriptors)
	if err != nil {
		return err
	}
	defer sealed.Close()
	path := s.programPath(descriptors)
	syscall.ForkLock.Lock() // no helper may start, and inherit them
	defer syscall.ForkLock.Unlock()
	for _, fd := range append(descriptors, int(sealed.Fd())) {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0); err != nil {
			return err
		}
		defer syscall.CloseOnExec(fd) // before helpers may start again
	}
	return syscall.Exec(path, s.Args, append(os.Environ(), fmt.Sprint(variable, "=", sealed.Fd())))
}
