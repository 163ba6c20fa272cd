package dir

import (
	"cmp"
	"context"
	"os"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
)

// A remote is a FUSE view of a directory that stands in for a network mount.
type remote struct {
	fuse.RawFileSystem
	server *fuse.Server
	fault  atomic.Pointer[func(op string) fuse.Status] // runs before each operation
	bad    atomic.Int32                                // if not 0, the errno of looking up the name "bad"

	mu     sync.Mutex // guards counts
	counts map[string]int
}

func mountRemote(t testing.TB, dir, at string) *remote {
	t.Helper()
	return mountRemoteWithout(t, dir, at, 0)
}

func mountRemoteWithout(t testing.TB, dir, at string, capabilities uint64) *remote {
	t.Helper()
	root, err := fs.NewLoopbackRoot(dir)
	trial.Must(t, err)
	ttl := time.Hour
	r := &remote{RawFileSystem: fs.NewNodeFS(root, &fs.Options{EntryTimeout: &ttl, AttrTimeout: &ttl}), counts: map[string]int{}}
	r.server, err = fuse.NewServer(r, at, &fuse.MountOptions{DirectMount: true, DisableSplice: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH | capabilities})
	trial.Must(t, err)
	go r.server.Serve()
	trial.Must(t, r.server.WaitMount())
	t.Cleanup(func() { r.unmount(t) })
	return r
}

func (r *remote) unmount(t testing.TB) {
	t.Helper()
	trial.Eventually(t, "the mount is no longer busy", func() bool { return r.server.Unmount() == nil })
}

func (r *remote) setFault(f func(op string) fuse.Status) { r.fault.Store(&f) }

// fail makes one operation fail, or all of them if op is empty.
func (r *remote) fail(op string, errno syscall.Errno) {
	r.setFault(func(now string) fuse.Status {
		if op == "" || op == now {
			return fuse.Status(errno)
		}
		return fuse.OK
	})
}

// hang blocks one operation, or all of them, until the function that it returns is called.
func (r *remote) hang(t testing.TB, op string) (release func()) {
	gate := make(chan struct{})
	r.setFault(func(now string) fuse.Status {
		if op == "" || op == now {
			<-gate
		}
		return fuse.OK
	})
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return release
}

func (r *remote) count(op string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts[op]
}

func (r *remote) trip(op string) fuse.Status {
	r.mu.Lock()
	r.counts[op]++
	r.mu.Unlock()
	if f := r.fault.Load(); f != nil && *f != nil {
		return (*f)(op)
	}
	return fuse.OK
}

// Init keeps the server from the loopback, which would set up passthrough with it.
func (r *remote) Init(*fuse.Server) {}

func (r *remote) Lookup(c <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if status := r.trip("lookup"); !status.Ok() {
		return status
	}
	if errno := r.bad.Load(); errno != 0 && name == "bad" {
		return fuse.Status(errno)
	}
	return r.RawFileSystem.Lookup(c, in, name, out)
}

func (r *remote) GetAttr(c <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if status := r.trip("getattr"); !status.Ok() {
		return status
	}
	return r.RawFileSystem.GetAttr(c, in, out)
}

func (r *remote) Open(c <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if status := r.trip("open"); !status.Ok() {
		return status
	}
	defer func() { out.OpenFlags = fuse.FOPEN_DIRECT_IO }()
	return r.RawFileSystem.Open(c, in, out)
}

func (r *remote) OpenDir(c <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if status := r.trip("opendir"); !status.Ok() {
		return status
	}
	return r.RawFileSystem.OpenDir(c, in, out)
}

func (r *remote) Read(c <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	if status := r.trip("read"); !status.Ok() {
		return nil, status
	}
	return r.RawFileSystem.Read(c, in, buffer)
}

func (r *remote) ListXAttr(c <-chan struct{}, in *fuse.InHeader, buffer []byte) (uint32, fuse.Status) {
	if status := cmp.Or(r.trip("xattr"), r.trip("listxattr")); !status.Ok() {
		return 0, status
	}
	return r.RawFileSystem.ListXAttr(c, in, buffer)
}

func (r *remote) GetXAttr(c <-chan struct{}, in *fuse.InHeader, name string, buffer []byte) (uint32, fuse.Status) {
	if status := r.trip("xattr"); !status.Ok() {
		return 0, status
	}
	return r.RawFileSystem.GetXAttr(c, in, name, buffer)
}

// startRemote mounts a new directory that holds the file d/f.
func startRemote(t *testing.T, data []byte) (r *remote, dir, at string) {
	t.Helper()
	t.Parallel()
	dir, at = t.TempDir(), t.TempDir()
	put(t, dir+"/d/f", data)
	return mountRemote(t, dir, at), dir, at
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Getuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("needs root")
	}
}

func awaitRecovery(t *testing.T, s *Source) {
	t.Helper()
	trial.Eventually(t, "the source is back", func() bool { return !s.Health().Down && trial.StatError(t, s, "") == nil })
}

func TestRemoteRoundTrips(t *testing.T) {
	data := trial.Noise(1, 10_000)
	r, dir, at := startRemote(t, data)
	fill(t, dir+"/many", 2*contract.PageEntries+1)
	r.fail("xattr", syscall.ENOTSUP)
	s := open(t, at, Options{})
	if n := len(trial.List(t, s, "many")); n != 2*contract.PageEntries+1 || r.count("lookup")+r.count("getattr")+r.count("xattr")+r.count("opendir") > 200 {
		t.Errorf("%d entries cost %d lookups, %d getattrs and %d calls for extended attributes", n, r.count("lookup"), r.count("getattr"), r.count("xattr"))
	}
	where := trial.RangeOf(t, s, "d/f", 0)
	for range 20 {
		trial.Must(t, trial.Read(t, s, where, data[:100]))
	}
	if r.count("read") != 20 || r.count("open") > 5 {
		t.Errorf("20 reads cost %d reads and %d opens", r.count("read"), r.count("open"))
	}
}

func TestRemoteThatListsNoAttributesIsAskedForACLsAlone(t *testing.T) {
	r, dir, at := startRemote(t, nil)
	fill(t, dir+"/many", 100)
	trial.Must(t, unix.Setxattr(dir+"/d/f", accessACL, []byte(sampleACL), 0))
	r.fail("listxattr", syscall.ENOTSUP)
	s := open(t, at, Options{})
	trial.Stat(t, s, "d")
	if n := len(trial.List(t, s, "many")); r.count("xattr") > n+50 {
		t.Errorf("%d entries cost %d calls for extended attributes", n, r.count("xattr"))
	}
	if e := trial.Stat(t, s, "d/f"); !reflect.DeepEqual(e.Xattrs, []contract.Xattr{{Name: accessACL, Value: sampleACL}}) {
		t.Errorf("got %+v", e.Xattrs)
	}
}

func TestRemoteFolderIsReadAheadOfItsPages(t *testing.T) {
	_, dir, at := startRemote(t, nil)
	fill(t, dir+"/many", 6*contract.PageEntries)
	s := open(t, at, Options{})
	first, err := s.List(t.Context(), "many", "")
	trial.Must(t, err)
	h := s.handles.acquire(handleKey{path: "many", cursor: first.Next})
	if h.names.ahead == nil {
		t.Error("no read is under way")
	}
	s.handles.release(h, true)
}

func TestRemoteSeesPastTheAttributeCache(t *testing.T) {
	_, dir, at := startRemote(t, []byte("one"))
	s := open(t, at, Options{})
	r := trial.RangeOf(t, s, "d/f", 0)
	trial.Must(t, trial.Read(t, s, r, []byte("on")))
	put(t, dir+"/d/f", []byte("other"))
	trial.WantError(t, trial.Read(t, s, r, []byte("on")), contract.ErrChanged)
	put(t, dir+"/d/f", []byte("yet another"))
	if e := trial.Stat(t, s, "d/f"); e.Size != 11 || e.Ino != 0 {
		t.Errorf("got %+v", e)
	}
}

func TestRemoteUnreadableACLNarrowsAccess(t *testing.T) {
	r, dir, at := startRemote(t, nil)
	trial.Must(t, os.Chmod(dir+"/d/f", 0o644))
	s := open(t, at, Options{})
	if mode := trial.Stat(t, s, "d/f").Mode & 0o777; mode != 0o644 {
		t.Errorf("the mode is %o", mode)
	}
	r.fail("xattr", syscall.EACCES)
	if mode := trial.Stat(t, s, "d/f").Mode & 0o777; mode != 0o600 {
		t.Errorf("without the ACL the mode is %o", mode)
	}
}

func TestRemoteRetries(t *testing.T) {
	data := trial.Noise(1, 300_000)
	r, _, at := startRemote(t, data)
	s := open(t, at, Options{})
	where := trial.RangeOf(t, s, "d/f", 0)
	for _, errno := range []syscall.Errno{syscall.EIO, syscall.ESTALE, syscall.EHOSTDOWN, syscall.EINTR} {
		var reads atomic.Int32
		r.setFault(func(op string) fuse.Status {
			if op == "read" && reads.Add(1) <= 2 {
				return fuse.Status(errno)
			}
			return fuse.OK
		})
		trial.Must(t, trial.Read(t, s, where, data))
	}
	r.fail("open", syscall.EACCES)
	trial.WantError(t, trial.Read(t, s, where, data), syscall.EACCES)
}

func TestRemoteOutage(t *testing.T) {
	for name, errno := range map[string]syscall.Errno{"hung": 0, "not connected": syscall.ENOTCONN, "all names missing": syscall.ENOENT} {
		t.Run(name, func(t *testing.T) {
			r, _, at := startRemote(t, nil)
			var log trial.LogBook
			s := open(t, at, Options{Timeout: 2 * trial.Hasty, Log: log.Logger()})
			mend := func() { r.setFault(nil) }
			if errno == 0 {
				mend = r.hang(t, "")
			} else {
				r.fail("", errno)
			}
			trial.WantError(t, trial.StatError(t, s, "d/f"), contract.ErrUnavailable)
			trial.WantError(t, trial.ListError(t, s, "d"), contract.ErrUnavailable)
			if !s.Health().Down {
				t.Error("the source is not down")
			}
			mend()
			trial.Eventually(t, "the source is back", func() bool { return log.Count("answers again") > 0 })
			if trial.Stat(t, s, "d/f"); log.Count("\n") != 2 {
				t.Errorf("%d log lines", log.Count("\n"))
			}
		})
	}
}

func TestRemoteOneHungFile(t *testing.T) {
	r, _, at := startRemote(t, []byte("x"))
	s := open(t, at, Options{Timeout: 3 * time.Second})
	where := trial.RangeOf(t, s, "d/f", 0)
	r.hang(t, "read")
	var group sync.WaitGroup
	group.Go(func() {
		if err := trial.Read(t, s, where, []byte("x")); !strings.Contains(err.Error(), contract.ErrUnavailable.Error()) {
			t.Errorf("got %v", err)
		}
	})
	for range 2 * maxStuckPerPath {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		trial.WantError(t, s.Read(ctx, where, [][]byte{{0}}, nil), context.DeadlineExceeded)
		cancel()
	}
	group.Wait()
	if s.Health().Down || r.count("read") > maxStuckPerPath+1 {
		t.Errorf("health is %+v with %d stuck reads", s.Health(), r.count("read"))
	}
	trial.List(t, s, "d")
}

func TestRemoteSlowReadIsNotCut(t *testing.T) {
	const timeout = 2 * time.Second
	data := trial.Noise(1, 3<<20)
	r, _, at := startRemote(t, data)
	s := open(t, at, Options{Timeout: timeout})
	r.setFault(func(op string) fuse.Status {
		if op == "read" { // of 128 KiB at most
			time.Sleep(timeout / 20)
		}
		return fuse.OK
	})
	trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "d/f", 0), data))
}

func TestRemoteDropsAway(t *testing.T) {
	for name, below := range map[string]string{"leaving an empty folder": "", "leaving no folder": "/d"} {
		t.Run(name, func(t *testing.T) {
			r, dir, at := startRemote(t, nil)
			s := open(t, at+below, Options{Timeout: 2 * trial.Hasty})
			anchor, before := trial.Check(t, s, ""), trial.Stat(t, s, "")
			r.unmount(t)
			trial.WantError(t, trial.ListError(t, s, ""), contract.ErrUnavailable)

			restarted := open(t, at+below, Options{Timeout: 2 * trial.Hasty})
			kept, err := restarted.Check(t.Context(), anchor)
			trial.WantError(t, err, contract.ErrUnavailable)
			trial.WantAdvice(t, err, "no longer mounted")
			time.Sleep(trial.Hasty) // probes must not take the hole for the source
			trial.WantError(t, trial.StatError(t, restarted, "f"), contract.ErrUnavailable)
			if kept != anchor || restarted.Traits() != s.Traits() {
				t.Errorf("the anchor is %q and the traits %+v", kept, restarted.Traits())
			}

			mountRemote(t, dir, at)
			for _, s := range []*Source{s, restarted} {
				awaitRecovery(t, s)
				if after := trial.Stat(t, s, ""); !reflect.DeepEqual(after, before) {
					t.Errorf("the root was %+v and is %+v", before, after)
				}
			}
		})
	}
}

func TestRemoteReplacedWhileHung(t *testing.T) {
	needRoot(t)
	r, dir, at := startRemote(t, nil)
	s := open(t, at, Options{Timeout: 2 * trial.Hasty})
	trial.Check(t, s, "")
	release := r.hang(t, "")
	trial.WantError(t, trial.StatError(t, s, "d/f"), contract.ErrUnavailable)
	old := s.threads.Load()
	for len(old.slots) < cap(old.slots) {
		old.slots <- struct{}{} // as if every thread were stuck
	}
	trial.Must(t, unix.Unmount(at, unix.MNT_DETACH))
	mountRemote(t, dir, at)
	awaitRecovery(t, s)
	release()
	r.server = &fuse.Server{} // detached, so there is nothing to unmount
}

func TestDeadSubmountSparesItsParent(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	put(t, dir+"/f", nil)
	trial.Must(t, os.Mkdir(dir+"/sub", 0o700))
	mountRemote(t, t.TempDir(), dir+"/sub").fail("", syscall.ENOTCONN)
	if entries := trial.List(t, open(t, dir, Options{}), ""); len(entries) != 2 || !trial.IsFolder(entries["sub"]) {
		t.Errorf("listed %v", entries)
	}
}

func TestCoveredSource(t *testing.T) {
	eachResolver(t, func(t *testing.T, dir string, _ *Source) {
		put(t, dir+"/d/f", []byte("x"))
		trial.Must(t, unix.Setxattr(dir, "user.root", nil, 0))
		s := open(t, dir, Options{Covered: true})
		trial.Check(t, s, "")
		before := trial.Stat(t, s, "")
		cover := mountRemote(t, t.TempDir(), dir)
		cover.setFault(func(op string) fuse.Status {
			t.Errorf("the cover got a %s", op)
			return fuse.EIO
		})
		defer cover.setFault(nil)
		if after := trial.Stat(t, s, ""); !reflect.DeepEqual(after, before) || len(trial.List(t, s, "")) != 1 {
			t.Errorf("the root was %+v and is %+v", before, after)
		}
		trial.Must(t, trial.Read(t, s, trial.RangeOf(t, s, "d/f", 0), []byte("x")), s.probe(nil))
		trial.WantError(t, trial.StatError(t, s, "none"), syscall.ENOENT)
	})
}

func TestInodesAcrossSubmounts(t *testing.T) {
	needRoot(t)
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir, Options{})
	numbers := func(order ...string) map[string]uint64 {
		found := map[string]uint64{}
		for _, name := range order {
			at := dir + "/" + name
			trial.Must(t, os.MkdirAll(at, 0o700), unix.Mount("tmpfs", at, "tmpfs", 0, ""))
			defer func() { trial.Must(t, unix.Unmount(at, unix.MNT_DETACH)) }()
			put(t, at+"/d/f", nil)
			trial.Must(t, os.Link(at+"/d/f", at+"/twin"))
			found[name], found[name+"/d/f"] = trial.Stat(t, s, name).Ino, trial.List(t, s, name+"/d")["f"].Ino
			if trial.Stat(t, s, name+"/twin").Ino != found[name+"/d/f"] {
				t.Error("hard links differ")
			}
		}
		return found
	}
	first, unique := numbers("a", "b"), map[uint64]bool{}
	for _, ino := range first {
		unique[ino] = true
	}
	if second := numbers("b", "a"); len(unique) != 4 || !reflect.DeepEqual(first, second) {
		t.Errorf("the numbers were %v and are %v", first, second)
	}
}

func TestOneBadEntrySparesItsFolder(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EACCES, syscall.EOVERFLOW, syscall.EIO, syscall.ESTALE} {
		t.Run(errno.Error(), func(t *testing.T) {
			t.Parallel()
			dir, at := t.TempDir(), t.TempDir()
			put(t, dir+"/d/f", []byte("data"))
			put(t, dir+"/d/bad", []byte("data"))
			r := mountRemoteWithout(t, dir, at, fuse.CAP_READDIRPLUS)
			r.bad.Store(int32(errno))
			s := open(t, at, Options{})
			entries := trial.List(t, s, "d")
			bad := entries["bad"]
			if len(entries) != 2 || entries["f"].Size != 4 || bad.Mode != unix.S_IFREG || bad.Size == 0 {
				t.Fatalf("listed %+v", entries)
			}
			r.bad.Store(0)
			where := contract.Range{Path: "d/bad", Version: bad.Version, FileSize: bad.Size}
			trial.WantError(t, trial.Read(t, s, where, []byte("d")), contract.ErrChanged)
		})
	}
}
