//go:build cluster

// Package cluster installs the Helm chart on a real cluster of one node, and uses it as a cluster's users would.
//
// The tests start that cluster themselves, in namespaces with no route out, and they are its S3 store.
package cluster

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

var (
	imageFile = flag.String("image", "", "the archive that 'make image' has built")
	cniDir    = flag.String("cni", "/usr/lib/cni", "where the CNI plugins are")
)

var programs = []string{
	"etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kubectl", "helm",
	"containerd", "ctr", "runc", "busybox", "ip", "unshare",
}

// The test binary runs itself again inside the namespaces, with these variables.
const (
	dirVariable     = "CLUSTER_TEST_DIR"
	cgroupsVariable = "CLUSTER_TEST_CGROUPS"
)

func TestMain(m *testing.M) {
	flag.Parse()
	if os.Getenv(dirVariable) != "" {
		os.Exit(m.Run())
	}
	if err := runInNamespaces(); err != nil {
		fmt.Fprintln(os.Stderr, "cluster tests:", err)
		os.Exit(1)
	}
}

// runInNamespaces makes the tests process 1, so that whatever they start or mount ends with them.
func runInNamespaces() error {
	missing := slices.DeleteFunc(slices.Clone(programs), func(name string) bool { _, err := exec.LookPath(name); return err == nil })
	switch {
	case os.Geteuid() != 0 || *imageFile == "":
		return errors.New("run 'make test-cluster' as root")
	case len(missing) > 0:
		return fmt.Errorf("these programs are not on PATH: %s", strings.Join(missing, ", "))
	}
	dir, err := os.MkdirTemp("", "emberfs-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	cgroups, err := makeCgroups(filepath.Base(dir))
	defer removeCgroups(cgroups)
	if err != nil {
		return err
	}
	child := exec.Command("/proc/self/exe", os.Args[1:]...)
	child.Env = append(os.Environ(), dirVariable+"="+dir, cgroupsVariable+"="+strings.Join(cgroups, " "))
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:   syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWIPC | syscall.CLONE_NEWUTS,
		Unshareflags: syscall.CLONE_NEWNS, // Go also makes every mount private
	}
	return child.Run()
}

// makeCgroups makes one for the node in each hierarchy.
func makeCgroups(name string) (made []string, err error) {
	if _, err := os.Stat("/sys/fs/cgroup/cgroup.controllers"); err == nil { // version 2, where only the root is sure to pass controllers on
		return []string{"/sys/fs/cgroup/" + name}, os.Mkdir("/sys/fs/cgroup/"+name, 0o755)
	}
	own, err := os.ReadFile("/proc/self/cgroup")
	for line := range strings.Lines(string(own)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3) // number, controllers, path
		if fields[1] == "" {
			continue
		}
		parent := filepath.Join("/sys/fs/cgroup", strings.TrimPrefix(fields[1], "name="), fields[2])
		made = append(made, filepath.Join(parent, name))
		err = errors.Join(err, os.Mkdir(filepath.Join(parent, name), 0o755))
		for _, file := range []string{"cpuset.cpus", "cpuset.mems"} { // a new cpuset has none
			if value, missing := os.ReadFile(filepath.Join(parent, file)); missing == nil {
				err = errors.Join(err, os.WriteFile(filepath.Join(parent, name, file), value, 0))
			}
		}
	}
	return made, err
}

func removeCgroups(roots []string) {
	var all []string
	for _, root := range roots {
		_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				all = append(all, path)
			}
			return nil
		})
	}
	for _, cgroup := range slices.Backward(all) {
		for try := 0; try < 50 && errors.Is(syscall.Rmdir(cgroup), syscall.EBUSY); try++ { // its processes are still dying
			time.Sleep(100 * time.Millisecond)
		}
	}
}
