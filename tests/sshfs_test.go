package tests

import (
	"os"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/sshfstest"
)

func TestOverSSHFS(t *testing.T) {
	r, tree := newRig(t), files{"folder/file": noise("old", 3*mib), "small": []byte("text")}
	src := r.directory(tree)
	r.sh(`mkdir ssh; touch -d '2 hours ago' src/folder/file`)
	sshfstest.Mount(t, src.name, r.path("ssh"), "dir_cache=no")
	m := r.mount(r.path("ssh"), "--metadata-ttl=0s")

	// The file is replaced while it is being read.
	old, err := os.Open(m.path("folder/file"))
	r.must(err)
	defer old.Close()
	_, err = old.Read(make([]byte, 16*kib))
	r.must(err)
	tree["folder/file"] = noise("new", 3*mib)
	r.must(os.WriteFile(r.path("next"), tree["folder/file"], 0o644))
	r.sh(`touch -d '1 hour ago' next; mv next src/folder/file; tail -c 1 mnt/folder/file >/dev/null`)
	_, _ = old.Read(make([]byte, mib)) // old bytes or ESTALE
	r.must(old.Close())
	m.expectTree(tree)
	m = m.restart()
	m.expectTree(tree)

	// A link that sshfs will not read is listed, and fails as it does there.
	const look = `; ls; cat up 2>&1 || true`
	r.sh(`ln -s ../small src/folder/up`)
	r.expectText("the folder", r.sh(`cd mnt/folder`+look), r.sh(`cd ssh/folder`+look))
	m.stop()
}
