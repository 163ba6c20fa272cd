// Package handover passes a mount from one process to the next: from a command
// to its daemon, from a supervisor to a server that it starts or one that hosts
// it (host.go), and across exec.
//
// The State goes in gob, in a file whose descriptor a variable names. A release
// reads the States of all earlier ones with the same Format, so a field may be
// added if its zero value means what was done before, but none may change.
package handover

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/emberfs/emberfs/internal/origin"
)

// Format is the version of State and Report.
const Format = 1

// A Role says what an open file is for.
type Role string

// A State has only the files that it needs.
const (
	Device     Role = "device"     // the kernel's connection
	Memory     Role = "memory"     // its inodes and requests
	Control    Role = "control"    // the socket for commands
	Covered    Role = "covered"    // a source that the mount hides
	Snapshot   Role = "snapshot"   // the file of --snapshot
	Program    Role = "program"    // the binary of Setup
	Fallback   Role = "fallback"   // the binary of Earlier
	Client     Role = "client"     // the restart command, which waits for its answer
	Parent     Role = "parent"     // the command that waits for its daemon
	Supervisor Role = "supervisor" // the Link to it
	Log        Role = "log"        // the log file, for the supervisor
	Hosting    Role = "hosting"    // the socket on which other mounts ask to share the cache
	Stderr     Role = "stderr"     // of a guest's supervisor
	ReadAhead  Role = "read-ahead" // the mount's setting in sysfs, for a server that may not open it
)

// A Setting is a flag's value as it was given.
type Setting struct {
	Text   string
	Origin string // as the user wrote it, for messages
	Rank   int    // a higher one wins
}

// The ranks of a Setting.
const (
	FromDefault = iota
	FromEnvironment
	FromOption
	FromFlag
)

// A Setup is what a restart can change.
type Setup struct {
	Installed string             // the path at which a restart looks for the binary
	Settings  map[string]Setting // by flag name, without the defaults
}

// A State is all that a process needs to serve a mount.
type State struct {
	Args               []string // of the mount command, for ps to show
	Source, MountPoint string
	KernelOptions      []string
	Setup
	StopOnHangup bool
	Borrowed     bool           // someone else made the mount, and removes it
	Prepared     bool           // for a host: its paths are resolved and the kernel has mounted it, but no server has answered yet
	DeviceNumber string         // "major:minor", once known
	Anchor       string         // where the source was found
	CacheID      string         // what stands for the mount in the cache's listings and pins
	SnapshotID   string         // of the one that is mounted
	Origin       *origin.Bucket // nil for a directory

	Earlier *Setup // to go back to if Setup fails
	Failure string // why it had to
	Trial   bool   // only find out whether the mount could be taken over
	// Bystander says that the restart was asked of another mount on the same cache.
	Bystander bool
	StandIn   bool // a server that cannot finish dying still has the cache
	StuckPID  int  // of that server, if known

	SupervisorPID int // negative for one in another PID namespace
	// SupervisorSupportsMoves says that it knows Moved and Report.ClosesFiles. One of an earlier release clears this.
	SupervisorSupportsMoves bool
	Restarts, Crashes       int64

	// Environment is that of a guest's supervisor. It is nil for a mount that is served in its own.
	Environment []string

	// These are set only by the CSI driver.
	Identity origin.Identity
	VolumeID string
	Instance string // random; it tells the mount from an earlier one at the same mount point

	files map[Role]*os.File
}

// HasBeenServed reports whether a server has served the mount before.
func (s *State) HasBeenServed() bool { return s.files[Memory] != nil }

// Getenv reads a variable of the mount's environment.
func (s *State) Getenv(name string) string {
	if s.Environment == nil {
		return os.Getenv(name)
	}
	for _, variable := range s.Environment {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}

// File returns nil for a role that has none.
func (s *State) File(r Role) *os.File { return s.files[r] }

// Set gives a role a file, or with nil none.
func (s *State) Set(r Role, f *os.File) {
	if s.files == nil {
		s.files = map[Role]*os.File{}
	}
	if s.files[r] = f; f == nil {
		delete(s.files, r)
	}
}

// Take removes a file from the state and returns it.
func (s *State) Take(r Role) *os.File {
	defer s.Set(r, nil)
	return s.files[r]
}

// With returns a copy that shares the files of the given roles, and has no others.
func (s *State) With(roles ...Role) *State {
	c := *s
	c.Settings, c.files = maps.Clone(s.Settings), nil
	for _, r := range roles {
		c.Set(r, s.files[r])
	}
	return &c
}

// Clone returns a copy that shares all the files.
func (s *State) Clone() *State { return s.With(slices.Collect(maps.Keys(s.files))...) }

// Close closes all the files.
func (s *State) Close() {
	for _, f := range s.files {
		f.Close()
	}
}

func (s *State) roles() []Role { return slices.Sorted(maps.Keys(s.files)) }

// An envelope follows the Format. A receiver passes on the files of roles that it does not know.
type envelope struct {
	Report      Report
	Roles       []Role
	Descriptors []int // of the roles, unless they come with the message
}

func (e envelope) encode() []byte {
	var b bytes.Buffer
	out := gob.NewEncoder(&b)
	if err := errors.Join(out.Encode(Format), out.Encode(e)); err != nil {
		panic(err) // only a type could be at fault
	}
	return b.Bytes()
}

func decode(r io.Reader) (e envelope, err error) {
	in, format := gob.NewDecoder(r), 0
	if err = in.Decode(&format); err == nil && format != Format {
		return e, fmt.Errorf("the mount is handed over in format %d, and this version reads format %d; unmount it and mount it again", format, Format)
	}
	if err == nil {
		err = in.Decode(&e)
	}
	if err != nil {
		return e, fmt.Errorf("cannot read what was handed over: %w", err)
	}
	return e, nil
}
