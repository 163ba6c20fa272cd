package handover

import (
	"bytes"
	"encoding/gob"
	"flag"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/emberfs/emberfs/internal/origin"
)

var writeGolden = flag.String("write-golden", "", "write the sample of the test that is run to this file, for a new format")

func sample() *State {
	return &State{
		Args: []string{"emberfs", "mount"}, Source: "/caf\xe9", MountPoint: "/mnt", KernelOptions: []string{"noexec"},
		Setup:        Setup{"/usr/bin/emberfs", map[string]Setting{"ram-size": {"1G", "--ram-size", 3}}},
		StopOnHangup: true, Borrowed: true, DeviceNumber: "0:57", Earlier: &Setup{Installed: "/old"}, Failure: "no",
		Trial: true, StandIn: true, SupervisorPID: 7, Restarts: 2, Crashes: 1,
	}
}

func TestFormat1(t *testing.T) {
	expectGolden(t, "format-1", envelope{
		Report{Event: Ready, Text: "line", State: sample(), LogJSON: true},
		[]Role{Device, Memory, Control, Covered, Program, Fallback, Client, Parent, Supervisor, Log}, []int{3},
	})
}

func TestFormat1OfAVolume(t *testing.T) {
	state := &State{
		Source: "s3://bucket", Prepared: true, SupervisorPID: -1, VolumeID: "data", Instance: "RANDOM", CacheID: "id", SnapshotID: "snapshot",
		Origin:   &origin.Bucket{Endpoint: "https://store", Region: "here", OwnKeys: true},
		Identity: origin.Identity{Scope: "node", KeysFile: "/keys", Role: "arn", TokenFile: "/token", STSEndpoint: "https://sts"},
	}
	expectGolden(t, "format-1-volume", envelope{Report{Event: Join, State: state}, []Role{Device, Memory, Snapshot, ReadAhead}, nil})
}

func expectGolden(t *testing.T, name string, want envelope) {
	if *writeGolden != "" {
		if err := os.WriteFile(*writeGolden, want.encode(), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	stored, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := decode(bytes.NewReader(stored)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%+v, %v", got.Report.State, err)
	}
}

func TestAnotherFormatIsRefused(t *testing.T) {
	var later bytes.Buffer
	if err := gob.NewEncoder(&later).Encode(Format + 1); err != nil {
		t.Fatal(err)
	}
	if _, err := decode(&later); err == nil || !strings.Contains(err.Error(), "mount it again") {
		t.Error(err)
	}
}

func TestLinkCarriesFilesAfterStop(t *testing.T) {
	supervisor, server, err := NewLink()
	if err != nil {
		t.Fatal(err)
	}
	defer supervisor.Close()
	defer server.Close()
	supervisor.SayStop()
	if _, err := server.Receive(); err != io.EOF { //nolint:errorlint // Receive returns io.EOF itself
		t.Errorf("after stop: %v", err)
	}
	sent := sample()
	sent.Set("of a later release", server.File)
	if err := server.Send(Report{Event: Ready, State: sent}); err != nil {
		t.Fatal(err)
	}
	r, err := supervisor.Receive()
	if err != nil {
		t.Fatal(err)
	}
	defer r.State.Close()
	here, _ := server.Stat()
	if there, _ := r.State.File("of a later release").Stat(); !os.SameFile(here, there) || r.State.Source != sent.Source {
		t.Errorf("%+v", r.State)
	}
}
