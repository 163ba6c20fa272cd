package shared

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/jonboulle/clockwork"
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

// An engine is a Redis or Valkey deployment. Exactly one of its clients is set.
type engine struct {
	clock   clockwork.Clock
	single  *redis.Client
	cluster *redis.ClusterClient
}

// newClient makes the client for one node. It does not retry: the source is the retry.
func newClient(t target, addr string) *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: addr, Username: t.user, Password: t.password, DB: t.database, TLSConfig: t.tlsFor(addr),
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
func connect(ctx context.Context, t target, clock clockwork.Clock) (*engine, error) {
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
			return connectCluster(ctx, t, clock)
		default:
			return &engine{clock: clock, single: newClient(t, seed)}, nil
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

func connectCluster(ctx context.Context, t target, clock clockwork.Clock) (*engine, error) {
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
	return &engine{clock: clock, cluster: cluster}, nil
}

// route returns the client of the node that holds name, by the engine's own slot
// map. For a slot that no node holds, it returns any node's.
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

// errElsewhere marks a failure of the node that a command was redirected to.
var errElsewhere = errors.New("a slot has moved to a node that fails")

// exchange sends cmds to one node as a pipeline and leaves each outcome in its
// command. It goes past the Cluster client, whose retries would multiply the
// cost of a dead node, unless a slot has moved: all our commands can be repeated.
// It returns how long the node itself took.
func (e *engine) exchange(ctx context.Context, client *redis.Client, cmds []redis.Cmder) time.Duration {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	start := e.clock.Now()
	// The server or a proxy may have closed every idle connection in the pool.
	// Under TLS, or before a reset has come, only using one shows it.
	for range poolSize + 1 {
		runPipeline(ctx, client.Pipeline(), cmds)
		if !slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return isHangUp(cmd.Err()) }) {
			break
		}
	}
	took := e.clock.Since(start)
	if e.cluster == nil {
		return took
	}
	moved := slices.DeleteFunc(slices.Clone(cmds), func(cmd redis.Cmder) bool { return !hasCode(cmd.Err(), "MOVED", "ASK") })
	runPipeline(ctx, e.cluster.Pipeline(), moved)
	for _, cmd := range moved {
		if err := cmd.Err(); !isAnswer(err) {
			cmd.SetErr(fmt.Errorf("%w: %w", errElsewhere, err))
		}
	}
	return took
}

func runPipeline(ctx context.Context, p redis.Pipeliner, cmds []redis.Cmder) {
	for _, cmd := range cmds {
		cmd.SetErr(nil)
	}
	_ = p.BatchProcess(ctx, cmds...)
	_, _ = p.Exec(ctx)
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

// isAnswer reports whether a command with this outcome has told what its key holds.
func isAnswer(err error) bool {
	return err == nil || errors.Is(err, redis.Nil) || hasCode(err, "WRONGTYPE")
}

// isUnserved reports whether err is about the key's slot, and says nothing against the node that was asked.
func isUnserved(err error) bool {
	return errors.Is(err, errElsewhere) || hasCode(err, "CLUSTERDOWN Hash slot")
}

// isHangUp reports whether err means that the other side has closed the connection.
func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
