package tests

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// sample returns some of the files, picked at random.
func sample(all files, n int) (names []string) {
	names = slices.Sorted(maps.Keys(all))
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(names), func(i, k int) { names[i], names[k] = names[k], names[i] })
	return names[:n]
}

func TestDataSetIsFetchedOnceItIsPlainlyBeingRead(t *testing.T) {
	const announcement = "a data set is being read"
	// Much smaller files cost next to nothing but their round trips, and 50 of 600 would pay for the rest.
	const size = 16 * kib
	set := join(series("set/a/%03d.bin", 300, size), series("set/b/%03d.bin", 300, size))
	for mode, fetched := range map[string]int64{"auto": 600, "files": 260} {
		t.Run(mode, func(t *testing.T) {
			r := newRig(t)
			m := r.mount(r.bucket(join(set, series("other/%03d.bin", 50, size))).name, "--prefetch", strings.ToUpper(mode), "--hedge=off")
			r.s3.SetLatency(20 * time.Millisecond) // without waits there is no reason to prefetch
			names := sample(set, 260)
			read := func(names []string) int64 {
				return r.traffic(func() {
					for _, name := range names {
						m.expect(files{name: set[name]})
					}
				}).Bytes
			}
			r.expectAtMost("bytes fetched for a glance", read(names[:50]), 50*size)
			read(names[50:])
			r.eventually("the data set is fetched", func() bool { return m.stats().Source.Bytes >= fetched*size })
			s := m.stats()
			if s.Source.Bytes > (fetched+10)*size || s.Prefetch.FetchedBytes-s.Prefetch.ReadBytes != (fetched-260)*size {
				r.Errorf("%d bytes fetched, and %+v", s.Source.Bytes, s.Prefetch)
			}
			if s.Source.DataWaitSeconds < 50*0.020 || s.Source.NamesWaitSeconds < 0.020 || s.Prefetch.GuessedBytes != s.Prefetch.FetchedBytes {
				r.Errorf("%+v, %+v", s.Source, s.Prefetch)
			}
			if mode == "auto" {
				m.awaitLog(announcement)
			}
			// The waits decide which of the two folders and their parent are bought.
			if n := strings.Count(m.log(), announcement); n > 3 || n > 0 && mode != "auto" {
				r.Errorf("%d lines about it in the log", n)
			}
		})
	}
}

func TestStrideIsFollowedUnlessPrefetchIsOff(t *testing.T) {
	const stride, reads, block = mib + 8*kib, 12, 256 * kib
	data := noise("file", 40*mib)
	for _, mode := range []string{"files", "off"} {
		t.Run(mode, func(t *testing.T) {
			r := newRig(t)
			m := r.mount(r.bucket(files{"file": data}).name, "--prefetch", mode)
			f, buffer := r.open(m.path("file")), make([]byte, 4*kib)
			got := r.traffic(func() {
				for offset := stride; offset <= reads*stride; offset += stride {
					_, err := f.ReadAt(buffer, int64(offset))
					if r.must(err); !bytes.Equal(buffer, data[offset:][:len(buffer)]) {
						r.Errorf("wrong bytes at %d", offset)
					}
				}
			})
			if s := m.stats().Prefetch; mode == "off" && (s.FetchedBytes > 0 || got.Bytes != reads*block) || mode == "files" && s.ReadBytes < reads/2*block {
				r.Errorf("%d bytes fetched, and %+v", got.Bytes, s)
			}
		})
	}
}

// A slow machine only takes longer, so this cannot fail for want of speed.
func TestBandwidthCoversReadersAndWarmTogether(t *testing.T) {
	r, tree := newRig(t), files{"read": noise("read", 6*mib), "warmed": noise("warmed", 12*mib)}
	r.mount(r.bucket(tree).name, "--max-bandwidth", " 4 MiB/s")
	start := time.Now()
	r.sh(`emberfs warm mnt/warmed & cat mnt/read >/dev/null; wait $!`)
	const lastRequest = 4 // MiB, which need not wait for their own time
	if took := time.Since(start); took < (18-lastRequest)*time.Second/4-200*time.Millisecond {
		r.Errorf("18 MiB took only %v", took)
	}
}

// A lookup of a racily clean file reads again what the kernel was given, to see whether it has changed.
func TestComparingARacilyCleanFileKeepsToItsLimits(t *testing.T) {
	r, tree := newRig(t), files{"small": noise("small", 12*mib), "large": noise("large", 20*mib)}
	m := r.mount(r.directory(tree).name, "--metadata-ttl=0s", "--max-bandwidth=8MiB", "--prefetch=off")
	r.sh(`touch -d '+2 minutes' src/*; cat mnt/large mnt/small >/dev/null`)
	before, start := m.fetched(), time.Now()
	r.sh(`test -e mnt/small`)
	if took := time.Since(start); took < 500*time.Millisecond {
		r.Errorf("12 MiB took only %v", took)
	}
	r.sh(`test -e mnt/large`)
	r.expectAtMost("bytes fetched for two lookups", m.fetched()-before, 12*mib)
}
