package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/internal/stats"
)

const (
	socketWait = 3 * time.Second  // a mount appears a moment before its socket
	answerWait = 10 * time.Second // for a request that needs no I/O
	batchPaths = 4096             // bounds the memory that a request takes in the mount
	maxServers = 10               // that are asked the same
)

// A Client talks to the process that serves one mount.
type Client struct {
	mount  mounts.Mount
	socket string
}

// A Failure is an error that the mount itself reported.
type Failure string

func (f Failure) Error() string { return string(f) }

// CheckOwner refuses a user who is neither the owner of m nor root, as the mount would.
func CheckOwner(m mounts.Mount) error {
	if !mayControl(os.Geteuid(), m.Owner) {
		return fmt.Errorf("permission denied: %s was mounted by user %d; run this as that user or as root", m.Point, m.Owner)
	}
	return nil
}

// Find locates the process that serves m.
func Find(ctx context.Context, m mounts.Mount) (*Client, error) {
	if err := CheckOwner(m); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(socketWait); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if c, err := findNow(m); c != nil || err != nil {
			return c, err
		}
		if m.Dead(ctx) {
			return nil, fmt.Errorf("the process that served %s is gone; mount it again, or clear it with 'emberfs unmount'", m.Point)
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("cannot reach the process that serves %s; run this in its container or network namespace, or mount again if it has died", m.Point)
		}
	}
	return nil, ctx.Err()
}

// findNow returns nil if nobody listens.
func findNow(m mounts.Mount) (*Client, error) {
	sockets, err := findSockets(m.Device)
	var found *Client
	for _, socket := range sockets {
		c := &Client{m, socket}
		conn, dialErr := c.dial()
		if dialErr != nil {
			continue
		}
		if conn.Close(); found != nil && isAlias(m.Device) {
			return nil, fmt.Errorf("several mounts are served from %s; give the real mount point", m.Point)
		}
		found = c
	}
	return found, err
}

// Listens reports whether there is a socket for the mount on device.
func Listens(device string) bool {
	sockets, _ := findSockets(device)
	return device != "" && len(sockets) > 0
}

func findSockets(device string) ([]string, error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return nil, fmt.Errorf("cannot list the sockets: %w; check that /proc is mounted", err)
	}
	return socketsOf(device, string(table)), nil
}

// isAlias tells mounts.DescriptorAlias from a device's number.
func isAlias(device string) bool { return !strings.Contains(device, ":") }

// socketsOf picks the names for a device or an alias from the text of /proc/net/unix.
func socketsOf(device, table string) (names []string) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) != 8 || slices.Contains(names, fields[7]) {
			continue
		}
		name := fields[7]
		if strings.HasPrefix(name, socketPrefix(device)) || isAlias(device) && strings.HasPrefix(name, socketRoot) && strings.HasSuffix(name, "/"+device) {
			names = append(names, name)
		}
	}
	return names
}

func (c *Client) dial() (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: c.socket})
	if err != nil {
		return nil, c.stopped()
	}
	if peer, err := peerOf(conn); err != nil || int(peer.Uid) != c.mount.Owner && !c.mount.ServedBy(int(peer.Pid)) {
		conn.Close()
		return nil, c.stopped() // and someone else has taken the name
	}
	return conn, nil
}

// A hungUp is the mount point of a server that has ended.
type hungUp string

func (h hungUp) Error() string {
	return fmt.Sprintf("the mount at %s has stopped; mount it again", string(h))
}

func (c *Client) stopped() error {
	return hungUp(c.mount.Point)
}

// An exchange is one connection, on which a request has been sent.
type exchange struct {
	client *Client
	conn   *net.UnixConn
	in     *gob.Decoder
	out    *gob.Encoder
}

func (c *Client) begin(req request) (*exchange, error) {
	conn, err := c.dial()
	if err != nil {
		return nil, err
	}
	e := &exchange{c, conn, gob.NewDecoder(conn), gob.NewEncoder(conn)}
	if e.out.Encode(req) != nil {
		conn.Close()
		return nil, c.stopped()
	}
	return e, nil
}

func (e *exchange) receive(ctx context.Context) (reply, error) {
	defer context.AfterFunc(ctx, func() { e.conn.Close() })()
	var r reply
	switch err := e.in.Decode(&r); {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return r, fmt.Errorf("the process that serves %s does not answer; check whether it is suspended", e.client.mount.Point)
	case ctx.Err() != nil:
		return r, ctx.Err()
	case err != nil:
		return r, e.client.stopped()
	case r.Failure != "":
		return r, Failure(r.Failure)
	}
	return r, nil
}

// call returns the last reply to req, and passes the ones before it to progress.
// If the server ends meanwhile, it asks the next.
func (c *Client) call(ctx context.Context, req request, progress func(Progress)) (r reply, err error) {
	for range maxServers {
		if r, err = c.callOnce(ctx, req, progress); !errors.Is(err, c.stopped()) {
			break
		}
		// The socket may have been that of an earlier mount with the same device number.
		table, _ := mounts.Read()
		if next, _ := findNow(c.mount); next != nil && slices.Contains(table, c.mount) {
			c = next
		}
	}
	return r, err
}

func (c *Client) callOnce(ctx context.Context, req request, progress func(Progress)) (reply, error) {
	e, err := c.begin(req)
	if err != nil {
		return reply{}, err
	}
	defer e.conn.Close()
	for {
		r, err := e.receive(ctx)
		if err != nil || r.Progress == nil {
			return r, err
		}
		progress(*r.Progress)
	}
}

// Stats returns the mount's figures.
func (c *Client) Stats(ctx context.Context) (stats.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	r, err := c.call(ctx, request{Operation: opStats}, nil)
	r.Stats.Source.HedgedRequests = r.Stats.Source.SecondRequests // an older server sends only that name
	r.Stats.Prefetch.FetchedBytes = r.Stats.Prefetch.GuessedBytes
	return r.Stats, err
}

// Cached returns, for each path, how much of it is in each tier.
func (c *Client) Cached(ctx context.Context, paths []string) ([]Result, error) {
	return c.results(ctx, opCached, paths)
}

// Evict drops paths from the cache and returns, for each, what was dropped.
func (c *Client) Evict(ctx context.Context, paths []string) ([]Result, error) {
	return c.results(ctx, opEvict, paths)
}

// Refresh lists paths again and returns, for each, its files and their bytes.
func (c *Client) Refresh(ctx context.Context, paths []string) ([]Result, error) {
	return c.results(ctx, opRefresh, paths)
}

// RefreshForWarm ignores failures, which the warm will meet again, and a server that is too old for it.
func (c *Client) RefreshForWarm(ctx context.Context, paths []string) {
	_, _ = c.results(ctx, opRefreshForWarm, paths)
}

func (c *Client) results(ctx context.Context, op operation, paths []string) ([]Result, error) {
	var results []Result
	for batch := range slices.Chunk(paths, batchPaths) {
		r, err := c.call(ctx, request{Operation: op, Paths: batch}, nil)
		if err != nil {
			return nil, err
		}
		results = append(results, r.Results...)
	}
	return results, nil
}

// Warm fills the flash tier with paths. It goes on past a file that fails, and
// reports that through progress as well as in its error.
func (c *Client) Warm(ctx context.Context, paths []string, progress func(Progress)) error {
	var totals Progress
	var failed error
	for batch := range slices.Chunk(paths, batchPaths) {
		before := totals
		r, err := c.call(ctx, request{Operation: opWarm, Paths: batch}, func(p Progress) {
			p.Files += before.Files
			p.Bytes += before.Bytes
			p.FetchedBytes += before.FetchedBytes
			totals = p
			progress(p)
		})
		if r.Failure != "" {
			failed = err
		} else if err != nil {
			return err
		}
	}
	return failed
}

// Restart returns the version that serves the mount now. After a Failure it goes on as it was.
func (c *Client) Restart(ctx context.Context, change Change) (version string, err error) {
	r, err := c.callOnce(ctx, request{Operation: opRestart, Change: change}, nil)
	if errors.Is(err, c.stopped()) {
		err = fmt.Errorf("the server of %s ended, or was restarted by someone else, before it answered; see its log and 'emberfs stats'", c.mount.Point)
	}
	return r.Version, err
}

// Stop calls unmount and, if that reports that the last mount point is gone,
// ends the process and waits until it has saved the cache. The connection is
// made first, since the process stops listening once it is unmounted.
func (c *Client) Stop(ctx context.Context, unmount func() (last bool, err error)) error {
	e, err := c.begin(request{Operation: opWatch})
	if err != nil {
		return err
	}
	defer e.conn.Close()
	soon, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	if _, err := e.receive(soon); err != nil {
		return err
	}
	if last, err := unmount(); err != nil || !last {
		return err
	}
	_ = e.out.Encode(request{Operation: opStop}) // it may have finished by itself; its reply is still there
	r, err := e.receive(ctx)
	if err != nil && r.Failure == "" && ctx.Err() == nil {
		return fmt.Errorf("%s is unmounted, but its process ended before it had saved the cache; see its log", c.mount.Point)
	}
	return err
}
