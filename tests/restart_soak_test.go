package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// readSome compares a random stretch of a file: through the page cache, directly or mapped.
func readSome(path string, want []byte, random *rand.Rand) (err error) {
	way := random.IntN(3)
	f, err := os.OpenFile(path, os.O_RDONLY|[]int{0, syscall.O_DIRECT, 0}[way], 0)
	if err != nil {
		return err
	}
	defer f.Close()
	at := random.IntN(len(want))
	got := make([]byte, min(4*kib<<random.IntN(9), len(want)-at))
	if way == 2 {
		err = readMapped(f, got, at)
	} else if _, err = f.ReadAt(got, int64(at)); errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s ends early", path)
	}
	if err == nil && !bytes.Equal(got, want[at:at+len(got)]) {
		err = fmt.Errorf("%s has wrong bytes after %d", path, at)
	}
	return errors.Join(err, dropPages(f))
}

// readMapped has a pipe's write touch the mapping: a fault in Go code would stall this process's own S3 server.
func readMapped(f *os.File, into []byte, at int) error {
	mapped, err := unix.Mmap(int(f.Fd()), 0, at+len(into), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	out, in, err := os.Pipe()
	if err != nil {
		return err
	}
	defer out.Close()
	written := make(chan error, 1)
	go func() {
		_, err := in.Write(mapped[at:])
		written <- errors.Join(err, in.Close(), unix.Munmap(mapped))
	}()
	_, err = io.ReadFull(out, into)
	return errors.Join(<-written, err)
}

func listSlowly(path string, want []string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	var got []string
	for err == nil {
		var some []string
		some, err = folder.Readdirnames(300)
		got = append(got, some...)
		time.Sleep(20 * time.Millisecond)
	}
	if slices.Sort(got); !errors.Is(err, io.EOF) || !slices.Equal(got, want) {
		return fmt.Errorf("%d of %d names are listed: %w", len(got), len(want), err)
	}
	return nil
}

func TestSoakWithKillsAndRestarts(t *testing.T) {
	r := newSerialRig(t)
	data, many := join(series("large/%d", 8, 4*mib), series("small/%d", 100, 20*kib)), series("%04d", 2500, 0)
	r.bucket(data, series("many/%04d", len(many), 0))
	r.s3.SetLatency(2 * time.Millisecond)
	m := r.mount(bucket, "--supervise", "--flash-size=24MiB", "--metadata-ttl=300ms")

	var workers sync.WaitGroup
	var stop atomic.Bool
	var calls atomic.Int64
	defer workers.Wait()
	defer stop.Store(true)
	for seed := range uint64(8) {
		workers.Go(func() {
			for random, names := rand.New(rand.NewPCG(seed, 3)), data.names(); !stop.Load() && !t.Failed(); calls.Add(1) {
				var err error
				if name := names[random.IntN(1+random.IntN(len(names)))]; seed < 6 {
					err = readSome(m.path(name), data[name], random)
				} else {
					err = listSlowly(m.path("many"), many.names())
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	random, replaced := rand.New(rand.NewPCG(1, 1)), int64(0)
	for end := time.Now().Add(*soakFor); (time.Now().Before(end) || replaced < 6) && !t.Failed(); replaced++ {
		time.Sleep(time.Duration(random.IntN(600)) * time.Millisecond)
		// Signals that end nothing must not disturb anything either.
		pid := m.stats().Process.PID
		for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGPIPE, syscall.SIGCONT} {
			r.must(syscall.Kill(pid, signal))
			time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
		}
		if replaced%3 == 2 {
			m.handOver(fmt.Sprintf("--ram-size=%dM", 4<<random.IntN(4)), fmt.Sprintf("--flash-size=%dM", 16<<random.IntN(3)))
		} else {
			m.killServer()
		}
	}
	stop.Store(true)
	workers.Wait()
	t.Logf("%d calls were right through %d restarts", calls.Load(), replaced)
	if got := m.stats().Process.Restarts; got != replaced {
		t.Errorf("%d restarts are counted", got)
	}
	if isRoot() {
		r.must(unix.Mount("", m.point, "", unix.MS_REMOUNT|unix.MS_RDONLY, "")) // drops the names that are not in use
		// A kill between counting an inode and noting that leaves it, and its folder.
		r.eventually("the inodes are forgotten", func() bool { return m.stats().Process.Inodes <= 1+replaced })
	}
}
