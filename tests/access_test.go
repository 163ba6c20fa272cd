package tests

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/doubles/sshfstest"
)

func TestOrdinaryUsersMount(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		owner, other := r.as(nobody), r.as(stranger)
		r.directory(sampleTree())
		src.put(sampleTree())
		m := owner.mount(src.name)
		owner.sh(`diff -r src mnt; emberfs warm mnt; emberfs cached mnt; emberfs evict mnt/a`)
		owner.startScript(`touch mnt/new`).refuses("Read-only file system")
		other.startScript(`cat mnt/large.bin`).refuses("Permission denied")
		r.sh(`emberfs stats mnt`)

		m.crash()
		m = m.restart() // the user clears the dead mount too
		owner.sh(`diff -r src mnt; emberfs unmount mnt`)
		m.succeeds()
		m.restart().stop()
		r.expectNothingMounted()
	})
}

func TestAllowOtherKeepsModesAndACLs(t *testing.T) {
	r := newRig(t)
	user := r.as(stranger)
	tree := files{}
	for _, name := range []string{"public", "private", "none", "group", "not-group", "granted", "denied", "masked", "closed/file", "unlisted/file", "barred/file"} {
		tree[name] = []byte(name)
	}
	src := r.directory(tree)
	r.sh(fmt.Sprintf(`id=%d; cd src
		chmod 600 private granted; chmod 000 none; chmod 700 closed; chmod 711 unlisted
		chgrp $id group not-group; chmod 640 group; chmod 604 not-group
		setfacl -m u:$id:r granted; setfacl -m u:$id:- denied barred; chmod 600 masked; setfacl -m u:$id:r,m::- masked`, stranger))
	m := r.mount(src.name, "--allow-other", "--metadata-ttl=1s")
	const try = `; for f in * closed/file unlisted/file barred/file; do
		if [ -d $f ]; then ls $f > /dev/null 2>&1 || continue; else cat $f > /dev/null 2>&1 || continue; fi; echo $f; done`
	const allowed = "granted\ngroup\npublic\nunlisted/file"
	r.expectText("readable in the source", user.sh(`cd src`+try), allowed)
	r.expectText("readable in a cold mount", user.sh(`cd mnt`+try), allowed)
	m.expectTree(tree) // root brings everything into the caches
	r.expectText("readable in a warm mount", user.sh(`cd mnt`+try), allowed)

	r.sh(fmt.Sprintf(`cd src; chmod 600 public; setfacl -b granted; setfacl -m u:%d:- unlisted; sleep 1.1`, stranger))
	r.expectText("readable a TTL after access was withdrawn", user.sh(`cd mnt`+try), "group")
}

func TestOwnerAndModeFlags(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		r.needRoot()
		src.put(files{"folder/file": []byte("text")})
		r.mount(src.name, "--allow-other", "--uid", fmt.Sprint(stranger), "--gid=77", "--file-mode=0440", "--dir-mode=750")
		r.expectText("owners and modes", r.sh(`stat -c '%u:%g %a' mnt mnt/folder mnt/folder/file`), "54321:77 750\n54321:77 750\n54321:77 440")
		r.expectText("the named user's read", r.as(stranger).sh(`cat mnt/folder/file`), "text")
		r.as(nobody).startScript(`cat mnt/folder/file`).refuses("Permission denied")
	})
}

func TestCacheIsPrivate(t *testing.T) {
	r, tree := newRig(t), sampleTree()
	r.sh(`mkdir -m 755 mnt-cache`)
	m := r.mount(r.bucket(tree).name)
	m.expect(tree)
	m.stop()
	r.expectText("the modes in the cache directory", r.sh(`find mnt-cache -printf '%y %m\n' | sort -u`), "d 700\nf 600")
}

func TestHeldFolderIsNoWayIntoItsPrivateReplacement(t *testing.T) {
	t.Parallel()
	try := func(r *rig) {
		inside := r.as(nobody).startScript(`top=$PWD; cd mnt/a/b; echo inside
		until [ -e "$top/replaced" ]; do sleep 0.05; done
		if cat secret || ls; then exit 1; fi`)
		inside.awaitReady()
		r.sh(`rm -r src/a; mkdir -m 700 src/a; mkdir src/a/b; echo hidden > src/a/b/secret; touch replaced`)
		r.expectText("what the user saw", inside.succeeds(), "inside")
		r.expectText("what root sees", r.sh(`cat mnt/a/b/secret`), "hidden")
	}
	tree := files{"a/b/public": []byte("x")}
	t.Run("allow-other", func(t *testing.T) {
		r := newRig(t)
		r.needRoot()
		r.mount(r.directory(tree).name, "--allow-other", "--metadata-ttl=0s")
		try(r)
	})
	t.Run("helper", func(t *testing.T) {
		r := newRig(t)
		r.needRoot()
		r.mountByHelper("--metadata-ttl=0s", r.directory(tree).name)
		try(r)
		r.unmount("umount", "mnt")
	})
}

// mountByHelper mounts at mnt as mount.fuse3 -o drop_privileges does.
func (r *rig) mountByHelper(args ...string) {
	r.must(os.Mkdir(r.path("mnt"), 0o755))
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	r.must(err)
	defer device.Close()
	r.must(unix.Mount("helper", r.path("mnt"), "fuse.emberfs", 0, fmt.Sprintf("fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other", device.Fd())))
	cmd := exec.Command(r.binary, slices.Concat([]string{"mount", "--daemon", "--log-file=log", "--flash-size=0"}, args, []string{"/dev/fd/3"})...)
	cmd.Dir, cmd.Env, cmd.ExtraFiles = r.dir, r.env, []*os.File{device}
	if out, err := cmd.CombinedOutput(); err != nil {
		r.Fatal(string(out))
	}
	r.must(device.Close())
}

func TestModesHoldWhenAHelperMountsWithoutDefaultPermissions(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		other := r.as(stranger)
		src.put(files{"file": []byte("text")})
		r.mountByHelper("--file-mode=600", src.name)
		r.expectText("the owner's read", r.sh(`cat mnt/file`), "text")
		r.expectText("another user's listing", other.sh(`ls mnt`), "file")
		other.startScript(`cat mnt/file`).refuses("Permission denied")
		r.unmount("umount", "mnt")
	})
}

func TestOwnMountAllowsWhatTheSourceDoes(t *testing.T) {
	r := newRig(t)
	user := r.as(nobody)
	src := r.directory(files{"folder/file": []byte("text\n"), "folder/program": []byte("#!/bin/sh\necho ran")})
	r.sh(fmt.Sprintf(`mkdir ssh; cd src; chown -R %d folder; chmod 700 folder folder/program; chmod 600 folder/file`, stranger))
	sshfstest.Mount(t, src.name, r.path("ssh"), "allow_other") // which lets anyone read anything
	user.mount(r.path("ssh"))
	r.expectText("another's folder", user.sh(`cd mnt/folder; ls; cat file; test -r file; test ! -w file; test ! -x file; test -x program; ./program`),
		"file\nprogram\ntext\nran")
	r.as(stranger).startScript(`cat mnt/folder/file`).refuses("Permission denied")

	user.mountAt("local", src.name)
	r.sh(`echo secret > src/private; chmod 600 src/private`)
	user.startScript(`true < local/private`).refuses("Permission denied")
	user.startScript(`ls local/folder`).refuses("Permission denied")
}

func TestUmaskAppliesToModesAndACLs(t *testing.T) {
	r := newRig(t)
	src := r.directory(files{"plain": {1}, "private": {1}, "acl": {1}, "granted": {1}})
	r.sh(fmt.Sprintf(`cd src; chmod 666 plain; chmod 600 private; ln -s plain link; setfacl -m u:1:r acl; setfacl -m u:%d:rw granted`, stranger))
	r.mount(src.name, "--allow-other", "-o", "umask=026")
	r.expectText("the modes", r.sh(`cd mnt; stat -c %a . plain private link`), "751\n640\n600\n777")
	r.expectText("what another user reads", r.as(stranger).sh(`for f in plain acl granted; do if cat mnt/$f > /dev/null 2>&1; then echo $f; fi; done`), "granted")
	r.emberfs("mount", "-o", "umask=9", src.name, "other").refuses("umask", "octal")
}

func TestAllowRootLetsInNobodyElse(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		owner, other := r.as(nobody), r.as(stranger)
		r.directory()
		r.sh(fmt.Sprintf(`setfacl -m u:%d:rx src`, stranger))
		src.put(files{"a/file": []byte("text")})
		m := owner.mount(src.name, "-o", "allow_root", "--uid", fmt.Sprint(stranger))
		for range 2 {
			r.expectText("the reads of root and the owner", r.sh(`cat mnt/a/file`)+owner.sh(`cat mnt/a/file`), "texttext")
			other.startScript(`cat mnt/a/file`).refuses("Permission denied")
			other.startScript(`ls mnt`).refuses("Permission denied")
			m.handOver()
			r.sh(`emberfs evict mnt`)
		}
	})
}

func TestIDMappedMount(t *testing.T) {
	overBothSources(t, func(r *rig, src source) {
		user := r.as(stranger)
		src.put(files{"file": []byte("text")})
		m := r.mount(src.name, "--allow-other", "--file-mode=600")
		r.sh(`mkdir mapped; ls mnt`)
		pod := exec.Command("sleep", "600")
		ids := []syscall.SysProcIDMap{{ContainerID: 0, HostID: stranger, Size: 1}}
		pod.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids, Pdeathsig: syscall.SIGKILL}
		r.must(pod.Start())
		namespace := r.open(fmt.Sprintf("/proc/%d/ns/user", pod.Process.Pid))
		r.must(pod.Process.Kill())
		_ = pod.Wait() // it was killed

		tree, err := unix.OpenTree(unix.AT_FDCWD, m.point, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
		r.must(err)
		defer unix.Close(tree)
		err = unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(namespace.Fd())})
		if !isLinuxAtLeast(r, 6, 12) {
			r.expectError("an ID mapping", err, syscall.EINVAL)
			return
		}
		r.must(err)
		r.must(unix.MoveMount(tree, "", unix.AT_FDCWD, r.path("mapped"), unix.MOVE_MOUNT_F_EMPTY_PATH))
		r.expectText("what the pod's root sees", user.sh(`stat -c %u:%g mapped/file; cat mapped/file`), "54321:54321\ntext")
		user.startScript(`cat mnt/file`).refuses("Permission denied")
		r.as(nobody).startScript(`cat mapped/file`).refuses("Permission denied")
	})
}

func TestOnlyRootIsToldOfTrustedAttributes(t *testing.T) {
	r := newRig(t)
	user, src := r.as(stranger), r.directory(files{"file": {}})
	r.sh(`setfattr -n trusted.note -v x src/file`)
	r.mount(src.name, "--allow-other")
	const list = `python3 -c 'import os; print("trusted.note" in os.listxattr("mnt/file"))'`
	r.expectText("whether root and a user are told", r.sh(list)+user.sh(list), "True\nFalse")
}
