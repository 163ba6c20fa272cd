package tests

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

var soakFor = flag.Duration("soak", 5*time.Second, "how long TestSoak runs; from two minutes it also checks for growth")

const soakFiles = 240

// A soak reads one mount from many threads while its source and its cache are abused.
type soak struct {
	*mount
	s3             *s3test.Server
	pool           []byte
	random         *rand.Rand // the abuser's
	good, failures atomic.Int64
}

func soakName(i int) string { return fmt.Sprintf("d%d/f%d", i%6, i) }

// content makes each size another stretch of the pool, so an open file's size tells a reader what to expect.
func (s *soak) content(i int, size int64) []byte {
	return s.pool[(int64(i)*7919+size*104729)%(int64(len(s.pool))-size):][:size]
}

func (s *soak) change(i int) {
	limit := int64(50 * kib)
	if i%8 == 0 {
		limit = 8 * mib
	}
	s.s3.Put(soakName(i), s.content(i, 1+s.random.Int64N(limit)))
}

// readOne accepts two errors: the source is down, or the file has changed.
func (s *soak) readOne(random *rand.Rand, buf []byte) error {
	i := random.IntN(1 + random.IntN(soakFiles))
	if entries, err := os.ReadDir(filepath.Dir(s.path(soakName(i)))); err != nil {
		return err
	} else if len(entries) != soakFiles/6 {
		return fmt.Errorf("%d entries are listed", len(entries))
	}
	f, err := os.OpenFile(s.path(soakName(i)), os.O_RDONLY|syscall.O_DIRECT*random.IntN(2), 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	want, step := s.content(i, info.Size()), 4*kib<<random.IntN(9)
	for at, left := random.IntN(2)*random.IntN(len(want)), 40; at < len(want) && left > 0; at, left = at+step, left-1 {
		n, err := f.ReadAt(buf[:step], int64(at))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !bytes.Equal(buf[:n], want[at:min(at+step, len(want))]) {
			return fmt.Errorf("%s has wrong bytes at %d", soakName(i), at)
		}
		s.good.Add(int64(n))
	}
	return dropPages(f)
}

func (s *soak) abuse() {
	segments, _ := filepath.Glob(filepath.Join(s.cache, "*.*"))
	victim := filepath.Join(s.cache, "none")
	if len(segments) > 0 {
		victim = segments[s.random.IntN(len(segments))]
	}
	// The victim may have been reclaimed, and evict may meet an outage, so errors mean nothing here.
	switch n := s.random.IntN(400); {
	case n < 150:
		s.change(s.random.IntN(soakFiles))
	case n < 250:
		if f, err := os.OpenFile(victim, os.O_WRONLY, 0); err == nil {
			_, _ = f.WriteAt([]byte("damage"), s.random.Int64N(200*kib))
			_ = f.Close()
		}
	case n < 280:
		_ = os.Truncate(victim, s.random.Int64N(200*kib))
	case n < 310:
		_ = os.Remove(victim)
	case n < 311:
		_ = os.RemoveAll(s.cache)
	case n < 320:
		s.rig.emberfs("evict", s.path(fmt.Sprint("d", n%6))).wait()
	case n < 340:
		faults := []s3test.Fault{s3test.Status(503, "SlowDown"), s3test.Reset(), s3test.CutBody(9000), s3test.StallBody(9000), s3test.Hang()}
		fault := faults[s.random.IntN(len(faults))]
		if n > 320 { // otherwise it is an outage
			fault = s3test.Every(int64(5+s.random.IntN(60)), fault)
		}
		s.s3.SetFault(fault)
	}
}

// A load is what the mount's process holds: KiB of memory, and descriptors.
type load [2]int64

func (s *soak) load() load {
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.cmd.Process.Pid))
	s.rig.must(err)
	return load{s.memory("VmRSS") / kib, int64(len(descriptors))}
}

func medianLoad(loads []load) (median load) {
	for i := range median {
		slices.SortFunc(loads, func(a, b load) int { return int(a[i] - b[i]) })
		median[i] = loads[len(loads)/2][i]
	}
	return median
}

func TestSoak(t *testing.T) {
	r, long := newSerialRig(t), *soakFor >= 2*time.Minute
	s := &soak{s3: r.s3, pool: append(noise("soak", 16*mib), prose("soak", 16*mib)...), random: rand.New(rand.NewPCG(1, 1))}
	for i := range soakFiles {
		s.change(i)
	}
	r.s3.SetLatency(2 * time.Millisecond)
	s.mount = r.mount(bucket, "--flash-size=48MiB", "--metadata-ttl=1s", "--timeout=3s")
	atRest := s.stats().Process.Goroutines

	end := time.Now().Add(*soakFor)
	var readers sync.WaitGroup
	defer readers.Wait()
	for seed := range uint64(16) {
		readers.Go(func() {
			for random, buf := rand.New(rand.NewPCG(seed, 2)), make([]byte, mib); time.Now().Before(end) && !t.Failed(); {
				if err := s.readOne(random, buf); errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ESTALE) {
					s.failures.Add(1)
				} else if err != nil {
					t.Error(err)
				}
			}
		})
	}
	var loads []load
	for step := 0; time.Now().Before(end) && !t.Failed(); step++ {
		if s.abuse(); step%40 == 0 {
			loads = append(loads, s.load())
		}
		time.Sleep(50 * time.Millisecond)
	}
	readers.Wait()
	if t.Logf("%d MiB were right, and %d calls failed", s.good.Load()/mib, s.failures.Load()); s.good.Load() == 0 {
		t.Error("nothing was read")
	}
	if quarter := len(loads) / 4; long && !t.Failed() {
		early, late := medianLoad(loads[quarter:2*quarter]), medianLoad(loads[3*quarter:])
		t.Logf("KiB and descriptors: %v in the second quarter, %v in the last", early, late)
		for i, what := range []string{"memory", "descriptors"} {
			r.expectAtMost(what, late[i], early[i]*5/4+20)
		}
		r.expectAtMost("peak resident memory", s.memory("VmHWM"), (16+192)*mib)
		// Under load their number swings fourfold with the fault of the moment, so a leak shows only at rest.
		s.s3.SetFault(nil)
		r.eventually("the goroutines have ended", func() bool { return s.stats().Process.Goroutines <= atRest+40 })
	}
}
