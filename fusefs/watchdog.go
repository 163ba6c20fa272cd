package fusefs

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/emberfs/emberfs/fusefs/internal/shm"
)

// Some notifications take a lock in the kernel that a program holds while it waits for
// a reply: a page's during a read, a folder's during a lookup or listing. That wait cannot
// be killed. If the server dies in it, its thread keeps the device open, so the kernel does
// not end the connection, and the program and the thread wait for each other for good.
//
// No check beforehand can rule that out, as the kernel takes its locks before it sends the
// request. So before the first such notification, the server starts a watchdog: a child
// process that sleeps until the server dies. If no supervisor is left to start another
// server, the watchdog then fails every request until the dead one is gone.

const (
	// watchdogName is the child's argv[0]. Its arguments are the IDs of the server and the supervisor.
	watchdogName = "emberfs-watchdog"
	// serverDied is the signal that the kernel sends it: a real-time one, which nobody sends by habit.
	serverDied = syscall.Signal(60)
	// watchdogTick is short, since the connection lasts until the watchdog has seen the server go.
	watchdogTick = 5 * time.Millisecond
	// A supervisor that cannot be seen starts another server only once this one is gone.
	// So it gets dyingTime for that, which is ample for freeing a large RAM tier.
	dyingTime = 30 * time.Second
)

// The child is this same binary, whichever program that is.
func init() {
	if len(os.Args) != 3 || os.Args[0] != watchdogName {
		return
	}
	server, _ := strconv.Atoi(os.Args[1])
	supervisor, _ := strconv.Atoi(os.Args[2])
	runWatchdog(server, supervisor, os.NewFile(3, "/dev/fuse"), os.NewFile(4, "memory"))
	os.Exit(0)
}

type watchdog struct {
	mu      sync.Mutex
	process *os.Process   // nil before the first is started
	exited  chan struct{} // of that process
	stopped bool          // for good
}

// needWatchdog returns once one is running, or has failed to start.
func (fs *fileSystem) needWatchdog() {
	d := &fs.watchdog
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped || d.exited != nil && !isClosed(d.exited) {
		return
	}
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{watchdogName, strconv.Itoa(os.Getpid()), strconv.Itoa(fs.Supervisor)},
		Dir: "/", Env: []string{}, ExtraFiles: []*os.File{fs.connection, fs.memory.File},
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: serverDied, Setsid: true}, // so it outlives a kill of the process group
	}
	started, exited := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread() // Pdeathsig fires when this thread exits, even while another is stuck in the kernel
		defer runtime.UnlockOSThread()
		err := startAndAwaitReady(cmd)
		started <- err
		if err == nil {
			_ = cmd.Wait() // it was killed
			close(exited)
		}
	}()
	d.exited = exited // after a failure it stays open, so there is no second try
	if err := <-started; err != nil {
		fs.Log.Warn("cannot start the watchdog, so a crash during evict could hang programs", "error", err)
		return
	}
	d.process = cmd.Process
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// startAndAwaitReady waits for the child to close its standard output.
func startAndAwaitReady(cmd *exec.Cmd) error {
	ready, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	_, _ = ready.Read(make([]byte, 1)) // nothing comes but the end
	return nil
}

// stop must come before an exec, which the watchdog would take for the server's death.
func (d *watchdog) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopped = true
	if d.process != nil && d.process.Kill() == nil {
		<-d.exited
	}
}

func runWatchdog(server, supervisor int, device, memory *os.File) {
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP) // a service manager sends them to all
	died := make(chan os.Signal, 1)
	signal.Notify(died, serverDied)
	os.Stdout.Close()

	// The server stays the parent for as long as it has a thread. The signal comes again with the last.
	isGone := func() bool { return os.Getppid() != server }
	if !isGone() {
		<-died
	}
	diedAt := time.Now()
	successorMayCome := func() bool {
		if supervisor < 0 {
			return time.Since(diedAt) < dyingTime
		}
		return supervisor != 0 && isAlive(supervisor)
	}
	for !isGone() && successorMayCome() {
		time.Sleep(watchdogTick)
	}
	if isGone() {
		return
	}
	go failNewRequests(device)
	m, err := shm.Open(memory)
	for ; !isGone(); time.Sleep(watchdogTick) {
		if err != nil { // then the requests that the server had read are out of reach
			continue
		}
		for _, slot := range m.Slots() { // again, as a dying thread may still read one
			if slot.Taken() {
				failRequest(device, slot)
			}
		}
	}
}

func failNewRequests(device *os.File) {
	for slot := new(shm.Slot); ; {
		if _, err := device.Read(slot.Request[:]); err == nil {
			failRequest(device, slot)
		} else if !errors.Is(err, syscall.ENOENT) {
			return
		}
	}
}

// failRequest gives the error of a mount whose server is gone.
func failRequest(device *os.File, slot *shm.Slot) {
	reply := fuse.OutHeader{Length: uint32(outHeaderSize), Status: -int32(syscall.ENOTCONN), Unique: (*fuse.InHeader)(unsafe.Pointer(&slot.Request)).Unique}
	_, _ = device.Write(bytesOf(&reply)) // it may have had its reply, or need none
}
