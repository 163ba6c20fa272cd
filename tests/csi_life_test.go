package tests

import (
	"crypto/md5"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// upgrade starts the next two processes, and once they stand by tells both old ones to stop at the same moment.
func (n *node) upgrade() {
	old := []*driverProcess{n.plugin, n.server}
	n.plugin, n.server = n.startPlugin(), n.startServer()
	n.eventually("the new processes stand by", func() bool { return n.plugin.isReady() && n.server.isReady() })
	for _, p := range old {
		p.signal(syscall.SIGTERM)
	}
	for _, p := range old {
		p.succeeds()
	}
}

// deleteBoth tells both processes to stop before there are any others.
func (n *node) deleteBoth() {
	old := []*driverProcess{n.plugin, n.server}
	for _, p := range old {
		p.signal(syscall.SIGTERM)
	}
	n.eventually("one has ended", func() bool { return n.plugin.ended() || n.server.ended() })
	n.plugin, n.server = n.startPlugin(), n.startServer()
	for _, p := range old {
		p.succeeds()
	}
}

func TestCSIPodsOutliveEveryReplacement(t *testing.T) {
	r, tree := newRig(t), join(series("d/%d", 30, 10*kib), files{"lines": prose("lines", 4*mib)})
	r.bucket(tree)
	n := r.newNode()
	volumes := []volume{n.volume("live").with("metadata-ttl", "0s"), n.volume("frozen").with("metadata-ttl", "forever")}
	var readers []*process
	for _, v := range volumes {
		n.publish("one", v).expect(tree)
		// It holds a working directory and an open file, and each round's reads reach the server.
		readers = append(readers, r.startScript(fmt.Sprintf(`cd %s/d; exec 3< ../lines
			until [ -e %s ]; do
				dd if=7 iflag=direct bs=64k status=none | md5sum; ls > /dev/null; dd bs=1 count=1 status=none <&3 > /dev/null; sleep 0.02
			done`, n.target("one", v), r.path("enough"))))
	}

	events := []func(){
		n.upgrade, n.deleteBoth,
		func() { n.server.kill(); n.server = n.startServer() },
		func() { n.plugin.kill(); n.plugin = n.startPlugin() },
	}
	seed := rand.Uint64()
	t.Log("seed", seed)
	order := slices.Repeat(events, 3)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	for i, event := range order {
		event()
		n.awaitServed(len(volumes))
		v, pod := volumes[i%2], fmt.Sprint("pod-", i)
		n.publish(pod, v).expect(files{"d/3": tree["d/3"]})
		n.unpublish(pod, v)
	}

	r.must(os.WriteFile(r.path("enough"), nil, 0o644))
	for i, reader := range readers {
		sums := slices.Compact(strings.Split(strings.TrimSpace(reader.succeeds()), "\n"))
		r.expectText("the reader's sums and errors", strings.Join(sums, "\n")+reader.stderr.String(), fmt.Sprintf("%x  -", md5.Sum(tree["d/7"])))
		n.unpublish("one", volumes[i])
	}
	n.expectNothingLeft()
}

func TestCSIPodsFailAfterTheDeadlineAndHealWithTheNextServer(t *testing.T) {
	r, tree := newRig(t), files{"f": noise("f", mib)}
	r.bucket(tree)
	n := r.newNode("--server-deadline=5s") // which a mount's start must keep to as well
	v := n.volume("data")
	pod := n.publish("one", v)
	n.server.kill()
	if err := pod.compare("f", tree["f"]); !errors.Is(err, syscall.ECONNABORTED) && !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("a read without a server: %v", err)
	}

	n.server = n.startServer()
	n.publish("one", v).expect(tree)
	n.unpublish("one", v)
	n.expectNothingLeft()
}

func TestCSIMountsAreRemovedWithoutAServerAndAfterBothHaveDied(t *testing.T) {
	r, tree := newRig(t), files{"f": noise("f", mib)}
	r.bucket(tree)
	n := r.newNode()
	first, second := n.volume("first"), n.volume("second")
	n.publish("one", first)
	n.publish("one", second)

	n.server.kill()
	n.unpublish("one", first)
	n.plugin.kill()
	n.plugin, n.server = n.startPlugin(), n.startServer()
	r.eventually("the plugin finds the mount dead", func() bool { return strings.Contains(n.plugin.stderr.String(), "a mount has been lost") })
	n.publish("two", second).expect(tree)
	n.unpublish("one", second)
	n.unpublish("two", second)
	n.expectNothingLeft()
}

func TestCSIPodsStartOnTheWarmCacheAfterAReboot(t *testing.T) {
	r, tree := newRig(t), series("%d", 4, mib)
	r.bucket(tree)
	n := r.newNode()
	v := n.volume("data")
	n.publish("one", v).expectTree(tree)

	n.server.signal(syscall.SIGTERM)
	n.server.succeeds()
	n.plugin.kill()
	for _, point := range r.mounted() {
		r.must(unix.Unmount(point, unix.MNT_DETACH))
	}
	r.must(os.RemoveAll(r.path("run")))

	n.plugin, n.server = n.startPlugin(), n.startServer()
	r.expectFetchedOnce("after the reboot", n.bytesFetchedBy(func() { n.publish("one", v).expectTree(tree) }), 0)
}

func TestCSIServerTakesUpAnAWSConfigurationThatWasAway(t *testing.T) {
	r, tree := newRig(t), files{"f": noise("f", kib)}
	r.bucket(tree)
	const profile = `printf '[profile work]\naws_access_key_id=first-key\naws_secret_access_key=secret\n' > config; chmod 644 config`
	r.sh(profile)
	n := r.with("AWS_CONFIG_FILE="+r.path("config"), "AWS_PROFILE=work", "AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=").newNode()
	pod := n.publish("one", n.volume("data").withKey("").with("node-credentials", "true"))

	n.server.signal(syscall.SIGTERM)
	n.server.succeeds()
	r.sh(`rm config`)
	n.server = n.startServer()
	logs := func(text string) func() bool {
		return func() bool { return strings.Contains(n.server.stderr.String(), text) }
	}
	r.eventually("it does without", logs("without the AWS configuration"))
	r.sh(profile)
	r.eventually("it takes it up", logs("take up the AWS configuration again"))
	r.eventually("it has restarted", func() bool { return strings.Count(n.server.stderr.String(), "serving") == 2 })
	pod.expect(tree)
}
