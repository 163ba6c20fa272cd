package shared

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const (
	exchangeTimeout = time.Second // for one pipeline, with any dialling that it needs

	loadsPerNode = 6                          // exchanges that Loads have with one node at a time
	poolSize     = loadsPerNode + writers + 2 // the lease keeper and the probe never queue behind them
	bufferSize   = 8 << 10                    // of a connection, each way; entries bypass it
)

func init() { logging.Disable() } // go-redis would print a line for each failed dial

// An engine is a Redis or Valkey deployment. Exactly one field is set.
type engine struct {
	single  *redis.Client
	cluster *redis.ClusterClient
}

// newClient makes the client for one node. It never retries: the source is the retry.
func newClient(t target, addr string) *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: addr, Username: t.user, Password: t.password, DB: t.database, TLSConfig: t.tls,
		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1, DialerRetries: 1, ContextTimeoutEnabled: true,
		DialTimeout: exchangeTimeout, ReadTimeout: exchangeTimeout, WriteTimeout: exchangeTimeout,
		PoolSize: poolSize, PipelinePoolSize: -1, ConnMaxIdleTime: time.Minute,
		ReadBufferSize: bufferSize, WriteBufferSize: bufferSize,
	})
}

// connect asks all seeds at once what they are, and goes by the first in the
// URL that answers, so that every machine settles on the same one.
func connect(ctx context.Context, t target) (*engine, error) {
	type answer struct {
		clustered bool
		err       error
	}
	answers := make([]chan answer, len(t.seeds))
	for i, seed := range t.seeds {
		answers[i] = make(chan answer, 1)
		go func() {
			clustered, err := isCluster(ctx, t, seed)
			answers[i] <- answer{clustered, err}
		}()
	}
	var firstErr error
	for i, seed := range t.seeds {
		switch a := <-answers[i]; {
		case a.err != nil:
			firstErr = cmp.Or(firstErr, a.err)
		case a.clustered:
			return connectCluster(ctx, t)
		default:
			return &engine{single: newClient(t, seed)}, nil
		}
	}
	return nil, firstErr
}

func isCluster(ctx context.Context, t target, addr string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	client := newClient(t, addr)
	defer func() { _ = client.Close() }()
	if err := client.Ping(ctx).Err(); err != nil {
		return false, err
	}
	err := client.ClusterInfo(ctx).Err()
	if isReply(err) { // Cluster support is off, or the command is unknown or not allowed
		return false, nil
	}
	return err == nil, err
}

func connectCluster(ctx context.Context, t target) (*engine, error) {
	cluster := redis.NewClusterClient(&redis.ClusterOptions{
		Addrs: t.seeds, TLSConfig: t.tls, Protocol: 2, ContextTimeoutEnabled: true,
		ReadTimeout: exchangeTimeout, WriteTimeout: exchangeTimeout,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		NewClient:                func(o *redis.Options) *redis.Client { return newClient(t, o.Addr) },
	})
	// This loads the slot map. From here on go-redis refreshes it in the background, and route never blocks.
	if err := cluster.ForEachMaster(ctx, func(context.Context, *redis.Client) error { return nil }); err != nil {
		return nil, errors.Join(err, cluster.Close())
	}
	return &engine{cluster: cluster}, nil
}

// route returns the client of the node that holds name, by the engine's own slot map.
func (e *engine) route(ctx context.Context, name string) (*redis.Client, error) {
	if e.cluster == nil {
		return e.single, nil
	}
	return e.cluster.MasterForKey(ctx, name)
}

// refresh has the slot map fetched again, in the background.
func (e *engine) refresh(ctx context.Context) {
	if e.cluster != nil {
		e.cluster.ReloadState(ctx)
	}
}

// exchange sends cmds to one node as a pipeline and leaves each outcome in its
// command. It goes past the Cluster client, whose retries would multiply the
// cost of a dead node, unless a slot has moved: all our commands can be repeated.
func (e *engine) exchange(ctx context.Context, client *redis.Client, cmds []redis.Cmder) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	run := func(p redis.Pipeliner) {
		_ = p.BatchProcess(ctx, cmds...)
		_, _ = p.Exec(ctx)
	}
	run(client.Pipeline())
	if e.cluster == nil {
		return
	}
	for _, cmd := range cmds {
		if hasCode(cmd.Err(), "MOVED", "ASK") {
			for _, cmd := range cmds {
				cmd.SetErr(nil)
			}
			run(e.cluster.Pipeline())
			return
		}
	}
}

func (e *engine) close() error {
	if e.cluster == nil {
		return e.single.Close()
	}
	return e.cluster.Close()
}

// isReply reports whether err came from the engine, not from the network.
func isReply(err error) bool {
	var reply redis.Error
	return errors.As(err, &reply)
}

func hasCode(err error, codes ...string) bool {
	if err == nil {
		return false
	}
	for _, code := range codes {
		if redis.HasErrorPrefix(err, code+" ") {
			return true
		}
	}
	return false
}

// isRefusal reports whether err comes from a node that serves reads but takes no writes.
func isRefusal(err error) bool {
	return hasCode(err, "OOM", "READONLY", "NOPERM", "MISCONF", "NOREPLICAS")
}
