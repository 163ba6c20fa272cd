package redistest

import (
	"testing"

	"github.com/redis/go-redis/v9"
)

func TestRestartComesBackEmpty(t *testing.T) {
	s := Start(t, Options{Password: "secret", TLS: NewCertificate(t, "127.0.0.1")})
	if err := s.Client.Set(t.Context(), "key", "value", 0).Err(); err != nil {
		t.Fatal(err)
	}
	s.Restart()
	if n, err := s.Client.DBSize(t.Context()).Result(); n != 0 || err != nil {
		t.Fatalf("after a restart: %d keys, %v", n, err)
	}
}

func TestClusterSpreadsKeys(t *testing.T) {
	c := StartCluster(t, Options{})
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{c.Nodes[0].Addr}})
	defer func() { _ = client.Close() }()
	for _, key := range "abcdefghijkl" {
		if err := client.Set(t.Context(), string(key), "value", 0).Err(); err != nil {
			t.Fatal(err)
		}
	}
	for i, s := range c.Nodes {
		if s.Client.DBSize(t.Context()).Val() == 0 {
			t.Errorf("node %d holds no key", i)
		}
	}
}
