package tests

// A process with a thread that is stuck in the kernel cannot finish dying. Nothing may wait for it.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A hungFile takes a read and answers only when released. Until then not even a dying thread can give it up.
type hungFile struct {
	fs.MemRegularFile
	reads    atomic.Int64
	released chan struct{}
	release  func()
}

func (f *hungFile) Read(context.Context, fs.FileHandle, []byte, int64) (fuse.ReadResult, syscall.Errno) {
	f.reads.Add(1)
	<-f.released
	return nil, syscall.EIO
}

func (f *hungFile) wasAsked() bool { return f.reads.Load() > 0 }

func (*hungFile) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

// shareWithHungFile mounts share/hung and share/good. The test must release the first before it returns.
func (r *rig) shareWithHungFile() *hungFile {
	root := &fs.Inode{}
	hung := &hungFile{MemRegularFile: fs.MemRegularFile{Data: []byte("never")}, released: make(chan struct{})}
	hung.release = sync.OnceFunc(func() { close(hung.released) })
	r.must(os.Mkdir(r.path("share"), 0o755))
	spawning.Lock()
	_, err := fs.Mount(r.path("share"), root, &fs.Options{MountOptions: fuse.MountOptions{DirectMount: true}, OnAdd: func(ctx context.Context) {
		root.AddChild("hung", root.NewPersistentInode(ctx, hung, fs.StableAttr{}), false)
		root.AddChild("good", root.NewPersistentInode(ctx, &fs.MemRegularFile{Data: []byte("text")}, fs.StableAttr{}), false)
	}})
	err = errors.Join(err, unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC))
	spawning.Unlock()
	r.must(err)
	return hung
}

func TestServerStuckOnItsSourceIsReplaced(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	m := r.mount(r.path("share"), "--supervise", "--prefetch=off")
	r.startScript(`cat mnt/hung`)
	r.eventually("the share has taken the read", hung.wasAsked)
	r.emberfs("restart", m.point).refuses("stuck")
	m.killServer()
	m.expect(files{"good": []byte("text")})
	hung.release()
	r.eventually("a server has the cache again", func() bool { return m.stats().Flash.CapacityBytes > 0 })
	r.expectAtMost("restarts, for the crash and for the cache", m.stats().Process.Restarts, 2)
}

func TestANewMountIsRefusedWhileAStuckServerHasItsCache(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	data := r.folders(1, kib, "b")
	a := r.mountAt("a", r.path("share"), "--cache-dir=cache", "--prefetch=off")
	r.startScript(`cat a/hung`)
	r.eventually("the share has taken the read", hung.wasAsked)
	a.signal(syscall.SIGKILL)

	r.emberfs("mount", "--daemon", "--log-file=log", "--cache-dir=cache", bucket+"/b", "b").refuses("stuck", "--cache-dir")
	if slices.Contains(r.mounted(), r.path("b")) {
		t.Error("it has left a mount behind")
	}
	hung.release()
	a.wait()
	r.mountOnCache("b").expect(data["b"])
}

func TestAStuckTrialIsRefusedAndHoldsUpNoStop(t *testing.T) {
	r, tree := newRig(t), series("%d", 1, kib)
	hung := r.shareWithHungFile()
	defer hung.release()
	r.bucket(tree)
	configured, _ := r.withAWSConfig()
	m := configured.mount(bucket, "--profile=work", "--timeout=5s")
	m.expect(tree)
	r.sh(`ln -sf share/hung config`)
	r.emberfs("restart", m.point).refuses("goes on as it was", "stuck")
	m.stop()
}

func TestADaemonThatIsStuckAsItStartsIsNotAwaited(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	start := func(timeout string) *process {
		before := hung.reads.Load()
		p := r.with("AWS_CONFIG_FILE="+r.path("share/hung")).emberfs("mount", "--daemon", "--log-file=log", timeout, bucket, "mnt")
		r.eventually("the share has taken the read", func() bool { return hung.reads.Load() > before })
		return p
	}
	start("--timeout=5s").refuses("AWS configuration")
	p := start("--timeout=1h")
	p.signal(syscall.SIGINT)
	p.refuses("interrupted")
}

func TestAGuestDoesWithoutAnAWSConfigurationThatIsStuck(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	data := r.folders(1, kib, "a", "b")
	a := r.mountOnCache("a")
	configured, _ := r.withAWSConfig()
	b := configured.mountOnCache("b", "--profile=work", "--timeout=5s")
	r.emberfs("warm", b.point).succeeds()
	r.sh(`ln -sf share/hung config`)
	a.handOver()
	b.awaitLog("without the AWS configuration")
	r.expectOneServer(a, b)
	before := hung.reads.Load()
	time.Sleep(2 * time.Second) // in which the server probes for it
	r.expectAtMost("helpers that are stuck", hung.reads.Load(), before)
	b.expect(data["b"])
}

// The kernel gives a process's signals to its main thread, even if that is stuck.
func TestTheMainThreadIsKeptFreeForSignals(t *testing.T) {
	r, tree := newRig(t), series("%d", 10, kib)
	r.directory(tree)
	for i := range 5 { // by chance, any of Go's threads may sit out one mount's work
		m := r.mountAt(fmt.Sprint("mnt-", i), r.path("src"))
		m.expectTree(tree)
		mainThread := fmt.Sprintf("/proc/%d/task/%[1]d/", m.cmd.Process.Pid)
		r.expectMention(string(r.read(mainThread+"io")), "syscw: 0\n") // it has written no file and no reply
	}
}
