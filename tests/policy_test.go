package tests

import (
	"fmt"
	"strings"
	"testing"
)

func TestFlashPolicies(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"ripq-reuse", "ripq-slru-3", "ripq-slru-1", "ripq-gdsf-3", "s3fifo"} {
		t.Run(policy, func(t *testing.T) {
			const limit = 16 * mib
			r, hot, scan := newRig(t), series("hot/%d", 2, 1500*kib), series("scan/%02d", 12, 2*mib)
			m := r.mount(r.bucket(hot, scan).name, "--flash-policy", policy, "--flash-size=16MiB", "--ram-size=0", "--flash-admission=off")
			peak := m.peakDiskUse(func() {
				for range 4 {
					m.expect(hot)
				}
				r.expectFetchedOnce("while there is room", m.fetched(), hot.size())
				m.expect(scan)
				m.stop()
			})
			if peak > limit || peak < limit/2 {
				r.Errorf("disk use peaked at %d, want most of %d", peak, limit)
			}

			m = m.restart()
			r.expectText("the policy", m.stats().Flash.Policy, policy)
			// One segment of SLRU is plain LRU, which a scan does flush.
			if kept := r.cached("mnt/hot").FlashBytes; policy != "ripq-slru-1" && kept < hot.size()*9/10 {
				r.Errorf("%d of %d popular bytes outlived a scan", kept, hot.size())
			}
			m.expect(join(hot, scan))
		})
	}
}

func TestRAMPolicies(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"clfus", "s3fifo"} {
		t.Run(policy, func(t *testing.T) {
			r := newRig(t)
			hot, scan, next := series("hot/%d", 2, 1500*kib), series("scan/%02d", 12, 2*mib), series("next/%d", 3, 2*mib)
			m := r.mount(r.bucket(hot, scan, next).name, "--ram-policy", policy, "--ram-size=8MiB", "--flash-size=0")
			r.eventually("the popular files are hits", func() bool {
				m.expect(hot)
				return m.stats().RAM.ServedBytes >= 3*hot.size()
			})
			m.expect(scan)
			if kept := r.cached("mnt/hot").RAMBytes; kept < hot.size()*9/10 {
				r.Errorf("%d of %d popular bytes outlived a scan", kept, hot.size())
			}
			r.eventually("a new working set has moved in", func() bool {
				m.expect(next)
				return r.cached("mnt/next").RAMBytes >= next.size()*9/10
			})
			ram := m.stats().RAM
			r.expectText("the policy", ram.Policy, policy)
			r.expectAtMost("bytes in RAM", ram.UsedBytes, 8*mib)
		})
	}
}

func TestCacheSurvivesAChangeOfPolicy(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	m := r.mount(r.bucket(tree).name)
	m.expectTree(tree)
	for _, c := range []struct{ flag, want string }{
		{"--policy=s3fifo", "s3fifo s3fifo"}, {"--flash-policy=ripq-gdsf-3", "clfus ripq-gdsf-3"}, {"--flash-policy=ripq-slru-2", "clfus ripq-slru-2"},
	} {
		m.stop()
		m = r.mount(bucket, c.flag)
		m.expectTree(tree)
		s := m.stats()
		r.expectText("the policies", s.RAM.Policy+" "+s.Flash.Policy, c.want)
		r.expectAtMost("bytes fetched with "+c.flag, s.Source.Bytes, 0)
	}
}

func TestTheSizeThatATraceSuggestsHoldsTheJob(t *testing.T) {
	r, tree := newRig(t), series("%d", 2, 16*mib)
	m := r.mount(r.bucket(tree).name, "--trace=job.trace")
	m.expect(tree)
	m.expect(tree)
	m.stop()
	sweep := decode[[]struct {
		Size int64 `json:"capacity"`
	}](r, r.sh(`emberfs simulate --json --policy default job.trace`))
	largest := sweep[len(sweep)-1].Size
	if largest < tree.size() || largest > tree.size()*11/10 {
		r.Fatalf("the sweep ends at %d bytes, for a job that reads %d", largest, tree.size())
	}

	m = r.mountAt("sized", bucket, "--ram-size=0", fmt.Sprint("--flash-size=", largest*5/4)) // a small tier's free segments weigh more
	m.expect(tree)
	m.expect(tree)
	r.expectFetchedOnce("two passes", m.fetched(), tree.size())
}

func TestTraceFeedsTheSimulator(t *testing.T) {
	const passes, blocks = 3, 16
	r, tree := newRig(t), series("confidential%d", 2, blocks/2*256*kib)
	m := r.mount(r.bucket(tree).name, "--trace=job.trace")
	for range passes {
		m.expect(tree)
	}
	m.stop()
	if trace := string(r.read(r.path("job.trace"))); strings.Contains(trace, "confidential") {
		r.Errorf("the trace gives away a name:\n%s", trace)
	}

	type result struct {
		Policy    string  `json:"policy"`
		Requests  int     `json:"requests"`
		MissRatio float64 `json:"miss_ratio"`
	}
	results := decode[[]result](r, r.sh(`gzip < job.trace | emberfs simulate --json --size 1G --policy clfus,s3fifo,ripq-slru-3,ripq-gdsf-3,lru,belady -`))
	if len(results) != 6 {
		r.Fatalf("results for six policies: %+v", results)
	}
	for _, got := range results {
		// One use is one access, and with room for all only the first pass misses.
		if got.Requests != passes*blocks || got.MissRatio < 0.33 || got.MissRatio > 0.34 {
			r.Errorf("%+v, want %d requests of which a third miss", got, passes*blocks)
		}
	}
	r.expectMention(r.sh(`emberfs simulate job.trace --plot curves.svg`), "clfus", "ripq-slru-3")
	r.expectMention(string(r.read(r.path("curves.svg"))), "<svg", "clfus")
	r.startScript(`printf 'a 1\nb 2\nc -3\n' | emberfs simulate --size 1M -`).refuses("line 3")
}
