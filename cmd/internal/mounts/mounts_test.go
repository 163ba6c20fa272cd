package mounts

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"pgregory.net/rapid"
)

const sample = `
1 1 8:1 / / rw - ext4 /dev/sda1 rw
2 1 0:50 / /mnt/a\040b ro - fuse.emberfs s3://bucket ro,user_id=1000,group_id=1000
3 1 0:50 /sub/dir /bound ro - fuse.emberfs s3://bucket ro,user_id=1000,group_id=1000
4 1 0:51 / /srv/hidden ro - fuse.emberfs /nfs ro,user_id=0,group_id=0
5 1 0:52 / /srv rw - tmpfs tmpfs rw
6 1 0:53 / /data rw - nfs4 server:/data rw
7 6 0:54 / /data ro - fuse.emberfs /data ro,user_id=0,group_id=0
8 1 8:1 /home/files /alias rw - ext4 /dev/sda1 rw`

func sampleTable(t *testing.T) Table {
	lines, err := mountinfo.GetMountsFromReader(strings.NewReader(strings.TrimSpace(sample)), nil)
	if err != nil {
		t.Fatal(err)
	}
	return newTable(lines)
}

func TestHolding(t *testing.T) {
	table := sampleTable(t)
	for path, want := range map[string]struct {
		id    int
		inner string
	}{
		"/": {1, ""}, "/mnt/a b": {2, ""}, "/mnt/a b/x/y": {2, "x/y"}, "/mnt/a bc": {1, "mnt/a bc"},
		"/bound": {3, "sub/dir"}, "/bound/f": {3, "sub/dir/f"}, "/srv/hidden/f": {5, "hidden/f"}, "/data/f": {7, "f"},
	} {
		m, _ := table.Holding(path)
		if m.id != want.id || m.Inner(path) != want.inner || m.Outer(want.inner) != path {
			t.Errorf("%s is %q in mount %d, and back %s; want %v", path, m.Inner(path), m.id, m.Outer(want.inner), want)
		}
	}
	if _, ok := table[1:].Holding("/etc"); ok {
		t.Error("a chroot's root was found in the table")
	}
	m, ok := table.EmberfsAt("/mnt/a b")
	if !ok || m.Owner != 1000 || !slices.Equal(table.Points(m), []string{"/mnt/a b", "/bound"}) {
		t.Errorf("got %+v, %v, at %q", m, ok, table.Points(m))
	}
	for _, path := range []string{"/srv/hidden", "/data/f", "/srv"} {
		if _, ok := table.EmberfsAt(path); ok {
			t.Errorf("%s counts as a mount point of emberfs", path)
		}
	}
}

func TestContainsSeesThroughBindMounts(t *testing.T) {
	table := sampleTable(t)
	for pair, want := range map[[2]string]bool{
		{"/home/files", "/alias/cache"}: true, {"/alias", "/home/files/cache"}: true, {"/home", "/alias"}: true, {"/", "/srv/x"}: true,
		{"/alias", "/home"}: false, {"/home/file", "/alias"}: false, {"/srv", "/data"}: false,
	} {
		if table.Contains(pair[0], pair[1]) != want {
			t.Errorf("Contains(%q) is not %v", pair, want)
		}
	}
	if !table.Same("/alias", "/home/files") || table.Same("/alias", "/home") {
		t.Error("Same is wrong about the bind mount")
	}
}

func TestResolve(t *testing.T) {
	root, _ := filepath.EvalSymlinks(t.TempDir())
	err := errors.Join(os.MkdirAll(root+"/a/b", 0o755), os.Symlink("a/b", root+"/down"), os.Symlink("..", root+"/a/up"),
		os.Symlink(root+"/a", root+"/a/b/abs"), os.Symlink("new/deep", root+"/dangling"), os.Symlink("loop", root+"/loop"))
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(root)
	rapid.Check(t, func(t *rapid.T) {
		names := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "down", "up", "abs", ".", "..", ""}), 0, 6).Draw(t, "names")
		path := "./" + strings.Join(names, "/")
		want, err := filepath.EvalSymlinks(root + "/" + path)
		if got, _ := Resolve(context.Background(), path); err == nil && got != want {
			t.Fatalf("Resolve(%s) = %s, want %s", path, got, want)
		}
	})
	if got, err := Resolve(t.Context(), "dangling/x/"); got != root+"/new/deep/x" {
		t.Errorf("a missing path gave %s, %v", got, err)
	}
	for _, path := range []string{"loop", ""} {
		if _, err := Resolve(t.Context(), path); err == nil {
			t.Errorf("%q was resolved", path)
		}
	}
}

func TestAwaitLeavesAHungCall(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Await(ctx, func() (int, error) {
		cancel()
		<-t.Context().Done()
		return 0, nil
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestFUSERefusals(t *testing.T) {
	config := filepath.Join(t.TempDir(), "fuse.conf")
	if err := checkDevice(config); err == nil || !strings.Contains(err.Error(), "modprobe") {
		t.Errorf("a missing device gave %v", err)
	}
	for text, allowed := range map[string]bool{"#user_allow_other\n": false, "mount_max = 9\n user_allow_other # on\n": true} {
		if err := os.WriteFile(config, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		if err := checkAllowOther(config); (err == nil) != allowed {
			t.Errorf("%q gave %v", text, err)
		}
	}
}
