// Package disktest is a real disk with faults that tests turn on and off.
package disktest

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/emberfs/emberfs/internal/disk"
)

// A Fault is how the disk misbehaves.
type Fault int

// The faults. Those from FlipBits on give no error.
const (
	Healthy    Fault = iota
	Broken           // EIO for everything
	Full             // ENOSPC for writes
	NoDirect         // EINVAL for opening with direct I/O
	Stalled          // all calls block until the next Set
	FlipBits         // a bit of each read is wrong
	TearWrites       // only a part of each write arrives
	LoseWrites       // no write arrives
	Faults           // the number of them
)

// A Disk is safe for concurrent use, and healthy at first.
type Disk struct {
	mu      sync.Mutex
	fault   Fault
	changed chan struct{}
	random  *rand.Rand
	watch   func(Op)
	before  func(Call, string)
	journal *journal // nil until Record
}

// An Op is a read or write that has reached the disk.
type Op struct {
	Path          string
	Write, Direct bool
	Offset        int64
	Length        int
}

// A Call is a kind of request to the disk.
type Call int

// The calls.
const (
	Open Call = iota
	Read
	Write
	Sync
	Truncate
	Remove
	Rename
)

// New returns a Disk that calls watch, unless it is nil, after each read and write.
func New(seed uint64, watch func(Op)) *Disk {
	return &Disk{changed: make(chan struct{}), random: rand.New(rand.NewPCG(seed, 0)), watch: watch}
}

// Set replaces the fault.
func (d *Disk) Set(f Fault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	close(d.changed)
	d.fault, d.changed = f, make(chan struct{})
}

// Before sets a function that runs ahead of each call, and may hold it up. nil is none.
func (d *Disk) Before(f func(call Call, path string)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.before = f
}

// next waits out a stall, and returns the fault and a random number under n.
func (d *Disk) next(call Call, path string, n int) (Fault, int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if before := d.before; before != nil {
		d.mu.Unlock()
		before(call, path)
		d.mu.Lock()
	}
	for d.fault == Stalled {
		changed := d.changed
		d.mu.Unlock()
		<-changed
		d.mu.Lock()
	}
	return d.fault, d.random.IntN(max(n, 1))
}

// Open is a disk.Opener.
func (d *Disk) Open(dir *os.File, name string, flag int, direct bool) (disk.File, error) {
	path := filepath.Join(dir.Name(), name)
	switch fault, _ := d.next(Open, path, 0); {
	case fault == Broken:
		return nil, &os.PathError{Op: "open", Path: path, Err: syscall.EIO}
	case fault == NoDirect && direct:
		return nil, &os.PathError{Op: "open", Path: path, Err: syscall.EINVAL}
	}
	open := disk.Open
	if j := d.recording(); j != nil {
		open = j.open
	}
	f, err := open(dir, name, flag, direct)
	if err != nil {
		return nil, err
	}
	return &file{f, d, path, direct}, nil
}

type file struct {
	disk.File
	disk   *Disk
	path   string
	direct bool
}

func (f *file) report(write bool, offset int64, length int) {
	if f.disk.watch != nil {
		f.disk.watch(Op{f.path, write, f.direct, offset, length})
	}
}

func (f *file) ReadAt(offset int64, buf []byte) (int, error) {
	return f.ReadScattered(offset, [][]byte{buf})
}

func (f *file) ReadScattered(offset int64, buffers [][]byte) (int, error) {
	buf := buffers[0]
	fault, bit := f.disk.next(Read, f.path, 8*len(buf))
	if fault == Broken {
		return 0, syscall.EIO
	}
	n, err := f.File.ReadScattered(offset, buffers)
	if fault == FlipBits && bit/8 < n {
		buf[bit/8] ^= 1 << (bit % 8)
	}
	f.report(false, offset, n)
	return n, err
}

func (f *file) WriteAt(b []byte, offset int64) (int, error) {
	fault, part := f.disk.next(Write, f.path, len(b))
	switch fault {
	case Broken:
		return 0, syscall.EIO
	case Full:
		return 0, syscall.ENOSPC
	case LoseWrites:
		return len(b), nil
	case TearWrites:
		if f.direct {
			part -= part % disk.Page
		}
		_, err := f.File.WriteAt(b[:part], offset)
		return len(b), err
	default:
		defer f.report(true, offset, len(b))
		return f.File.WriteAt(b, offset)
	}
}

// unlessBroken makes a call that only Broken and Stalled affect.
func (f *file) unlessBroken(call Call, name string, do func() error) error {
	if fault, _ := f.disk.next(call, filepath.Join(f.path, name), 0); fault == Broken {
		return syscall.EIO
	}
	return do()
}

func (f *file) Sync() error { return f.unlessBroken(Sync, "", f.File.Sync) }

func (f *file) Truncate(size int64) error {
	return f.unlessBroken(Truncate, "", func() error { return f.File.Truncate(size) })
}

func (f *file) Remove(name string) error {
	return f.unlessBroken(Remove, name, func() error { return f.File.Remove(name) })
}

func (f *file) Rename(from, to string) error {
	return f.unlessBroken(Rename, to, func() error { return f.File.Rename(from, to) })
}
