//go:build cluster

package cluster

import (
	"crypto/md5"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

const modelSize = 32 << 20

// A trial is the cluster with a store. Its steps build on each other.
type trial struct {
	*cluster
	store    *s3test.Server
	accounts *s3test.Accounts
	endpoint string
	sums     map[string]string
}

func TestDriver(t *testing.T) {
	c := &trial{cluster: startCluster(t), store: s3test.Start(), sums: map[string]string{}}
	listener, err := net.Listen("tcp", nodeIP+":0")
	c.must(err)
	go func() { _ = http.Serve(listener, c.store.Handler()) }() // until the process ends
	c.endpoint, c.accounts = "http://"+listener.Addr().String(), c.store.RequireKeys()
	c.accounts.Allow("first-key", s3test.Any)
	for name, size := range map[string]int{"model": modelSize, "d/small": 4096, "after-rotation": 4096} {
		content := make([]byte, size)
		rand.Read(content)
		c.store.Put(name, content)
		c.sums[name] = fmt.Sprintf("%x", md5.Sum(content))
	}
	c.helm("--set image.tag=first")

	for _, step := range []struct {
		name string
		run  func()
	}{
		{"pods share the node's cache", c.sharing},
		{"credentials of each kind, kept apart", c.credentials},
		{"bad volumes", c.badVolumes},
		{"upgrades", c.upgrades},
		{"killed processes and deleted pods", c.kills},
		{"rotated keys", c.rotation},
		{"a power cut", c.reboot},
		{"both parts killed at once", c.doubleKill},
		{"nothing is left behind", c.removal},
	} {
		if !t.Run(step.name, func(t *testing.T) { c.T = t; step.run() }) {
			return
		}
	}
}

func (c *trial) sharing() {
	c.secret("keys", "first-key")
	c.volume("data", "keys", `"metadata-ttl": "0s", "prefetch": "files"`)
	c.volume("twin", "keys", `"metadata-ttl": "1h"`)
	c.pod("one", claim("data"))
	c.expectReads("one", "model")
	if setting := c.sh(`cat /sys/class/bdi/$(kubectl exec one -- awk '$5 == "/data" {print $3}' /proc/self/mountinfo)/read_ahead_kb`); setting != "1024" {
		c.Errorf("the kernel reads %s KiB ahead", setting)
	}
	c.expectFromCache(func() {
		c.pod("two", claim("twin"))
		c.expectReads("two", "model")
		c.sh("kubectl delete pod two")
	})
}

func (c *trial) credentials() {
	c.accounts.Allow("role-key", s3test.Any)
	c.accounts.Allow("node-key", s3test.Any)
	c.accounts.Allow("lister", s3test.IsList)
	c.accounts.Trust(func(_, token string) string {
		claims, _ := base64.RawURLEncoding.DecodeString(strings.Split(token+"..", ".")[1])
		if strings.Contains(string(claims), `"sub":"system:serviceaccount:default:default"`) && strings.Contains(string(claims), `"sts.amazonaws.com"`) {
			return "role-key"
		}
		return ""
	})
	c.secret("lister", "lister")
	c.volume("role", "", fmt.Sprintf(`"role-arn": "arn:aws:iam::1:role/reader", "sts-endpoint": %q`, c.endpoint))
	c.volume("node", "", `"node-credentials": "true"`)
	c.volume("lister", "lister", `"timeout": "5s"`)
	for _, name := range []string{"role", "node"} {
		c.pod(name, claim(name))
		c.expectReads(name, "model")
		if c.accounts.Requests(name+"-key") == 0 {
			c.Errorf("the %s's key was not used", name)
		}
	}
	c.podRunning("lister", claim("lister"), "sleep 1000")
	c.await("kubectl exec lister -- ls /data/model")
	if output, _ := c.try("kubectl exec lister -- md5sum /data/model"); !strings.Contains(output, "Permission denied") {
		c.Errorf("a pod that may only list got: %s", output)
	}
	c.sh("kubectl delete pod role node lister")
}

func (c *trial) badVolumes() {
	c.secret("wrong", "hunter2-key")
	c.volume("wrong", "wrong", `"timeout": "5s"`)
	c.volume("missing", "keys", `"source": "s3://missing"`)
	c.volume("unknown", "keys", `"ram-size": "1G"`)
	for _, name := range []string{"wrong", "missing", "unknown"} {
		c.pod(name, claim(name))
	}
	c.pod("inline", c.inline())
	for pod, want := range map[string]string{
		"wrong": "refuses the credentials", "missing": "there is no bucket", "unknown": "has no attribute", "inline": "inline volumes are off",
	} {
		c.await(fmt.Sprintf("kubectl describe pod %s | grep -q 'FailedMount.*%s'", pod, want))
		line := c.sh("kubectl describe pod " + pod + " | grep FailedMount")
		c.Log(line)
		if strings.Contains(line, "hunter2") {
			c.Error("the line has a secret")
		}
	}
	c.sh("kubectl delete pod wrong missing unknown inline")
}

func (c *trial) upgrades() {
	c.helm("--set image.tag=second --set cache.ramSize=128Mi --set inline.endpoints={" + c.endpoint + "}")
	c.expectUnharmed("one")
	c.pod("inline", c.inline())
	c.expectReads("inline", "model")
	c.sh("kubectl delete pod inline")

	// An image that cannot be had never stands by, so the old pods stay.
	if output, err := c.try(c.helmCommand("--set image.tag=missing --set image.pullPolicy=Never --timeout 15s")); err == nil {
		c.Errorf("an upgrade to a missing image succeeded: %s", output)
	}
	c.expectUnharmed("one")
	c.helm("--set image.tag=first")
	c.expectUnharmed("one")
}

func (c *trial) kills() {
	for _, process := range [][]string{{"/emberfs", "csi", "server"}, {"/emberfs", "csi", "plugin"}, {"kubelet"}} {
		c.kill(process...)
		c.awaitDriver()
		c.expectUnharmed("one")
	}
	c.sh("kubectl delete pod -n emberfs --all")
	c.awaitDriver()
	c.expectUnharmed("one")
	c.expectFromCache(func() {
		c.pod("two", claim("data"))
		c.expectReads("two", "model")
	})
}

func (c *trial) rotation() {
	c.volume("kept", "kept", `"metadata-ttl": "1h"`) // for the next step, since a new pod with new keys starts cold
	c.accounts.Allow("kept-key", s3test.Any)
	c.secret("kept", "kept-key")
	c.podRunning("kept", claim("kept"), "sleep 1000")
	c.expectReads("kept", "model")

	c.accounts.Allow("second-key", s3test.Any)
	c.secret("keys", "second-key")
	c.eventually("the new key is in use", func() bool { return c.accounts.Requests("second-key") > 0 })
	c.accounts.Allow("first-key", nil)
	c.expectReads("one", "after-rotation")
	c.expectFromCache(func() { c.expectUnharmed("one") })
}

func (c *trial) reboot() {
	c.sh("kubectl delete pod one two; sleep 10") // a crash may lose what was cached in the last ten seconds
	c.cutPower()
	c.expectFromCache(func() {
		c.boot()
		c.expectReads("kept", "model")
	})
}

func (c *trial) doubleKill() {
	c.pod("doomed", claim("kept"))
	c.expectReads("doomed", "model")
	c.awaitDriver()
	plugin, server := c.findProcess("/emberfs", "csi", "plugin"), c.findProcess("/emberfs", "csi", "server")
	c.sh(fmt.Sprintf("kill -9 %d %d", plugin, server))
	c.await("kubectl get pod doomed -o jsonpath='{.status.containerStatuses[0].lastState}' | grep -q terminated")
	c.expectReads("doomed", "model")
}

func (c *trial) removal() {
	c.sh("kubectl delete pod --all")
	c.eventually("the node has no mount of emberfs", func() bool {
		table, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", c.findProcess("kubelet")))
		return err == nil && !strings.Contains(string(table), "fuse.emberfs")
	})
	c.sh("helm uninstall emberfs -n emberfs --wait")
	c.eventually("the driver has ended", func() bool { return c.findProcess("/emberfs") == 0 })
}

func (c *trial) helmCommand(flags string) string {
	chart, err := filepath.Abs("../../packaging/helm/emberfs")
	c.must(err)
	env := `[{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}, {"name": "AWS_ACCESS_KEY_ID", "value": "node-key"}, {"name": "AWS_SECRET_ACCESS_KEY", "value": "secret"}]`
	return fmt.Sprintf("helm upgrade --install emberfs %s -n emberfs --create-namespace --wait --set cache.flashSize=1Gi --set-json 'server.env=%s' %s", chart, env, flags)
}

func (c *trial) helm(flags string) {
	c.Helper()
	c.sh(c.helmCommand(flags))
	c.awaitDriver()
}

// awaitDriver returns once there is one plugin and one server, and the plugin has no mount that waits.
func (c *trial) awaitDriver() {
	c.Helper()
	c.await(`[ $(kubectl get pods -n emberfs --no-headers | wc -l) = 2 ]; kubectl wait pods -n emberfs --all --for condition=Ready --timeout 1s
		plugin=$(kubectl get pods -n emberfs -l app.kubernetes.io/component=plugin -o jsonpath='{.items[0].status.podIP}')
		busybox wget -qO- http://$plugin:9567/metrics | grep -q 'emberfs_csi_mounts{state="waiting"} 0'`)
}

func (c *trial) apply(manifest string) {
	c.Helper()
	c.sh("kubectl apply -f - <<'JSON'\n" + manifest + "\nJSON")
}

func (c *trial) secret(name, key string) {
	c.apply(fmt.Sprintf(`{"apiVersion": "v1", "kind": "Secret", "metadata": {"name": %q},
		"stringData": {"AWS_ACCESS_KEY_ID": %q, "AWS_SECRET_ACCESS_KEY": "secret-of-%[2]s"}}`, name, key))
}

// volume makes a persistent volume and its claim. The attributes are JSON members, and may give another source.
func (c *trial) volume(name, secret, attributes string) {
	if !strings.Contains(attributes, `"source"`) {
		attributes += `, "source": "s3://` + s3test.Bucket + `"`
	}
	reference := "null"
	if secret != "" {
		reference = fmt.Sprintf(`{"name": %q, "namespace": "default"}`, secret)
	}
	c.apply(fmt.Sprintf(`{"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": %[1]q}, "spec": {
			"accessModes": ["ReadOnlyMany"], "capacity": {"storage": "1Gi"},
			"csi": {"driver": "emberfs", "volumeHandle": %[1]q, "nodePublishSecretRef": %s, "volumeAttributes": {"endpoint": %q, %s}}}}
		{"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": %[1]q}, "spec": {
			"accessModes": ["ReadOnlyMany"], "resources": {"requests": {"storage": "1Gi"}}, "storageClassName": "", "volumeName": %[1]q}}`,
		name, reference, c.endpoint, attributes))
}

func claim(name string) string {
	return fmt.Sprintf(`"persistentVolumeClaim": {"claimName": %q}`, name)
}

func (c *trial) inline() string {
	return fmt.Sprintf(`"csi": {"driver": "emberfs", "nodePublishSecretRef": {"name": "keys"}, "volumeAttributes": {"source": "s3://%s", "endpoint": %q}}`, s3test.Bucket, c.endpoint)
}

// pod holds a working directory and an open file in its volume, and reads past the page cache until something fails.
func (c *trial) pod(name, volume string) {
	c.podRunning(name, volume, "cd /data/d; exec 3< ../model; while dd if=small iflag=direct bs=4k of=/dev/null && dd bs=1 count=1 of=/dev/null <&3; do sleep 0.05; done 2> /dev/null")
}

func (c *trial) podRunning(name, volume, script string) {
	c.apply(fmt.Sprintf(`{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": %q}, "spec": {
		"terminationGracePeriodSeconds": 1, "automountServiceAccountToken": false, "volumes": [{"name": "data", %s}],
		"securityContext": {"runAsUser": 1234, "fsGroup": 1234},
		"containers": [{"name": "reader", "image": "localhost/idle:test", "command": ["sh", "-c", %q], "volumeMounts": [{"name": "data", "mountPath": "/data"}]}]}}`,
		name, volume, script))
}

// expectReads waits for the pod to run, and reads a file past the page cache.
func (c *trial) expectReads(pod, file string) {
	c.Helper()
	c.await("kubectl exec " + pod + " -- true")
	if got := c.sh(fmt.Sprintf("kubectl exec %s -- sh -c 'dd if=/data/%s iflag=direct bs=1M status=none | md5sum'", pod, file)); !strings.HasPrefix(got, c.sums[file]) {
		c.giveUp(fmt.Sprintf("%s reads %s as %s", pod, file, got))
	}
}

// expectUnharmed also checks that the pod's own loop has never met an error.
func (c *trial) expectUnharmed(pod string) {
	c.Helper()
	c.expectReads(pod, "model")
	if restarts := c.sh("kubectl get pod " + pod + " -o jsonpath='{.status.containerStatuses[0].restartCount}'"); restarts != "0" {
		c.giveUp(pod + " has failed " + restarts + " times")
	}
}

func (c *trial) expectFromCache(step func()) {
	c.Helper()
	before := c.store.Counts()
	step()
	if fetched := c.store.Counts().Sub(before).Bytes; fetched > modelSize/32 {
		c.Errorf("%d bytes were fetched again", fetched)
	}
}
