package cmd

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

// configOf parses a whole command line that asks for a mount.
func configOf(args ...string) (config *setup.Config, err error) {
	app := newApp(io.Discard, io.Discard)
	app.Command("mount").Action = func(c *cli.Context) (err error) {
		state, err := parseMount(c)
		if err == nil {
			config, err = configFrom(state)
		}
		return err
	}
	err = dispatch(app, args)
	return config, err
}

func TestFlagsBeatOptionsBeatVariables(t *testing.T) {
	for name, value := range map[string]string{"TIMEOUT": "1s", "METADATA_TTL": "1s", "COMPRESSION": " ZSTD\r", "ALLOW_OTHER": "Yes", "RAM_POLICY": "clfus"} {
		t.Setenv("EMBERFS_"+name, value)
	}
	c, err := configOf(strings.Fields("emberfs mount --timeout 3s -o timeout=2s,metadata_ttl=2s a b --policy S3FIFO --flash-policy ripq-gdsf-2 --uid root --dir-mode 0750")...)
	if err != nil {
		t.Fatal(err)
	}
	o := c.Service
	if c.Backing.Timeout != 3*time.Second || o.MetadataTTL != 2*time.Second || o.Compression != "zstd" || !o.AllowOther || !o.Admission ||
		o.RAMPolicy != "s3fifo" || o.FlashPolicy != "ripq-gdsf-2" || *o.UID != 0 || o.GID != nil || *o.DirMode != 0o750 || o.BlockSize != 256*units.KiB {
		t.Errorf("got %+v", o)
	}
	t.Setenv("EMBERFS_RAM_SIZE", "lots")
	if _, err := configOf("emberfs", "mount", "a", "b"); err == nil || !strings.HasPrefix(err.Error(), "EMBERFS_RAM_SIZE: ") {
		t.Errorf("a bad variable gave %v", err)
	}
}

func TestMountHelper(t *testing.T) {
	const options = `rw,_netdev,nofail,x-systemd.automount,noatime,user=ann,allow_other,cache-dir="/a,b"`
	for line, kernel := range map[string][]string{
		"emberfs s3://b /m -o " + options + ",dev,suid":                                      nil,
		"emberfs s3://b /m -o " + options + ",suid,noexec,nodev,suid":                        {"suid", "noexec", "nodev"},
		"/sbin/mount.fuse.emberfs s3://b /m -sn -o odd," + options + ",suid -t fuse.emberfs": {"suid"},
	} {
		c, err := configOf(strings.Fields(line)...)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		o := c.Service
		if !c.Daemon || c.Source != "s3://b" || o.MountPoint != "/m" || !o.AllowOther || !o.AllowUnreachable || o.CacheDir != "/a,b" || !slices.Equal(o.MountOptions, kernel) {
			t.Errorf("%s: got %+v", line, c)
		}
	}
	for line, want := range map[string]bool{
		"mount.fuse.emberfs s3://b /m -o rw": false, "mount.fuse.emberfs s3://b /m -o rw,NoFail": true,
		"emberfs s3://b /m -o rw,dev,suid": true, "emberfs mount s3://b /m": false,
	} {
		if c, err := configOf(strings.Fields(line)...); err != nil || c.Service.AllowUnreachable != want {
			t.Errorf("%s: %v, or AllowUnreachable is not %v", line, err, want)
		}
	}
	if c, err := configOf("mount.fuse.emberfs", "/a", "/b", "-f"); c != nil || err != nil {
		t.Errorf("a fake mount gave %+v, %v", c, err)
	}
}

func FuzzOptions(f *testing.F) {
	f.Add(`rw,_netdev,ram_size=1G,cache-dir="/a,b",,noexec,timeout=1.5 min`)
	f.Fuzz(func(t *testing.T, list string) {
		if got := strings.Join(splitOptions(list), ","); got != list {
			t.Fatalf("%q was split into %q", list, got)
		}
		if c, err := configOf("emberfs", "mount", "a", "b", "-o="+list); err == nil && c.Backing.Timeout <= 0 {
			t.Fatalf("%q gave the timeout %v", list, c.Backing.Timeout)
		}
	})
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "60": time.Minute, "1H 30M": 90 * time.Minute, "5 min": 5 * time.Minute, "1.5d": 36 * time.Hour, "250ms": time.Second / 4,
		"-1s": -1, "s": -1, "1h30": -1, "1 2": -1, "1y": -1, "1,5s": -1, "999999d": -1,
	} {
		if got, err := parseDuration(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("parseDuration(%q) = %v, %v", text, got, err)
		}
	}
}

func FuzzParseDuration(f *testing.F) {
	f.Add("1h30m0.5s")
	f.Add("7 days")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := parseDuration(text)
		if want, stdErr := time.ParseDuration(text); err == nil && (got < 0 || stdErr == nil && (got-want).Abs() > time.Millisecond) {
			t.Fatalf("parseDuration(%q) = %v, but the standard library reads %v", text, got, want)
		}
	})
}

func TestRefusedLayoutsLeaveNothingBehind(t *testing.T) {
	root, _ := filepath.EvalSymlinks(t.TempDir())
	t.Chdir(root)
	err := errors.Join(os.MkdirAll("top/src", 0o755), os.Symlink("top/src", "link"), os.WriteFile("file", []byte("kept"), 0o644))
	if err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"top/src link/new":                  "would contain itself",
		"link top":                          "would hide it",
		"top/src /":                         "whole system",
		"top/src file":                      "not a directory",
		"top/src new --cache-dir link/c":    "never writes to",
		"top/src new --cache-dir new/c":     "inside the mount point",
		"top/src new --cache-dir top":       "inside the cache directory",
		"top/src new/m --cache-dir new":     "inside the cache directory",
		"top/src link --cache-dir link":     "never writes to",
		"top/src new --log-file link/log":   "never writes to",
		"top/src new --trace link/trace":    "never writes to",
		"missing missing":                   "missing",
		"missing new/deep/m --trace file":   "missing",
		"top/src new/deep/m --block-size 3": "block",
	} {
		status, _, stderr := invoke(strings.Fields("mount --cache-dir cache " + line)...)
		if status != 1 || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, want) {
			t.Errorf("%s: status %d, %q; want %q", line, status, stderr, want)
		}
		left, _ := filepath.Glob("[nm]*")
		inSource, _ := filepath.Glob("top/src/*")
		if text, _ := os.ReadFile("file"); len(left)+len(inSource) > 0 || string(text) != "kept" {
			t.Fatalf("%s left %q and %q, and the file holds %q", line, left, inSource, text)
		}
	}
}
