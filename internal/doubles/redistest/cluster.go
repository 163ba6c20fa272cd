package redistest

import (
	"context"
	"net"
	"strings"
)

// A Cluster is three masters without replicas, each with a third of the slots.
// It keeps serving the other slots when a node is lost, unless Options.Args
// has "--cluster-require-full-coverage", "yes".
type Cluster struct {
	Nodes []*Server
}

// StartCluster runs a Cluster and waits until every node serves, which takes about three seconds.
func StartCluster(t TB, o Options) *Cluster {
	t.Helper()
	const nodes, slots = 3, 16384
	ctx := context.Background()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("forming a Cluster: %v", err)
		}
	}
	c := &Cluster{}
	for i := range nodes {
		s := start(t, o, true)
		must(s.Client.ClusterAddSlotsRange(ctx, i*slots/nodes, (i+1)*slots/nodes-1).Err())
		must(s.Client.Do(ctx, "cluster", "set-config-epoch", i+1).Err())
		for _, other := range c.Nodes {
			host, port, _ := net.SplitHostPort(other.Addr)
			must(s.Client.Do(ctx, "cluster", "meet", host, port, other.busPort).Err())
		}
		c.Nodes = append(c.Nodes, s)
	}
	for _, s := range c.Nodes {
		must(await(func() (bool, error) {
			info, err := s.Client.ClusterInfo(ctx).Result()
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384"), err
		}))
	}
	return c
}

// URL names every node as a seed, without the password or TLS.
func (c *Cluster) URL() string {
	addrs := make([]string, len(c.Nodes))
	for i, s := range c.Nodes {
		addrs[i] = s.Addr
	}
	return "redis://" + strings.Join(addrs, ",")
}
