package tests

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestCSIPluginIsReadyOnceTheKubeletHasRegisteredIt(t *testing.T) {
	n := newRig(t).newNode()
	registrar := registration.NewRegistrationClient(n.dial("kubelet/plugins_registry/emberfs-reg.sock"))
	info, err := registrar.GetInfo(t.Context(), &registration.InfoRequest{})
	n.must(err)
	conn := n.dial(strings.TrimPrefix(info.GetEndpoint(), n.dir))
	plugin, err := spec.NewIdentityClient(conn).GetPluginInfo(t.Context(), &spec.GetPluginInfoRequest{})
	n.must(err)
	here, err := spec.NewNodeClient(conn).NodeGetInfo(t.Context(), &spec.NodeGetInfoRequest{})
	n.must(err)
	n.expectText("the names", fmt.Sprintln(info.GetType(), info.GetName(), plugin.GetName(), here.GetNodeId()), "CSIPlugin emberfs emberfs here")

	if _, alive := n.plugin.get("/livez"); !alive || n.plugin.isReady() {
		t.Error("before the kubelet's answer, the plugin is not alive, or is ready")
	}
	_, err = registrar.NotifyRegistrationStatus(t.Context(), &registration.RegistrationStatus{PluginRegistered: true})
	n.must(err)
	n.eventually("both are ready", func() bool { return n.plugin.isReady() && n.server.isReady() })
}

func TestCSIPodsShareOneCacheAndLeaveNothingBehind(t *testing.T) {
	r, tree := newRig(t), files{"model": noise("model", 4*mib), "a/b": []byte("small")}
	r.bucket(tree)
	n := r.newNode()
	data := n.volume("data").with("hedge", "off")
	other := n.volume("other").with("hedge", "off", " Negative_TTL", " 5s\r\n", "fileMode", "0400", "uid", fmt.Sprint(nobody), "region", "")
	other.options, other.secrets["AWS_ACCESS_KEY_ID"] = []string{"ro,NoExec"}, "\uFEFFfirst-key\r\n"

	var together sync.WaitGroup
	for _, pod := range []string{"one", "one", "two", "two"} {
		together.Go(func() {
			if err := n.tryPublish(pod, data); err != nil {
				t.Error(err)
			}
		})
	}
	together.Wait()
	fetched := n.bytesFetchedBy(func() {
		n.publish("one", data).expectTree(tree)
		n.publish("two", data).expectTree(tree)
		// Another mount sees a block only once it is in a tier.
		r.eventually("the blocks are stored", func() bool { return r.emberfs("cached", "--require=cached", n.target("one", data)).wait() == 0 })
		n.publish("three", other).expectTree(tree)
	})
	r.expectFetchedOnce("three pods", fetched, tree.size())
	if points := r.mounted(); len(points) != 2+3 {
		t.Errorf("want two staging mounts and three pods' in %q", points)
	}
	n.awaitServed(2)
	metrics, _ := n.server.get("/metrics")
	r.expectMention(metrics, `emberfs_reads_total{mount="data-`, `emberfs_reads_total{mount="other-`)

	var fs unix.Statfs_t
	r.must(unix.Statfs(n.target("three", other), &fs))
	if wanted := int64(unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC); fs.Flags&wanted != wanted {
		t.Errorf("the mount's flags are %#x", fs.Flags)
	}
	r.must(os.Chmod(r.path("kubelet"), 0o755))
	r.expectText("the owner reads", r.as(nobody).sh("cat "+n.target("three", other)+"/a/b"), "small")
	r.as(stranger).startScript("cat " + n.target("three", other) + "/a/b").refuses("permission denied")

	n.unpublish("one", data)
	n.publish("two", data).expect(tree)
	for range 2 {
		n.unpublish("two", data)
		n.unpublish("three", other)
	}
	n.expectNothingLeft()
	r.expectFetchedOnce("a later pod", n.bytesFetchedBy(func() { n.publish("four", data).expect(tree) }), 0)
}

func TestCSIServerSetsTheKernelsReadAheadWithoutPrivileges(t *testing.T) {
	r, tree := newRig(t), files{"big": noise("big", 8*mib)}
	r.bucket(tree)
	n := r.newNode()
	pod := n.publish("one", n.volume("data"))
	var st unix.Stat_t
	r.must(unix.Stat(pod.point, &st))
	setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(st.Dev), unix.Minor(st.Dev))
	r.must(os.WriteFile(setting, []byte("4"), 0))
	n.server.kill()
	n.awaitServed(0)
	n.server = n.startServer()
	n.awaitServed(1)
	r.expectText("the read-ahead", string(r.read(setting)), "1024")
}

func TestCSIBadVolumesGetOneLineWithoutSecrets(t *testing.T) {
	r := newRig(t)
	r.bucket(files{"f": []byte("x")})
	n := r.newNode("--inline-endpoints="+r.s3.URL+"/,aws", "--directories="+r.dir)
	n.accounts.Allow("powerless", s3test.IsHead)
	n.accounts.Trust(func(string, string) string { return "" })
	good := n.volume("data")
	suid, halfSecret := good, good
	suid.options, halfSecret.secrets = []string{"suid"}, map[string]string{"AWS_ACCESS_KEY_ID": "first-key"}

	for want, v := range map[string]volume{
		"refuses the credentials":             good.withKey("hunter2-key"),
		"may not list":                        good.withKey("powerless"),
		`no bucket "missing"`:                 good.with("source", "s3://missing"),
		"cannot hold keys":                    good.with("source", "s3://me:hunter2@data"),
		"not a plain HTTP address":            good.with("endpoint", "http://me:hunter2@127.0.0.1"),
		"source is missing":                   good.with("source", " "),
		`no attribute "cache-dir"`:            good.with("cache-dir", "hunter2"),
		`no attribute "shared-name"`:          good.with("shared-name", "another's"),
		"given twice":                         good.with("Source", bucket),
		"attribute timeout:":                  good.with("timeout", "soon"),
		"must be s3://bucket/key":             good.with("snapshot", "/etc/passwd"),
		"there is no such object":             good.with("snapshot", bucket+"/missing"),
		"one of the chart's directories":      good.with("source", "/etc"),
		`not "suid"`:                          suid,
		"needs AWS_ACCESS_KEY_ID and":         halfSecret,
		"has no credentials":                  good.withKey(""),
		"several kinds":                       good.with("anonymous", "true"),
		"does not trust the token":            good.withToken("reader", "hunter2-token"),
		"kubelet did not send":                good.withKey("").with("role-arn", "arn:aws:iam::1:role/reader"),
		"inline volume's source":              good.inline().with("source", "/etc"),
		"may not use this endpoint":           good.inline().with("endpoint", "http://127.0.0.1:1"),
		"this endpoint; the administrator":    good.inline().with("endpoint", "AWS/", "timeout", "soon"), // the timeout keeps a miss from going further
		"no credentials; give it":             volume{name: "share"}.with("source", r.dir, "replay", bucket+"/f"),
		"may not use this sts-endpoint":       good.withToken("reader", "t").inline().with("sts-endpoint", "http://127.0.0.1:1"),
		"may not use node-credentials":        good.inline().withKey("").with("node-credentials", "yes"),
		"cannot go with prefetch off; give p": good.with("replay", bucket+"/f", "prefetch", "off"),
	} {
		line := status.Convert(n.tryPublish("one", v)).Message()
		if !strings.Contains(line, want) || strings.Contains(line, "hunter2") || strings.Contains(line, "\n") {
			t.Errorf("want %q, got %q", want, line)
		}
	}
	wrong := good.withKey("wrong")
	r.expectText("a second attempt, which Kubernetes should count as the same event", n.tryPublish("one", wrong).Error(), n.tryPublish("one", wrong).Error())
	n.expectNothingLeft()
	if logs := n.plugin.stderr.String() + n.server.stderr.String(); strings.Contains(logs, "hunter2") {
		t.Errorf("a secret is in the logs:\n%s", logs)
	}

	n.publish("one", good.inline()).expect(files{"f": []byte("x")})
	_, err := n.client.NodePublishVolume(t.Context(), &spec.NodePublishVolumeRequest{VolumeId: "another", TargetPath: n.target("one", good), VolumeCapability: &spec.VolumeCapability{}})
	if status.Code(err) != codes.AlreadyExists {
		t.Errorf("another volume at the same target: %v", err)
	}
}

func TestCSIInlineVolumesAreOffByDefault(t *testing.T) {
	n := newRig(t).newNode()
	n.expectMention(status.Convert(n.tryPublish("one", n.volume("data").inline())).Message(), "inline volumes are off")
}

func TestCSIVolumeWithASnapshotAndAReplay(t *testing.T) {
	r, tree := newRig(t), series("%d", 20, 20*kib)
	for name, content := range tree {
		r.s3.Put("set/"+name, content)
	}
	r.emberfs("snapshot", bucket+"/set", "set.snap").succeeds()
	recorder := r.mount(bucket+"/set", "--record=reads", "--prefetch=off")
	r.sh("cat mnt/13 mnt/4 > /dev/null")
	recorder.stop()
	r.bucket(files{"set.snap": r.read(r.path("set.snap")), "reads": r.read(r.path("reads")), "set/later": []byte("x")})

	n := r.newNode()
	pod := n.publish("one", n.volume("data").with("source", bucket+"/set", "snapshot", bucket+"/set.snap", "replay", bucket+"/reads", "prefetch", "files"))
	r.eventually("the replay has fetched its files", func() bool {
		metrics, _ := n.server.get("/metrics")
		return mentionsOnOneLine(metrics, "emberfs_source_bytes_total{", fmt.Sprint("} ", 2*20*kib))
	})
	r.s3.Delete("set.snap") // the next server gets the file that is open
	n.server.kill()
	n.server = n.startServer()
	pod.expectTree(tree)
}

func TestCSISlowStartGoesOnBetweenTheKubeletsCalls(t *testing.T) {
	r, tree := newRig(t), files{"f": []byte("x")}
	r.bucket(tree)
	n := r.newNode()
	wanted, abandoned := n.volume("wanted"), n.volume("abandoned")
	release := r.hold(s3test.Any)
	for _, v := range []volume{wanted, abandoned} {
		ctx, giveUp := context.WithCancel(t.Context())
		before := r.s3.Counts().Requests()
		var call sync.WaitGroup
		call.Go(func() { _ = n.publishWithin(ctx, "one", v) })
		r.eventually("the store is asked", func() bool { return r.s3.Counts().Requests() > before })
		giveUp()
		call.Wait()
	}
	n.plugin.awaitMetric(`emberfs_csi_calls_total{code="Canceled",method="NodePublishVolume"} 2`)
	n.unpublish("one", abandoned)
	release()
	n.awaitServed(1)
	n.publish("one", wanted).expect(tree)
	n.unpublish("one", wanted)
	n.expectNothingLeft()
}

func TestCSIVolumeOfAnAllowedDirectory(t *testing.T) {
	r := newRig(t)
	r.sh("mkdir -p share/inner && echo shared > share/f")
	n := r.newNode("--directories=" + r.path("share"))
	v := volume{name: "share"}
	n.publish("one", v.with("source", r.path("share")+"/")).expect(files{"f": []byte("shared\n")})
	r.expectMention(status.Convert(n.tryPublish("two", v.with("source", r.path("share/inner")))).Message(), "chart's directories")
}

func TestCSIServerRefusesBadSizesAndWaitsOutABrokenDisk(t *testing.T) {
	r, tree := newRig(t), files{"f": noise("f", mib)}
	r.bucket(tree)
	n := r.newNode()
	pod := n.publish("one", n.volume("data"))

	n.serverFlags = []string{"--block-size=5KiB"} // so it never stands by, and the old server stays
	n.startServer().refuses("--block-size")
	n.serverFlags = []string{"--cache-dir="}
	n.startServer().refuses("--cache-dir")

	// The first directory cannot be found, and the second cannot be opened.
	for _, disk := range []struct{ name, breaks, mends string }{
		{"loop", `ln -s loop loop`, `ln -sfn disk loop`},
		{"locked", `mkdir -m 755 locked`, `chmod 777 locked`},
	} {
		n.server.signal(syscall.SIGTERM)
		n.server.succeeds()
		r.sh(disk.breaks)
		n.serverFlags = []string{"--cache-dir=" + disk.name + "/cache", "--ram-size=16M"}
		n.server = n.startServer()
		pod.expect(tree)
		r.expectMention(n.server.stderr.String(), "without the flash tier")

		r.sh(disk.mends)
		r.eventually("the flash tier is back", func() bool { return pod.stats().Flash.CapacityBytes > 0 })
		pod.expect(tree)
	}
}
