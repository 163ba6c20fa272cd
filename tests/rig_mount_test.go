package tests

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/stats"
)

// A mount is a running "emberfs mount". Its name is that of its mount point in the rig's directory.
type mount struct {
	*process
	name, source string
	flags        []string
	point, cache string
}

// mount mounts a source at mnt, with small tiers unless flags say otherwise.
func (r *rig) mount(source string, flags ...string) *mount {
	r.Helper()
	return r.mountAt("mnt", source, flags...)
}

// mountAt gives each name a cache directory of its own.
func (r *rig) mountAt(name, source string, flags ...string) *mount {
	r.Helper()
	m := &mount{name: name, source: source, flags: flags, point: r.path(name), cache: r.path(name + "-cache")}
	sized := r.with("EMBERFS_RAM_SIZE=16MiB", "EMBERFS_FLASH_SIZE=256MiB", "EMBERFS_METADATA_TTL=1h", "EMBERFS_CACHE_DIR="+m.cache)
	m.process = sized.emberfs(slices.Concat([]string{"mount", source, m.point}, flags)...)
	m.awaitReady()
	r.Cleanup(func() {
		if !m.ended() {
			m.stop()
		}
	})
	return m
}

func (p *process) awaitReady() {
	p.rig.Helper()
	p.rig.eventually("the mount is ready", func() bool { return p.ended() || strings.HasSuffix(p.stdout.String(), "\n") })
	if p.ended() {
		p.rig.Fatalf("%s: %v", p.cmd, p.cmd.ProcessState)
	}
}

// stop ends the mount as a service manager would.
func (m *mount) stop() {
	m.rig.Helper()
	m.signal(syscall.SIGTERM)
	m.succeeds()
}

func (m *mount) crash() {
	m.signal(syscall.SIGKILL)
	m.wait()
}

// restart stops the mount if it runs, and gives the same command again with more flags.
func (m *mount) restart(flags ...string) *mount {
	m.rig.Helper()
	if !m.ended() {
		m.stop()
	}
	return m.rig.mountAt(m.name, m.source, slices.Concat(m.flags, flags)...)
}

// unmount tries again while the mount is busy, since a program that another
// test is starting holds copies of this process's descriptors for a moment.
func (r *rig) unmount(command ...string) {
	r.Helper()
	var p *process
	r.eventually("the mount is not busy", func() bool {
		p = r.startScript(strings.Join(command, " "))
		return p.wait() == 0 || !strings.Contains(p.stderr.String(), "busy")
	})
	p.succeeds()
}

func (m *mount) path(name string) string { return filepath.Join(m.point, name) }

func (m *mount) log() string { return m.stderr.String() }

// awaitLog waits for some words, since the log comes through a pipe.
func (m *mount) awaitLog(words ...string) {
	m.rig.Helper()
	for _, word := range words {
		m.rig.eventually("the log has "+word, func() bool { return strings.Contains(strings.ToLower(m.log()), strings.ToLower(word)) })
	}
}

func (m *mount) stats() stats.Snapshot {
	m.rig.Helper()
	return m.rig.stats(m.point)
}

func (r *rig) stats(point string) stats.Snapshot {
	r.Helper()
	return decode[stats.Snapshot](r, r.emberfs("stats", "--json", point).succeeds())
}

// fetched is the file bytes that this run of the mount took from its source.
func (m *mount) fetched() int64 { return m.stats().Source.Bytes }

func decode[T any](r *rig, text string) (value T) {
	r.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		r.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

// compare reads a file, bypassing what the kernel has cached of it. Any goroutine may call it.
func (m *mount) compare(name string, want []byte) error {
	f, err := os.Open(m.path(name))
	if err != nil {
		return err
	}
	defer f.Close()
	if err := dropPages(f); err != nil {
		return err
	}
	got := make([]byte, len(want)+1)
	n := 0
	for err == nil && n < len(got) {
		var step int
		step, err = f.Read(got[n:min(n+128*kib, len(got))])
		n += step
	}
	if err != nil && err != io.EOF { //nolint:errorlint // Read returns io.EOF itself
		return err
	}
	if !bytes.Equal(got[:n], want) {
		return fmt.Errorf("%q has wrong bytes: read %d of %d", name, n, len(want))
	}
	return nil
}

func dropPages(f *os.File) error { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }

// expect reads the files in the order of their names.
func (m *mount) expect(want files) {
	m.rig.Helper()
	for _, name := range want.names() {
		m.rig.must(m.compare(name, want[name]))
	}
}

// expectTree also lists every folder, and allows no other files.
func (m *mount) expectTree(want files) {
	m.rig.Helper()
	var got []string
	m.rig.must(filepath.Walk(m.point, func(path string, info os.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			name := strings.TrimPrefix(path, m.point+"/")
			if got = append(got, name); info.Size() != int64(len(want[name])) {
				m.rig.Errorf("%q has size %d, want %d", name, info.Size(), len(want[name]))
			}
		}
		return err
	}))
	if slices.Sort(got); !slices.Equal(got, want.names()) {
		m.rig.Fatalf("the mount lists %q, want %q", got, want.names())
	}
	m.expect(want)
}
