package tests

import (
	"encoding/binary"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Each program must print in the mount what it prints in the original.
func TestOrdinaryPrograms(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		r.directory(sampleTree(), files{
			"app/__init__.py": []byte("from .lib import answer\n"),
			"app/lib.py":      []byte("answer = 6 * 7\n"),
		})
		r.sh(`cd src
			cp /bin/sh shell
			sqlite3 rows.db 'create table t(n integer primary key, s text);
				with recursive c(n) as (select 1 union all select n+1 from c where n < 20000) insert into t select n, hex(n*n) from c;
				create index by_s on t(s)'
			git init -q repo; cd repo; git config core.fileMode false
			for n in 1 2 3; do seq "$n"000 > "file$n"; git add .; git -c user.name=test -c user.email=test@example.com commit -qm "$n"; git repack -qd; done`)
		var flags []string
		if src.name == bucket {
			src.put(r.readTree(r.path("src")))
			flags = []string{"--file-mode=755"}
		}
		r.mount(src.name, flags...)

		for _, script := range []string{
			`grep -rc 'line 7' . | sort`,
			`find . -type f -printf '%p %s\n' | sort`,
			`tar -cf - a sizes | tar -xOf - sizes/262145 | cksum`,
			`out=$(mktemp -d -p ..); rsync -a sizes "$out"; cat "$out"/sizes/* | cksum; rsync -aci sizes "$out"`,
			`out=$(mktemp -p ..); cp large.bin "$out"; cksum < "$out"`,
			`cd repo; git status --short; git fsck --full; git log -p | cksum`,
			`out=$(mktemp -d -p ..); git clone -q repo "$out"; cat "$out"/file* | cksum`,
			`sqlite3 -readonly rows.db 'pragma integrity_check; select count(*), sum(n) from t where s > "35"'`,
			`sqlite3 rows.db 'pragma mmap_size=100000000; select max(s) from t'`,
			`python3 -B -c 'import app; print(app.answer)'`,
			`python3 -c 'import mmap, zlib; f = open("large.bin"); m = mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ); print(m[-1], m[3000000], zlib.crc32(m))'`,
			`flock -s large.bin ./shell -c 'echo it runs'`,
		} {
			r.expectText(script, r.sh("cd mnt; "+script), r.sh("cd src; "+script))
		}
		r.expectMention(r.sh(`df -T mnt`), "fuse.emberfs", src.name)
	})
}

func (r *rig) readTree(dir string) files {
	tree := files{}
	r.must(filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		switch name := strings.TrimPrefix(path, dir+"/"); {
		case err != nil || path == dir:
		case e.IsDir():
			tree[name+"/"] = nil
		default:
			tree[name] = r.read(path)
		}
		return err
	}))
	return tree
}

func TestArchivesKeepHardLinks(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"one/file": noise("file", 300*kib), "two/twin": noise("file", 300*kib)})
	r.sh(`ln src/one/file src/two/link`)
	r.mount(src.name)
	r.sh(`mkdir by-tar; tar -C mnt -cf archive .; tar -C by-tar -xf archive; rsync -aH mnt/ by-rsync
		for copy in by-tar by-rsync; do
			diff -r src $copy
			test $copy/one/file -ef $copy/two/link
			test ! $copy/one/file -ef $copy/two/twin
		done`)
}

// A dirent is an entry as getdents64 returns it. Seeking to next resumes after it.
type dirent struct {
	name  string
	inode uint64
	next  int64
}

// readDirents reads from the folder's position to its end.
func (r *rig) readDirents(folder *os.File) (entries []dirent) {
	r.Helper()
	buffer := make([]byte, 3000)
	for {
		n, err := unix.Getdents(int(folder.Fd()), buffer)
		if r.must(err); n == 0 {
			return entries
		}
		for b := buffer[:n]; len(b) > 0; b = b[binary.NativeEndian.Uint16(b[16:]):] {
			entries = append(entries, dirent{unix.ByteSliceToString(b[19:]), binary.NativeEndian.Uint64(b), int64(binary.NativeEndian.Uint64(b[8:]))})
		}
	}
}

func (r *rig) open(path string) *os.File {
	r.Helper()
	f, err := os.Open(path)
	r.must(err)
	r.Cleanup(func() { f.Close() })
	return f
}

func TestRewindingAndSeekingInAFolder(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		const count = 2100 // more than two pages of an S3 listing
		src.put(series("folder/%04d", count, 0))
		folder := r.open(r.mount(src.name).path("folder"))
		all := r.readDirents(folder)
		if len(all) != count+2 {
			r.Fatalf("%d entries, want %d with . and ..", len(all), count+2)
		}
		for _, skipped := range []int{0, 1500, 1, 2, 1001, 1002, 1003, len(all), 700, 0} {
			var position int64
			if skipped > 0 {
				position = all[skipped-1].next
			}
			_, err := folder.Seek(position, io.SeekStart)
			r.must(err)
			if rest := r.readDirents(folder); !slices.Equal(rest, all[skipped:]) {
				r.Errorf("after seeking past %d of %d entries come %d, or other ones", skipped, len(all), len(rest))
			}
		}
	})
}

func TestInodeNumbers(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		src.put(join(series("top/file%d", 200, 1), series("top/folder%d/file", 5, 1)))
		inodes := func(m *mount) (numbers []uint64) {
			folder := r.open(m.path("top"))
			defer folder.Close()
			for _, e := range r.readDirents(folder) {
				var st unix.Stat_t
				r.must(unix.Lstat(m.path("top")+"/"+e.name, &st))
				if st.Ino != e.inode || slices.Contains(numbers, st.Ino) {
					r.Errorf("%q has d_ino %d and st_ino %d, which must be equal, and its own", e.name, e.inode, st.Ino)
				}
				numbers = append(numbers, st.Ino)
			}
			return numbers
		}
		m := r.mount(src.name)
		first := inodes(m)
		if again := inodes(m.restart("--flash-size=0")); len(first) != 207 || !slices.Equal(first, again) {
			r.Errorf("inode numbers %v became %v in the next mount", first, again)
		}
	})
}
