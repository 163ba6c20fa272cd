package tests

// A process with a thread that is stuck in the kernel cannot finish dying. Nothing may wait for it.

import (
	"context"
	"errors"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A hungFile takes a read and answers only when released. Until then not even a dying thread can give it up.
type hungFile struct {
	fs.MemRegularFile
	asked    atomic.Bool
	released chan struct{}
	release  func()
}

func (f *hungFile) Read(context.Context, fs.FileHandle, []byte, int64) (fuse.ReadResult, syscall.Errno) {
	f.asked.Store(true)
	<-f.released
	return nil, syscall.EIO
}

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
	r.eventually("the share has taken the read", hung.asked.Load)
	r.emberfs("restart", m.point).refuses("stuck")
	m.killServer()
	m.expect(files{"good": []byte("text")})
	hung.release()
	r.eventually("a server has the cache again", func() bool { return m.stats().Flash.CapacityBytes > 0 })
	r.expectAtMost("restarts, for the crash and for the cache", m.stats().Process.Restarts, 2)
}

func TestANewMountStandsInWhileAStuckServerHasItsCache(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	data := r.folders(1, kib, "b")
	a := r.mountAt("a", r.path("share"), "--cache-dir=cache", "--prefetch=off")
	r.startScript(`cat a/hung`)
	r.eventually("the share has taken the read", hung.asked.Load)
	a.signal(syscall.SIGKILL)

	b := r.mountOnCache("b")
	b.awaitLog("without the flash tier")
	b.expect(data["b"])
	hung.release()
	a.wait()
	r.eventually("it has the cache", func() bool { return b.stats().Flash.CapacityBytes > 0 })
}

func TestAStuckTrialIsRefusedAndHoldsUpNoStop(t *testing.T) {
	r, tree := newRig(t), series("%d", 1, kib)
	hung := r.shareWithHungFile()
	defer hung.release()
	r.bucket(tree)
	configured, _ := r.withAWSConfig()
	m := configured.mount(bucket, "--profile=work", "--timeout=2s")
	m.expect(tree)
	r.sh(`ln -sf share/hung config`)
	r.emberfs("restart", m.point).refuses("goes on as it was", "stuck")
	m.stop()
}

func TestADaemonThatIsStuckAsItStartsSaysWhy(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	r.with("AWS_CONFIG_FILE="+r.path("share/hung")).emberfs("mount", "--daemon", "--log-file=log", "--timeout=1s", bucket, "mnt").refuses("AWS configuration")
}

func TestAGuestDoesWithoutAnAWSConfigurationThatIsStuck(t *testing.T) {
	r := newRig(t)
	hung := r.shareWithHungFile()
	defer hung.release()
	data := r.folders(1, kib, "a", "b")
	a := r.mountOnCache("a")
	configured, _ := r.withAWSConfig()
	b := configured.mountOnCache("b", "--profile=work", "--timeout=2s")
	r.emberfs("warm", b.point).succeeds()
	r.sh(`ln -sf share/hung config`)
	a.handOver()
	b.awaitLog("without the AWS configuration")
	r.expectOneServer(a, b)
	b.expect(data["b"])
}
