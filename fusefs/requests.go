package fusefs

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/fusefs/internal/shm"
)

// A worker reads requests from the device and answers them, one at a time.
// There are as many as there are requests under way, and a few that wait.
//
// go-fuse's own loop is not used, because it keeps a request where it dies with
// the process, and only Linux 6.9 and later can send one again.
type worker struct {
	fs        *fileSystem
	slot      *shm.Slot
	granted   int           // IDs in the slot
	interrupt chan struct{} // has room for one signal
	replying  sync.Mutex
	inherited bool // its request is an earlier server's, which may have answered it

	// The parts of a reply.
	header fuse.OutHeader
	entry  fuse.EntryOut
	attr   fuse.AttrOut
	open   fuse.OpenOut
	vector []unix.Iovec
}

type workerPool struct {
	waiting   atomic.Int32 // for a request
	suspended atomic.Bool
	ended     sync.Once

	mu      sync.Mutex // guards the rest
	running map[*worker]struct{}
	free    []*shm.Slot
}

// startWorkers first takes up what an earlier server left unanswered.
func (fs *fileSystem) startWorkers() {
	p := &fs.workers
	p.running = map[*worker]struct{}{}
	var taken []*shm.Slot
	for _, slot := range fs.memory.Slots() {
		if slot.Taken() {
			taken = append(taken, slot)
		} else {
			p.free = append(p.free, slot)
		}
	}
	var inherited sync.WaitGroup
	for _, slot := range taken {
		w := fs.newWorker(slot)
		w.inherited = true
		w.interrupt <- struct{}{} // that server may have been told of one
		inherited.Go(func() {
			defer w.retire()
			if granted := w.takeGrants(); w.answer() { // so the first reply, for which these were counted, never arrived
				fs.revoke(granted)
			}
		})
	}
	go func() {
		inherited.Wait()
		close(fs.caughtUp)
	}()
	p.waiting.Add(1)
	go fs.work()
}

// newWorker takes a free slot if it is given none.
func (fs *fileSystem) newWorker(slot *shm.Slot) *worker {
	p := &fs.workers
	p.mu.Lock()
	defer p.mu.Unlock()
	if slot == nil {
		if len(p.free) == 0 {
			p.free = fs.memory.AddSlots()
		}
		slot, p.free = p.free[len(p.free)-1], p.free[:len(p.free)-1]
		slot.Free()
	}
	w := &worker{fs: fs, slot: slot, interrupt: make(chan struct{}, 1)}
	p.running[w] = struct{}{}
	return w
}

func (w *worker) retire() {
	p := &w.fs.workers
	p.mu.Lock()
	defer p.mu.Unlock()
	if delete(p.running, w); !w.slot.Taken() {
		p.free = append(p.free, w.slot)
	}
}

// work is counted as waiting when it is called.
func (fs *fileSystem) work() {
	p, w := &fs.workers, fs.newWorker(nil)
	defer w.retire()
	for maxWaiting := int32(min(fs.Budget.Processors+1, 16)); w.receive(); {
		if p.waiting.Add(-1) == 0 {
			p.waiting.Add(1)
			go fs.work()
		}
		w.answer()
		if p.waiting.Load() >= maxWaiting {
			return
		}
		p.waiting.Add(1)
	}
}

// receive returns false if the mount is gone, or is left to the next server.
func (w *worker) receive() bool {
	fs := w.fs
	select {
	case <-w.interrupt: // of the last request
	default:
	}
	for !fs.workers.suspended.Load() {
		_, err := unix.Read(fs.device, w.slot.Request[:])
		switch {
		case err == nil:
			return !fs.workers.suspended.Load()
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ENOENT):
			continue
		case !errors.Is(err, unix.ENODEV):
			fs.Log.Error("cannot read the kernel's requests", "error", err)
		}
		fs.workers.ended.Do(func() {
			fs.watchdog.stop()
			fs.readAhead.detach()
			close(fs.unmounted)
		})
		break
	}
	return false
}

// as returns the request in a worker's slot as one of go-fuse's types.
func as[T any](w *worker) *T { return (*T)(unsafe.Pointer(&w.slot.Request)) }

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// grant notes a reference that the reply hands to the kernel, to be taken back if that never arrives.
func (w *worker) grant(id uint64) {
	w.slot.Grant(id)
	w.granted++
}

// takeGrants returns the references that no reply will hand over after all.
func (w *worker) takeGrants() []uint64 {
	defer w.clearGrants()
	return w.slot.Grants()
}

func (w *worker) clearGrants() {
	w.slot.ClearGrants()
	w.granted = 0
}

func (fs *fileSystem) revoke(ids []uint64) {
	for _, id := range ids {
		if !fs.releaseDir(id) {
			fs.forget(id, 1)
		}
	}
}

// reply answers the request, frees its slot, and reports whether the kernel took the answer.
func (w *worker) reply(status fuse.Status, data ...[]byte) bool {
	w.replying.Lock()
	if w.fs.workers.suspended.Load() {
		w.replying.Unlock()
		return false
	}
	w.header = fuse.OutHeader{Status: -int32(status), Unique: as[fuse.InHeader](w).Unique}
	w.vector = message(w.vector[:0], &w.header, data)
	accepted := w.fs.send(w.vector)
	clear(w.vector)
	var lost []uint64
	if !accepted || !status.Ok() {
		lost = w.takeGrants()
	}
	w.clearGrants()
	w.slot.Free()
	w.replying.Unlock()
	w.fs.revoke(lost)
	return accepted
}

// replyAside answers a request whose handler is stuck. The kernel refuses the handler's own late reply.
func (fs *fileSystem) replyAside(unique uint64, status fuse.Status, data [][]byte) {
	if !fs.workers.suspended.Load() {
		fs.send(message(nil, &fuse.OutHeader{Status: -int32(status), Unique: unique}, data))
	}
}

// message appends a header and its data to vector, and sets the header's length. An error has no data.
func message(vector []unix.Iovec, header *fuse.OutHeader, data [][]byte) []unix.Iovec {
	add := func(part []byte) {
		vector = append(vector, unix.Iovec{Base: unsafe.SliceData(part)})
		vector[len(vector)-1].SetLen(len(part))
		header.Length += uint32(len(part))
	}
	if add(bytesOf(header)); header.Status >= 0 {
		for _, part := range data {
			add(part)
		}
	}
	return vector
}

// send fails if the kernel no longer waits for the message, or has dropped its subject.
func (fs *fileSystem) send(vector []unix.Iovec) bool {
	_, _, errno := unix.Syscall(unix.SYS_WRITEV, uintptr(fs.device), uintptr(unsafe.Pointer(&vector[0])), uintptr(len(vector)))
	runtime.KeepAlive(fs) // which owns the descriptor
	return errno == 0
}

// passInterrupt looks in the slots, where a request is before its worker knows.
func (p *workerPool) passInterrupt(unique uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for w := range p.running {
		if atomic.LoadUint64(&as[fuse.InHeader](w).Unique) == unique {
			select {
			case w.interrupt <- struct{}{}:
			default:
			}
		}
	}
}

// suspend returns once no reply is being written, and none will be.
func (p *workerPool) suspend() {
	p.suspended.Store(true)
	p.mu.Lock()
	defer p.mu.Unlock()
	for w := range p.running {
		w.replying.Lock()
		w.replying.Unlock() //nolint:staticcheck // it only waits for the holder
	}
}
