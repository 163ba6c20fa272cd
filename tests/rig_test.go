package tests

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// patience is the wait for something that takes a moment on an idle machine.
	patience = time.Minute
	// lifetime is when a process counts as hung. Ending it frees whoever waits for its mount.
	lifetime = 4 * time.Minute

	// Two ordinary users. fusermount3 needs the first to be in /etc/passwd.
	nobody   = 65534
	stranger = 54321
)

// A rig is one test's directory, S3 server and environment. Programs start in
// that directory, and find the binary under test on their PATH.
type rig struct {
	*testing.T
	dir    string
	s3     *s3test.Server
	binary string
	env    []string
	user   *syscall.Credential // nil for the test's own
}

// newRig also makes the test parallel.
func newRig(t *testing.T) *rig {
	t.Parallel()
	return newSerialRig(t)
}

func newSerialRig(t *testing.T) *rig {
	binary, err := usualBinary()
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{T: t, binary: binary, s3: s3test.Start()}
	r.dir, err = os.MkdirTemp(suiteDir, "test-")
	r.must(err)
	t.Cleanup(r.clear)
	r.must(os.Chmod(r.dir, 0o777))
	r.env = append(r.s3.Env(),
		"EMBERFS_HEDGE=off", // on a busy machine they would spoil the exact counts of requests and bytes
		"PATH="+filepath.Dir(binary)+":/usr/sbin:/usr/bin:/sbin:/bin:"+os.Getenv("PATH"),
		"HOME="+r.dir, "LC_ALL=C", "GORACE=atexit_sleep_ms=0 log_path="+r.path("race-report"))
	return r
}

func (r *rig) clear() {
	r.s3.Close()
	for _, point := range slices.Backward(r.mounted()) {
		if unix.Unmount(point, unix.MNT_DETACH) != nil {
			_ = exec.Command("fusermount3", "-uz", point).Run() // it may have gone with its parent
		}
	}
	reports, _ := filepath.Glob(r.path("race-report.*"))
	for _, report := range reports {
		r.Errorf("the race detector reports:\n%s", r.read(report))
	}
	_ = os.RemoveAll(r.dir) // what is left goes with suiteDir
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) read(path string) []byte {
	r.Helper()
	data, err := os.ReadFile(path)
	r.must(err)
	return data
}

func (r *rig) needRoot() {
	r.Helper()
	if isRoot() {
		return
	}
	if os.Getenv("CI") != "" {
		r.Fatal("this test needs root, and may not be skipped in CI")
	}
	r.Skip("this test needs root")
}

// as returns a rig whose programs run as another user.
func (r *rig) as(id uint32) *rig {
	r.needRoot()
	other := *r
	other.user = &syscall.Credential{Uid: id, Gid: id}
	return &other
}

// with returns a rig whose programs have more NAME=value pairs in their environment.
func (r *rig) with(env ...string) *rig {
	other := *r
	other.env = slices.Concat(r.env, env)
	return &other
}

// mounted lists the mount points in the rig's directory.
func (r *rig) mounted() (points []string) {
	all, err := mountinfo.GetMounts(mountinfo.PrefixFilter(r.dir))
	r.must(err)
	for _, m := range all {
		points = append(points, m.Mountpoint)
	}
	return points
}

func (r *rig) expectNothingMounted() {
	r.Helper()
	if points := r.mounted(); len(points) > 0 {
		r.Errorf("still mounted: %q", points)
	}
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("waited %v in vain until %s", patience, what)
		}
	}
}

func (r *rig) expectText(what, got, want string) {
	r.Helper()
	if strings.TrimSpace(got) != strings.TrimSpace(want) {
		r.Errorf("%s:\n%s\nwant:\n%s", what, got, want)
	}
}

// expectMention ignores case.
func (r *rig) expectMention(text string, words ...string) {
	r.Helper()
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			r.Errorf("no %q in:\n%s", word, text)
		}
	}
}

func (r *rig) expectAtMost(what string, got, limit int64) {
	r.Helper()
	if got > limit {
		r.Errorf("%s: %d, want at most %d", what, got, limit)
	}
}

// expectFetchedOnce compares the bytes that were fetched with the size of what was read.
// An open that finds a file partly cached may add a byte, for its check of the version.
func (r *rig) expectFetchedOnce(what string, fetched, size int64) {
	r.Helper()
	const checks = 32
	if fetched < size || fetched > size+checks {
		r.Errorf("%s: %d bytes fetched to read %d", what, fetched, size)
	}
}

func (r *rig) expectError(what string, got, want error) {
	r.Helper()
	if !errors.Is(got, want) {
		r.Errorf("%s: error %v, want %v", what, got, want)
	}
}

// An output may be read while a process writes to it.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// A process ends with its test at the latest.
type process struct {
	rig            *rig
	cmd            *exec.Cmd
	stdout, stderr output
	done           chan struct{}
}

var crashReport = regexp.MustCompile(`DATA RACE|panic|fatal error:|goroutine \d+ `)

// spawning is held to start a process, and to mount in this one. go-fuse opens its
// descriptors without O_CLOEXEC, so a process that started meanwhile would inherit them.
var spawning sync.Mutex

func (r *rig) start(program string, args ...string) *process {
	r.Helper()
	p := &process{rig: r, cmd: exec.Command(program, args...), done: make(chan struct{})}
	p.cmd.Dir, p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = r.dir, r.env, &p.stdout, &p.stderr
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Credential: r.user, Pdeathsig: syscall.SIGKILL}
	p.cmd.WaitDelay = patience // for a child that keeps the pipes open
	spawning.Lock()
	err := p.cmd.Start()
	spawning.Unlock()
	r.must(err)
	watchdog := time.AfterFunc(lifetime+*soakFor, func() { p.signal(syscall.SIGQUIT) })
	go func() {
		_ = p.cmd.Wait() // wait returns the status
		watchdog.Stop()
		close(p.done)
	}()
	r.Cleanup(func() {
		p.signal(syscall.SIGKILL)
		select {
		case <-p.done:
		case <-time.After(patience):
			r.Errorf("%s cannot be killed", p.cmd)
		}
		if log := p.stderr.String(); crashReport.MatchString(log) {
			r.Errorf("%s crashed:\n%s", p.cmd, log)
		} else if r.Failed() && log != "" {
			r.Logf("%s wrote:\n%s", p.cmd, log)
		}
	})
	return p
}

// signal does nothing to a process that has ended.
func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// wait returns the exit status, or -1 after a fatal signal.
func (p *process) wait() int {
	p.rig.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * patience):
		p.rig.Fatalf("%s does not end", p.cmd)
	}
	return p.cmd.ProcessState.ExitCode()
}

// succeeds waits for exit status 0, and returns the standard output.
func (p *process) succeeds() string {
	p.rig.Helper()
	if p.wait() != 0 {
		p.rig.Fatalf("%s: %v\n%s", p.cmd, p.cmd.ProcessState, &p.stdout)
	}
	return p.stdout.String()
}

// refuses waits for a failure that is explained in one line with the given words.
func (p *process) refuses(words ...string) {
	p.rig.Helper()
	p.rig.eventually("the command ends or prints", func() bool { return p.ended() || p.stdout.String() != "" })
	if out := p.stdout.String(); out != "" {
		p.rig.Fatalf("%s was not refused: %s", p.cmd, out)
	}
	status, line := p.wait(), p.stderr.String()
	if status <= 0 || strings.Count(line, "\n") != 1 {
		p.rig.Errorf("%s: status %d, want a failure with one line:\n%s", p.cmd, status, line)
	}
	p.rig.expectMention(line, words...)
}

func (r *rig) emberfs(args ...string) *process {
	r.Helper()
	return r.start(r.binary, args...)
}

// startScript runs a shell that stops at the first command that fails.
func (r *rig) startScript(script string) *process {
	r.Helper()
	return r.start("/bin/sh", "-ec", script)
}

func (r *rig) sh(script string) string {
	r.Helper()
	return r.startScript(script).succeeds()
}

func mentionsOnOneLine(text, first, second string) bool {
	for line := range strings.Lines(text) {
		if strings.Contains(line, first) && strings.Contains(line, second) {
			return true
		}
	}
	return false
}
