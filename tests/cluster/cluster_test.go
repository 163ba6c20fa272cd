//go:build cluster

package cluster

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	nodeIP   = "192.0.2.1" // of a range for examples, in the tests' own network namespace
	patience = 3 * time.Minute
)

// A cluster's control plane runs beside the tests, and its one node in the script of that name.
type cluster struct {
	*testing.T
	dir  string
	node *exec.Cmd
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{T: t, dir: os.Getenv(dirVariable)}
	c.must(syscall.Mount("proc", "/proc", "proc", 0, ""))
	for _, name := range []string{"http_proxy", "https_proxy", "all_proxy"} {
		t.Setenv(name, "")
		t.Setenv(strings.ToUpper(name), "")
	}
	for name, value := range map[string]string{
		"HOME": c.dir, "KUBECONFIG": c.path("kubeconfig"), "NODE_IP": nodeIP,
		"CONTAINERD_ADDRESS": c.path("containerd.sock"), "CONTAINERD_NAMESPACE": "k8s.io",
	} {
		t.Setenv(name, value)
	}
	c.sh("ip link set lo up; ip address add " + nodeIP + " dev lo")
	c.writeConfiguration()

	c.start("etcd", "--data-dir=etcd", "--listen-client-urls=http://127.0.0.1:2379", "--advertise-client-urls=http://127.0.0.1:2379")
	c.start("kube-apiserver", "--etcd-servers=http://127.0.0.1:2379", "--advertise-address="+nodeIP, "--cert-dir=certificates",
		"--token-auth-file=tokens", "--allow-privileged", "--service-cluster-ip-range=198.51.100.0/24", "--kubelet-preferred-address-types=InternalIP",
		"--service-account-issuer=https://cluster.test", "--service-account-key-file=key", "--service-account-signing-key-file=key")
	c.await("kubectl get --raw /readyz")
	for _, program := range []string{"kube-controller-manager", "kube-scheduler"} {
		c.start(program, "--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0")
	}
	c.boot()
	c.loadImages()
	c.await("kubectl wait node/node --for condition=Ready --timeout 2s && kubectl get serviceaccount default")
	return c
}

func (c *cluster) writeConfiguration() {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	c.must(err)
	token := rand.Text()
	c.must(os.Mkdir(c.path("cni"), 0o755))
	for name, text := range map[string]string{
		"key":    string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})),
		"tokens": token + ",tester,1,system:masters\n",
		"kubeconfig": fmt.Sprintf(`{"apiVersion": "v1", "kind": "Config", "current-context": "test",
			"clusters": [{"name": "test", "cluster": {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": true}}],
			"users": [{"name": "test", "user": {"token": %q}}],
			"contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}]}`, token),
		// syncFrequency is how often a running pod's volumes are published again.
		"kubelet.json": fmt.Sprintf(`{"apiVersion": "kubelet.config.k8s.io/v1beta1", "kind": "KubeletConfiguration",
			"containerRuntimeEndpoint": "unix://%s", "syncFrequency": "5s", "volumePluginDir": "/var/lib/flex",
			"authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}}, "authorization": {"mode": "AlwaysAllow"},
			"failSwapOn": false, "failCgroupV1": false, "makeIPTablesUtilChains": false, "resolvConf": "", "oomScoreAdj": 0,
			"imageGCHighThresholdPercent": 100, "evictionHard": {"nodefs.available": "1Mi"}}`, c.path("containerd.sock")),
		"containerd.toml": fmt.Sprintf(`version = 2
			grpc.address = %q
			plugins."io.containerd.internal.v1.opt".path = "/var/lib/opt"
			[plugins."io.containerd.grpc.v1.cri"]
			sandbox_image = "localhost/idle:test"
			disable_apparmor = true
			restrict_oom_score_adj = true
			cni.bin_dir = %q
			cni.conf_dir = %q`, c.path("containerd.sock"), *cniDir, c.path("cni")),
		"cni/pods.conf": `{"cniVersion": "0.4.0", "name": "pods", "type": "ptp",
			"ipam": {"type": "host-local", "subnet": "203.0.113.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}`,
	} {
		c.must(os.WriteFile(c.path(name), []byte(text), 0o600))
	}
}

// loadImages loads emberfs under two tags, and an image of busybox that sleeps.
func (c *cluster) loadImages() {
	build, err := filepath.Abs("../../packaging/build-image")
	c.must(err)
	c.sh(fmt.Sprintf(`mkdir -p idle/bin; cp "$(command -v busybox)" idle/bin
		for applet in $(busybox --list); do [ $applet = busybox ] || ln -s busybox idle/bin/$applet; done
		printf '#!/bin/sh\nexec sleep 100000\n' > idle/idle; chmod +x idle/idle
		%s idle.tar localhost/idle:test %s idle /idle`, build, runtime.GOARCH))
	c.await("ctr images import idle.tar")
	c.sh(fmt.Sprintf(`ctr images import %s; name=$(ctr images list -q | grep emberfs | head -1)
		ctr images tag $name localhost/emberfs:first localhost/emberfs:second`, *imageFile))
}

func (c *cluster) boot() {
	script, err := filepath.Abs("node")
	c.must(err)
	c.node = c.start(script, append([]string{c.dir}, strings.Fields(os.Getenv(cgroupsVariable))...)...)
}

// cutPower ends every process of the node at once, and so its mounts too.
func (c *cluster) cutPower() {
	c.must(c.node.Process.Kill())
	_ = c.node.Wait() // it was killed
	c.eventually("the node's processes are gone", func() bool { return c.findProcess("containerd") == 0 && c.findProcess("/emberfs") == 0 })
}

// findProcess returns the ID of one whose arguments begin with these, or 0. Only the cluster's are in sight.
func (c *cluster) findProcess(args ...string) int {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if line, _ := os.ReadFile(path); strings.HasPrefix(string(line), strings.Join(args, "\x00")+"\x00") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			return pid
		}
	}
	return 0
}

// kill returns once the process has been started again.
func (c *cluster) kill(args ...string) {
	c.Helper()
	pid := c.findProcess(args...)
	if pid == 0 {
		c.Fatalf("no process is %q", args)
	}
	c.must(syscall.Kill(pid, syscall.SIGKILL))
	c.eventually("it is back", func() bool { now := c.findProcess(args...); return now != 0 && now != pid })
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) start(program string, args ...string) *exec.Cmd {
	log, err := os.OpenFile(c.path(filepath.Base(program)+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	c.must(err)
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.dir, log, log
	c.must(cmd.Start())
	return cmd
}

func (c *cluster) try(script string) (string, error) {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = c.dir
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (c *cluster) sh(script string) string {
	c.Helper()
	output, err := c.try(script)
	if err != nil {
		c.giveUp(fmt.Sprintf("%s: %v\n%s", script, err, output))
	}
	return output
}

// await runs a script until it succeeds.
func (c *cluster) await(script string) {
	c.Helper()
	c.eventually(script, func() bool { _, err := c.try(script); return err == nil })
}

func (c *cluster) eventually(what string, holds func() bool) {
	c.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(300 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.giveUp("waited in vain for: " + what)
		}
	}
}

func (c *cluster) giveUp(why string) {
	c.Helper()
	state, _ := c.try(`set +e; tail -n 8 *.log; kubectl get pods -A; kubectl get events -A --field-selector type=Warning
		kubectl logs -n emberfs -l app.kubernetes.io/name=emberfs --prefix --tail 20`)
	c.Fatalf("%s\n\n%s", why, state)
}
