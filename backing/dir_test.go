package backing

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func put(t testing.TB, path string, data []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o750), os.WriteFile(path, data, 0o600))
}

// eachResolver runs a test on a new directory, with openat2 and without.
func eachResolver(t *testing.T, test func(t *testing.T, dir string, s Source)) {
	t.Parallel()
	for _, openat2 := range []bool{true, false} {
		t.Run(fmt.Sprint("openat2=", openat2), func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir, Options{})
			s.(*dirSource).openat2 = openat2 && hasOpenat2()
			check(t, s, "")
			test(t, dir, s)
		})
	}
}

func settled(e Entry) Entry {
	e.Version = withoutNonce(e.Version)
	return e
}

// sampleACL lets the owner read and write, and user 7 read.
const sampleACL = "\x02\x00\x00\x00" +
	"\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\x07\x00\x00\x00" + "\x04\x00\x00\x00\xff\xff\xff\xff" +
	"\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"

func TestDirEntries(t *testing.T) {
	eachResolver(t, func(t *testing.T, dir string, s Source) {
		const name = "caf\xe9"
		file, when, target, note := dir+"/"+name, time.Unix(1e9, 123), strings.Repeat("t", 600), strings.Repeat("v", 2000)
		put(t, file, []byte("abc"))
		must(t, os.Link(file, dir+"/twin"), os.Symlink(target, dir+"/link"), unix.Mkfifo(dir+"/fifo", 0o600), os.Mkdir(dir+"/empty", 0o700),
			unix.Setxattr(file, "user.note", []byte(note), 0), unix.Setxattr(file, accessACL, []byte(sampleACL), 0),
			unix.Setxattr(dir, "user.root", nil, 0), os.Chtimes(file, when, when))

		entries := list(t, s, "")
		for name, listed := range entries {
			if got := stat(t, s, name); !reflect.DeepEqual(settled(got), settled(listed)) {
				t.Errorf("Stat gave %+v and List %+v", got, listed)
			}
		}
		e := entries[name]
		if len(entries) != 5 || e.Mode != unix.S_IFREG|0o640 || e.Size != 3 || !e.Mtime.Equal(when) || e.Nlink != 2 || int(e.UID) != os.Getuid() {
			t.Errorf("%d entries, and the file is %+v", len(entries), e)
		}
		if !slices.Contains(e.Xattrs, Xattr{accessACL, sampleACL}) || !slices.Contains(e.Xattrs, Xattr{"user.note", note}) ||
			!slices.Contains(stat(t, s, "").Xattrs, Xattr{Name: "user.root"}) {
			t.Error("an extended attribute is missing")
		}
		if e.Ino == 0 || e.Ino != entries["twin"].Ino || entries["link"].Target != target || entries["fifo"].Mode != unix.S_IFIFO|0o600 {
			t.Errorf("wrong links or FIFO in %+v", entries)
		}
		must(t, read(t, s, rangeOf(t, s, name, 1), []byte("bc")))
		var st unix.Stat_t
		if must(t, unix.Stat(file, &st)); st.Atim.Sec != 1e9 {
			t.Error("reading changed the access time")
		}
		if len(list(t, s, "empty")) != 0 {
			t.Error("an empty folder has entries")
		}
		wantError(t, statError(t, s, "none"), syscall.ENOENT)
		wantError(t, listError(t, s, "none"), syscall.ENOENT)
		wantError(t, listError(t, s, "fifo"), syscall.ENOTDIR)
		wantError(t, read(t, s, rangeOf(t, s, name, 1), []byte("bcd")), syscall.EINVAL)
	})
}

func TestDirFollowsNoLink(t *testing.T) {
	eachResolver(t, func(t *testing.T, dir string, s Source) {
		outside := t.TempDir()
		put(t, dir+"/d/sub/f", []byte("x"))
		r := rangeOf(t, s, "d/sub/f", 0)
		// The very same file is now outside, behind a link.
		must(t, os.Rename(dir+"/d", outside+"/d"), os.Symlink(outside+"/d", dir+"/d"))
		wantError(t, read(t, s, r, []byte("x")), ErrChanged)
		wantError(t, statError(t, s, "d/sub/f"), syscall.ENOTDIR)
		wantError(t, listError(t, s, "d"), syscall.ENOTDIR)
		for _, path := range []string{"..", "../x", "/etc", "a//b", "a\x00"} {
			wantError(t, statError(t, s, path), syscall.EINVAL)
		}
	})
}

func TestDirDeeperThanPathMax(t *testing.T) {
	eachResolver(t, func(t *testing.T, dir string, s Source) {
		root, err := os.OpenRoot(dir)
		must(t, err)
		defer func() { must(t, root.Close()) }()
		deep := strings.Repeat(strings.Repeat("d", 200)+"/", 45) + "end"
		must(t, root.MkdirAll(deep, 0o700), root.WriteFile(deep+"/f", []byte("x"), 0o600))
		must(t, read(t, s, rangeOf(t, s, deep+"/f", 0), []byte("x")))
		if entries := list(t, s, deep); len(entries) != 1 {
			t.Errorf("listed %v", entries)
		}
	})
}

func TestDirNoticesChanges(t *testing.T) {
	t.Parallel()
	data := noise(1, 300_000)
	for name, change := range map[string]func(path string) error{
		"deleted":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 10) },
		"rewritten": func(path string) error { return os.WriteFile(path, noise(2, len(data)), 0o600) },
		"renamed over": func(path string) error {
			put(t, path+".new", noise(2, len(data)))
			return os.Rename(path+".new", path)
		},
		"now a FIFO":   func(path string) error { must(t, os.Remove(path)); return unix.Mkfifo(path, 0o600) },
		"now a folder": func(path string) error { must(t, os.Remove(path)); return os.Mkdir(path, 0o700) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			put(t, dir+"/f", data)
			s := open(t, dir, Options{})
			r := rangeOf(t, s, "f", 0)
			must(t, read(t, s, r, data[:200_000]))
			time.Sleep(20 * time.Millisecond) // past the kernel's clock tick
			must(t, change(dir+"/f"))
			for range 2 { // with the kept descriptor, and with a new one
				wantError(t, read(t, s, r, data[:200_000]), ErrChanged)
			}
		})
	}
}

func TestDirYoungFilesGetANonce(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	put(t, dir+"/f", nil)
	d := open(t, dir, Options{}).(*dirSource)
	root, err := d.openRoot()
	must(t, err)
	defer closeFD(root.fd)
	changed := stat(t, d, "f").Ctime
	for age, young := range map[time.Duration]bool{0: true, time.Second: true, -time.Minute: true, 3 * time.Second: false, -time.Hour: false} {
		first, err1 := d.describe(d.guard.newCall(t.Context()), root, "f", 0, changed.Add(age))
		second, err2 := d.describe(d.guard.newCall(t.Context()), root, "f", 0, changed.Add(age))
		if must(t, err1, err2); (first.Version != second.Version) != young {
			t.Errorf("at the age of %v the versions are %q and %q", age, first.Version, second.Version)
		}
	}
}

func fill(t testing.TB, dir string, count int) {
	t.Helper()
	put(t, dir+"/0", nil)
	for i := 1; i < count; i++ {
		must(t, os.Link(dir+"/0", dir+"/"+strconv.Itoa(i)))
	}
}

func TestDirPages(t *testing.T) {
	t.Parallel()
	const count = 2500
	dir := t.TempDir()
	fill(t, dir, count)
	s := open(t, dir, Options{})
	if got := len(list(t, s, "")); got != count {
		t.Fatalf("listed %d names", got)
	}
	first, err := s.List(t.Context(), "", "")
	must(t, err)
	at, _ := parseDirCursor(first.Next)
	rest := func(cursor string) int {
		entries := map[string]Entry{}
		for addPage(t, entries, first); cursor != ""; {
			page, err := open(t, dir, Options{}).List(t.Context(), "", cursor)
			must(t, err)
			addPage(t, entries, page)
			cursor = page.Next
		}
		return len(entries)
	}
	if n := rest(first.Next); n != count {
		t.Errorf("%d names across restarts", n)
	}
	if n := rest(dirent{name: at.name, offset: 5}.cursor()); n != count {
		t.Errorf("%d names after the offsets changed", n)
	}
	must(t, os.Remove(dir+"/"+at.name))
	if n := rest(first.Next); n != count-1 {
		t.Errorf("%d names after the cursor's own was removed", n)
	}
}

func TestDirPagesOfHeavyEntries(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fill(t, dir, 300)
	must(t, unix.Setxattr(dir+"/0", "user.big", make([]byte, 3000), 0))
	if got := len(list(t, open(t, dir, Options{}), "")); got != 300 {
		t.Errorf("listed %d names", got)
	}
}

func openUnder(dir string) (n int) {
	links, _ := filepath.Glob("/proc/self/fd/*")
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir) {
			n++
		}
	}
	return n
}

func TestDirLetsGoWhenIdle(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fill(t, dir, pageEntries+1)
	put(t, dir+"/0", []byte("xy"))
	s := open(t, dir, Options{})
	_, err := s.List(t.Context(), "", "")
	must(t, err)
	for i := range 3 * maxHandles {
		must(t, read(t, s, rangeOf(t, s, strconv.Itoa(i), 0), []byte("x")))
	}
	cache := &s.(*dirSource).handles
	cache.mu.Lock()
	kept := len(cache.handles)
	cache.mu.Unlock()
	if kept > maxHandles {
		t.Errorf("%d descriptors are kept", kept)
	}
	eventually(t, "all descriptors are closed", func() bool { return openUnder(dir) == 0 })
}

func TestDirCheck(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	put(t, dir+"/f", nil)
	anchor := check(t, open(t, dir, Options{}), "")
	for _, earlier := range []string{"", anchor} {
		_, err := open(t, dir+"/none", Options{}).Check(t.Context(), earlier)
		wantError(t, err, syscall.ENOENT)
		wantAdvice(t, err, "does not exist")
	}
	_, err := open(t, dir+"/f", Options{}).Check(t.Context(), "")
	wantAdvice(t, err, "not a directory")
	_, err = Open(t.Context(), dir+"/none", Options{Covered: true})
	wantAdvice(t, err, "does not exist")
	if got := check(t, open(t, dir, Options{}), "nfs4 /moved/for/good"); got != anchor {
		t.Errorf("a folder with content has the anchor %q, want %q", got, anchor)
	}
}

func TestDirLosingTheRootIsAnOutage(t *testing.T) {
	t.Parallel()
	for _, covered := range []bool{false, true} {
		dir := t.TempDir() + "/source"
		must(t, os.Mkdir(dir, 0o700))
		s := open(t, dir, Options{Timeout: hasty, Covered: covered})
		must(t, os.Remove(dir))
		wantError(t, statError(t, s, "f"), ErrUnavailable)
	}
}

func TestStatWithoutStatx(t *testing.T) {
	dir := t.TempDir()
	want, err1 := statAt(unix.AT_FDCWD, dir, 0)
	got, err2 := fstatAt(unix.AT_FDCWD, dir, 0)
	v := &volume{stableInodes: true}
	if must(t, err1, err2); versionOf(&got, v) != versionOf(&want, v) || got.Mode != want.Mode || got.Dev_minor != want.Dev_minor {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestStableInodes(t *testing.T) {
	for mount, want := range map[[2]string]bool{
		{"nfs4", "rw"}: true, {"fuse.sshfs", "rw"}: false, {"cifs", "rw,serverino,soft"}: true, {"cifs", "rw,soft"}: false,
	} {
		if got := hasStableInodes(mount[0], mount[1]); got != want {
			t.Errorf("%v gave %v", mount, got)
		}
	}
}

// BenchmarkDirRead reads 4 MiB runs from the page cache, 32 at a time.
func BenchmarkDirRead(b *testing.B) {
	dir := b.TempDir()
	put(b, dir+"/f", noise(1, 4<<20))
	s := open(b, dir, Options{})
	benchmarkRead(b, s, rangeOf(b, s, "f", 0), 32)
}
