package control

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/internal/stats"
)

// fakeMount has files whose size is the length of their path. Warming "slow" waits to be cancelled.
type fakeMount struct {
	started, cancelled chan struct{}
	Pinner             // unused: tests/ has the pins
}

func (fakeMount) Stats() stats.Snapshot {
	return stats.Snapshot{MountPoint: "/caf\xe9", Flash: stats.Flash{Tier: stats.Tier{Hits: 7}}}
}

func (fakeMount) Cached(_ context.Context, path string) (Usage, error) {
	if strings.HasPrefix(path, "bad") {
		return Usage{}, errors.New("no " + path)
	}
	return Usage{Files: 1, Bytes: int64(len(path))}, nil
}

func (fakeMount) Evict(context.Context, string) (Usage, error) { return Usage{RAMBytes: 5}, nil }

func (f fakeMount) Refresher(bool) func(context.Context, string) (Usage, error) { return f.Cached }

func (f fakeMount) Warm(ctx context.Context, paths []string, progress func(Progress)) (err error) {
	var files int64
	for _, path := range paths {
		switch path {
		case "slow":
			close(f.started)
			<-ctx.Done()
			close(f.cancelled)
			return ctx.Err()
		case "bad":
			err = errors.New("a file failed")
			progress(Progress{Files: files, Path: path, Failure: "denied"})
		default:
			files++
			progress(Progress{Files: files})
		}
	}
	return err
}

func (fakeMount) Restart(context.Context, Change, *os.File) error { return errors.New("no restart") }

type rig struct {
	fakeMount
	server  *Server
	client  *Client
	stopped chan struct{}
	shut    atomic.Bool
}

func newRig(t *testing.T) *rig {
	r := &rig{fakeMount: fakeMount{started: make(chan struct{}), cancelled: make(chan struct{})}, stopped: make(chan struct{})}
	m := mounts.Mount{Point: t.TempDir(), Device: "test:" + rand.Text(), Owner: os.Getuid()}
	listening := make(chan error)
	go func() {
		time.Sleep(30 * time.Millisecond) // the client comes first
		socket, err := Listen(m.Device, "")
		if err == nil {
			r.server, err = Serve(socket, r.fakeMount, func() { close(r.stopped) })
			socket.Close()
		}
		listening <- err
	}()
	var err error
	r.client, err = Find(t.Context(), m)
	if err = errors.Join(err, <-listening); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.shutdown(nil) })
	return r
}

func (r *rig) shutdown(result error) {
	if !r.shut.Swap(true) {
		_ = r.server.Shutdown(func() error { return result })
	}
}

func TestRequestsKeepEveryByte(t *testing.T) {
	r := newRig(t)
	if s, err := r.client.Stats(t.Context()); err != nil || !reflect.DeepEqual(s, r.Stats()) {
		t.Errorf("Stats = %+v, %v", s, err)
	}
	got, err := r.client.Cached(t.Context(), []string{"", "\xff\n", "bad\xe9"})
	if want := []Result{{Usage: Usage{Files: 1}}, {Usage: Usage{Files: 1, Bytes: 2}}, {Failure: "no bad\xe9"}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("Cached = %+v, %v", got, err)
	}
	got, err = r.client.Evict(t.Context(), make([]string, batchPaths+1))
	if err != nil || len(got) != batchPaths+1 || got[batchPaths].RAMBytes != 5 {
		t.Errorf("Evict gave %d results, %v", len(got), err)
	}
}

func TestWarmSumsBatchesAndGoesOnPastAFailure(t *testing.T) {
	r := newRig(t)
	var last Progress
	var failed []string
	err := r.client.Warm(t.Context(), append([]string{"bad"}, make([]string, 2*batchPaths)...), func(p Progress) {
		if last = p; p.Failure != "" {
			failed = append(failed, p.Path)
		}
	})
	if !errors.Is(err, Failure("a file failed")) || last.Files != 2*batchPaths || !slices.Equal(failed, []string{"bad"}) {
		t.Errorf("Warm: %v, with %+v and failures %q", err, last, failed)
	}
}

func TestWarmEndsWithEitherSide(t *testing.T) {
	for side, want := range map[string]string{"client": "canceled", "mount": "has stopped"} {
		r := newRig(t)
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			if <-r.started; side == "client" {
				cancel()
			} else {
				r.shutdown(nil)
			}
		}()
		if err := r.client.Warm(ctx, []string{"slow"}, func(Progress) {}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("when the %s ends: %v", side, err)
		}
		<-r.cancelled
		cancel()
	}
}

func TestStopWaitsForTheSave(t *testing.T) {
	r := newRig(t)
	busy := errors.New("busy")
	if err := r.client.Stop(t.Context(), func() (bool, error) { return false, busy }); !errors.Is(err, busy) {
		t.Errorf("a failed unmount gave %v", err)
	}
	go func() {
		<-r.stopped
		r.shutdown(errors.New("disk full"))
	}()
	if err := r.client.Stop(t.Context(), func() (bool, error) { return true, nil }); !errors.Is(err, Failure("disk full")) {
		t.Errorf("got %v, not the result of the save", err)
	}
}

func TestStopWhenTheMountFinishesFirst(t *testing.T) {
	r := newRig(t)
	if err := r.client.Stop(t.Context(), func() (bool, error) { r.shutdown(nil); return true, nil }); err != nil {
		t.Error(err)
	}
}

func TestEachSideChecksTheOthersUser(t *testing.T) {
	r := newRig(t)
	wary := *r.client
	wary.mount.Owner++
	if _, err := wary.Stats(t.Context()); err == nil {
		t.Error("the client trusted a socket of another user than the mount's owner")
	}
	for user, want := range map[int]bool{0: true, 1000: true, 1001: false} {
		if mayControl(user, 1000) != want {
			t.Errorf("mayControl(%d) is not %v", user, want)
		}
	}
}

func FuzzSocketsOf(f *testing.F) {
	f.Add("0: 00000002 00000000 00010000 0001 01 77 @emberfs/0:5/A\n0: 2 0 0 1 03 78 @emberfs/0:5/A\n0: 2 0 0 1 01 79 @emberfs/0:55/B\n")
	f.Add("0: 2 0 0 1 01 77 @emberfs/0:5\n0: 2 0 0 1 01 78 @emberfs/0:6/A/0:5\n")
	f.Fuzz(func(t *testing.T, table string) {
		names := socketsOf("0:5", table)
		for i, name := range names {
			if !strings.HasPrefix(name, "@emberfs/0:5/") || slices.Index(names, name) != i {
				t.Fatalf("got %q", names)
			}
		}
	})
}
