package tests

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// A node runs the two processes of the CSI driver as the chart does, and calls the plugin as the kubelet would.
type node struct {
	*rig
	accounts                 *s3test.Accounts
	pluginFlags, serverFlags []string
	plugin, server           *driverProcess
	client                   spec.NodeClient
}

var driverProcesses atomic.Int64

type driverProcess struct {
	*process
	address string // of its probes and metrics
}

// newNode's store knows the access key "first-key".
func (r *rig) newNode(pluginFlags ...string) *node {
	r.needRoot()
	n := &node{rig: r, accounts: r.s3.RequireKeys(), pluginFlags: pluginFlags}
	n.accounts.Allow("first-key", s3test.Any)
	r.must(os.MkdirAll(r.path("kubelet/plugins_registry"), 0o750))
	r.emberfs("csi", "prepare", "--cache-dir=disk/cache", fmt.Sprint("--uid=", stranger)).succeeds()
	r.must(os.Chmod(r.path("disk"), 0o755))
	n.server, n.plugin = n.startServer(), n.startPlugin()
	n.client = spec.NewNodeClient(n.dial("kubelet/plugins/emberfs/csi.sock"))
	return n
}

func (n *node) startPlugin() *driverProcess {
	return n.startPart(0, "plugin", append(n.pluginFlags, "--node-name=here", "--kubelet-dir="+n.path("kubelet")))
}

func (n *node) startServer() *driverProcess {
	return n.startPart(stranger, "server", append([]string{"--cache-dir=disk/cache", "--ram-size=64M", "--flash-size=256M"}, n.serverFlags...))
}

func (n *node) startPart(user uint32, part string, flags []string) *driverProcess {
	// Each process has an address of its own on loopback, so that no other can take its port meanwhile.
	count := driverProcesses.Add(1)
	listener, err := net.Listen("tcp", fmt.Sprintf("127.77.%d.%d:0", count/250, count%250+1))
	n.must(err)
	address := listener.Addr().String()
	listener.Close()
	as := *n.rig
	as.user = &syscall.Credential{Uid: user, Gid: stranger}
	return &driverProcess{as.emberfs(slices.Concat([]string{"csi", part, "--run-dir=" + n.path("run"), "--metrics-address=" + address}, flags)...), address}
}

// get returns "" and false while the process does not answer with 200.
func (p *driverProcess) get(path string) (string, bool) {
	reply, err := http.Get("http://" + p.address + path)
	if err != nil {
		return "", false
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(reply.Body)
	return string(body), reply.StatusCode == http.StatusOK
}

func (p *driverProcess) isReady() bool { _, ok := p.get("/readyz"); return ok }

func (p *driverProcess) awaitMetric(line string) {
	p.rig.Helper()
	p.rig.eventually(line, func() bool { text, _ := p.get("/metrics"); return strings.Contains(text, line+"\n") })
}

func (p *driverProcess) kill() {
	p.signal(syscall.SIGKILL)
	p.wait()
}

// awaitServed returns once the plugin and the server both hold so many mounts.
func (n *node) awaitServed(mounts int) {
	n.Helper()
	n.plugin.awaitMetric(fmt.Sprint(`emberfs_csi_mounts{state="served"} `, mounts))
}

func (n *node) dial(socket string) *grpc.ClientConn {
	retry := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1, MaxDelay: 20 * time.Millisecond}, MinConnectTimeout: patience}
	conn, err := grpc.NewClient("unix://"+n.path(socket), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(retry), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	n.must(err)
	n.Cleanup(func() { conn.Close() })
	return conn
}

// A volume is what the kubelet knows of one. Its methods return changed copies.
type volume struct {
	name                string
	attributes, secrets map[string]string
	options             []string
}

func (n *node) volume(name string) volume {
	return volume{name: name}.with("source", bucket, "endpoint", n.s3.URL, "metadata-ttl", "1h").withKey("first-key")
}

// with takes names and values in turn.
func (v volume) with(pairs ...string) volume {
	attributes := map[string]string{}
	maps.Copy(attributes, v.attributes)
	for pair := range slices.Chunk(pairs, 2) {
		attributes[pair[0]] = pair[1]
	}
	v.attributes = attributes
	return v
}

// withKey takes the secret away if the key is "".
func (v volume) withKey(key string) volume {
	v.secrets = nil
	if key != "" {
		v.secrets = map[string]string{"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": "secret-of-" + key}
	}
	return v
}

func (v volume) inline() volume { return v.with("csi.storage.k8s.io/ephemeral", "true") }

// withToken has the volume assume a role, for a pod of a service account.
func (v volume) withToken(account, token string) volume {
	return v.withKey("").with("role-arn", "arn:aws:iam::1:role/reader", "sts-endpoint", v.attributes["endpoint"],
		"csi.storage.k8s.io/pod.namespace", "default", "csi.storage.k8s.io/serviceAccount.name", account,
		"csi.storage.k8s.io/serviceAccount.tokens", fmt.Sprintf(`{"sts.amazonaws.com":{"token":%q,"expirationTimestamp":"2099-01-01T00:00:00Z"}}`, token))
}

func (n *node) target(pod string, v volume) string {
	return n.path(filepath.Join("kubelet/pods", pod, "volumes/kubernetes.io~csi", v.name, "mount"))
}

func (n *node) tryPublish(pod string, v volume) error {
	ctx, cancel := context.WithTimeout(n.Context(), patience)
	defer cancel()
	return n.publishWithin(ctx, pod, v)
}

func (n *node) publishWithin(ctx context.Context, pod string, v volume) error {
	if err := os.MkdirAll(filepath.Dir(n.target(pod, v)), 0o755); err != nil {
		return err
	}
	_, err := n.client.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
		VolumeId: v.name, TargetPath: n.target(pod, v), VolumeContext: v.attributes, Secrets: v.secrets,
		VolumeCapability: &spec.VolumeCapability{
			AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{MountFlags: v.options}},
			AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY},
		},
	})
	return err
}

// publish returns what the pod sees. Only the methods that read files may be used on it.
func (n *node) publish(pod string, v volume) *mount {
	n.Helper()
	n.must(n.tryPublish(pod, v))
	return &mount{process: n.plugin.process, point: n.target(pod, v)}
}

func (n *node) unpublish(pod string, v volume) {
	n.Helper()
	ctx, cancel := context.WithTimeout(n.Context(), patience)
	defer cancel()
	_, err := n.client.NodeUnpublishVolume(ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: v.name, TargetPath: n.target(pod, v)})
	n.must(err)
}

// expectNothingLeft looks for mounts, their directories and their credentials.
func (n *node) expectNothingLeft() {
	n.Helper()
	n.expectNothingMounted()
	for _, pattern := range []string{"kubelet/plugins/emberfs/mounts/*", "run/credentials/*", "kubelet/pods/*/volumes/*/*/mount"} {
		if left, _ := filepath.Glob(n.path(pattern)); len(left) > 0 {
			n.Errorf("left behind: %q", left)
		}
	}
}

// bytesFetchedBy returns the object bytes that the store has sent during a step.
func (n *node) bytesFetchedBy(step func()) int64 {
	before := n.s3.Counts()
	step()
	return n.s3.Counts().Sub(before).Bytes
}
