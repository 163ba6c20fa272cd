package tests

import (
	"os"
	"strings"
	"testing"
)

func TestDirectoryAttributes(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"file": []byte("text"), "folder/inner": {1}, "latin-\xe9\xff": []byte("not UTF-8")})
	r.sh(`cd src
		ln file folder/second-name
		ln -s file link; ln -s nowhere dangling; ln -s "$(printf 'latin-\351\377')" odd-link
		touch closed; chmod 000 closed; chmod 4751 file; chmod 1750 folder
		touch -d '2001-02-03 04:05:06.123456789' file folder
		touch -h -d '1960-01-01 00:00:00.5' link
		if [ "$(id -u)" = 0 ]; then chown -h 1234:5678 link folder/inner; fi`)
	r.mount(src.name)
	const describe = `; find . -printf '%p %y %m %U:%G %T@ %C@ %l\n' | sort; find . ! -type d -printf '%p %s %n\n' | sort`
	r.expectText("the mount", r.sh(`cd mnt`+describe), r.sh(`cd src`+describe))
	r.expectText("through links", r.sh(`test mnt/file -ef mnt/folder/second-name; cat mnt/link mnt/odd-link`), "textnot UTF-8")
}

func TestExtendedAttributes(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"file": {1}, "folder/bare": {2}})
	r.sh(`cd src
		setfattr -n user.text -v hello file; setfattr -n user.binary -v 0x00ff00 file; setfattr -n user.empty file
		setfattr -n user.long -v "$(seq 500)" folder`)
	r.mount(src.name)
	const dump = `; getfattr -d -e hex file folder folder/bare`
	r.expectText("the attributes", r.sh(`cd mnt`+dump), r.sh(`cd src`+dump))
	r.startScript(`getfattr -n user.absent mnt/file`).refuses("No such attribute")
}

func TestSpecialFilesBlockNothing(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"file": []byte("needle\n")})
	r.sh(`cd src; mkfifo pipe; python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'
		if [ "$(id -u)" = 0 ]; then mknod zero c 1 5; fi`)
	r.mount(src.name)
	const describe = `; stat -c '%n %F %t:%T' *; grep -r needle .`
	r.expectText("the mount", r.sh(`cd mnt`+describe), r.sh(`cd src`+describe))
	r.sh(`emberfs warm mnt; emberfs cached mnt; emberfs evict mnt`)
	if isRoot() {
		r.startScript(`head -c 1 mnt/zero`).refuses("Permission denied") // the mount is nodev
	}
}

func TestLinksOutOfTheSourceAreNotFollowed(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"folder/file": []byte("inside")})
	r.sh(`mkdir outside; printf secret > outside/file; printf secret > outside/extra; ln -s "$PWD/outside" src/absolute; ln -s ../outside src/relative`)
	m := r.mount(src.name, "--metadata-ttl=0s")
	r.expectText("the links", r.sh(`readlink mnt/absolute mnt/relative`), r.path("outside")+"\n../outside")
	r.sh(`emberfs warm mnt; emberfs evict mnt`)
	r.expectAtMost("bytes fetched by warm", m.fetched(), int64(len("inside")))

	// A program is in a folder when that becomes a link.
	out := r.sh(`top=$PWD; cd mnt/folder
		mv "$top/src/folder" "$top/moved"; ln -s "$top/outside" "$top/src/folder"
		cat file extra 2>&1 || true`)
	if strings.Contains(out, "secret") {
		r.Errorf("read a file outside the source: %s", out)
	}
}

func TestMountOverItsOwnSource(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	src := r.directory(tree)
	below, err := os.OpenRoot(src.name)
	r.must(err)
	defer below.Close()

	m := r.mountAt("src", src.name, "--metadata-ttl=0s")
	m.expectTree(tree)
	if got := m.fetched(); got < tree.size() {
		r.Errorf("only %d of %d bytes came through the mount", got, tree.size())
	}
	tree["added"] = []byte("written below the mount")
	r.must(below.WriteFile("added", tree["added"], 0o644))
	m.expectTree(tree)

	m.crash() // the dead mount now hides the source
	m = m.restart()
	m.expectTree(tree)
	m.stop()
	r.expectNothingMounted()
	r.sh(`touch src/writable-again`)
}

func TestSourceIsLeftAsItWas(t *testing.T) {
	r := newRig(t)
	src := r.directory(sampleTree())
	const describe = `find src -printf '%p %m %s %T@ %C@\n' | sort`
	before := r.sh(describe)
	m := r.mount(src.name)
	r.sh(`emberfs warm mnt; diff -r src mnt; emberfs evict mnt`)
	m.stop()
	r.expectText("the source", r.sh(describe), before)
}
