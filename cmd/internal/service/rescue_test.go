package service

import (
	"bytes"
	"context"
	"log/slog"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/internal/doubles/disktest"
	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
	"github.com/emberfs/emberfs/internal/prefetch"
)

func TestAProgramIsAnsweredWhileItsRequestIsStuckInTheDisk(t *testing.T) {
	source, disk, data := sourcetest.New(), disktest.New(1, nil), sourcetest.Noise(1, 10_000)
	source.Put("file", data)
	o := testOptions(source, filepath.Join(t.TempDir(), "cache"))
	o.MountPoint, o.RAMSize, o.MetadataTTL, o.Prefetch, o.openFile = t.TempDir(), 0, time.Hour, prefetch.Off, disk.Open
	s, err := open(t.Context(), o)
	must(t, err)
	must(t, s.Warm(t.Context(), []string{"file"}, func(Progress) {}))
	must(t, s.Close())

	s, err = Start(t.Context(), o)
	must(t, err)
	defer func() {
		disk.Set(disktest.Healthy)
		must(t, mounts.Detach(o.MountPoint))
		must(t, s.Close())
	}()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	file := filepath.Join(o.MountPoint, "file")
	must(t, exec.CommandContext(ctx, "stat", file).Run())
	disk.Set(disktest.Stalled)
	if got, err := exec.CommandContext(ctx, "cat", file).Output(); err != nil || !bytes.Equal(got, data) {
		t.Errorf("%d bytes, %v", len(got), err)
	}
}

// A buggyLog panics in the request that reports the source's refusal, and passes on the other lines.
type buggyLog chan string

func (l buggyLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte(`msg="the source refused"`)) {
		panic("a bug")
	}
	select {
	case l <- string(line):
	default:
	}
	return len(line), nil
}

func TestABugFailsOneRequestAndItsLogLineNamesTheFile(t *testing.T) {
	source, log := sourcetest.New(), make(buggyLog, 100)
	source.Put("unlucky", []byte("data"))
	o := testOptions(source, filepath.Join(t.TempDir(), "cache"))
	o.MountPoint, o.MetadataTTL, o.Log = t.TempDir(), time.Hour, slog.New(slog.NewTextHandler(log, nil))
	s, err := Start(t.Context(), o)
	must(t, err)
	defer func() {
		must(t, mounts.Detach(o.MountPoint))
		must(t, s.Close())
	}()
	file := filepath.Join(o.MountPoint, "unlucky")
	must(t, exec.CommandContext(t.Context(), "ls", "-l", o.MountPoint).Run())
	source.SetFault(func(context.Context, string, string) error { return syscall.EPERM }, 0)
	if exec.CommandContext(t.Context(), "cat", file).Run() == nil {
		t.Error("the read did not fail")
	}
	must(t, exec.CommandContext(t.Context(), "ls", o.MountPoint).Run())
	for len(log) > 0 {
		if strings.Contains(<-log, `path=unlucky panic="a bug"`) {
			return
		}
	}
	t.Error("no line names the file and the panic")
}
