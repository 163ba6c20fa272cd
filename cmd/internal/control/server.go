package control

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/stats"
)

const (
	parallelPaths    = 16                     // of one cached or evict request
	progressInterval = 100 * time.Millisecond // between replies that report no failure
	pinReplyWait     = 10 * time.Second       // for a client that has stopped reading
)

// A Handler does the work of a mount. Paths are relative to its root.
type Handler interface {
	Pinner
	Stats() stats.Snapshot
	Cached(ctx context.Context, path string) (Usage, error)
	Evict(ctx context.Context, path string) (Usage, error)
	// Refresher returns what refreshes each path of one request.
	Refresher(unlessFrozen bool) func(ctx context.Context, path string) (Usage, error)
	// Warm calls progress from one goroutine at a time.
	Warm(ctx context.Context, paths []string, progress func(Progress)) error
	// Restart returns nil once the mount is about to be handed over. Then the
	// client is the handler's, for the next server to call AnswerRestart with.
	Restart(ctx context.Context, change Change, client *os.File) error
}

// A Server answers the owner of a mount, and root.
type Server struct {
	handler  Handler
	owner    int
	listener *net.UnixListener
	onStop   func()

	ctx      context.Context // ends at Shutdown
	cancel   context.CancelFunc
	working  sync.WaitGroup // the accept loop, and connections that may call the handler
	watching sync.WaitGroup // connections that wait for saved

	saved   chan struct{}
	saveErr error // set before saved is closed
}

// Listen returns the socket of the mount on device. Clients that connect wait until someone serves it.
func Listen(device, alias string) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		socket := os.NewFile(uintptr(fd), "control")
		name := strings.TrimSuffix(socketPrefix(device)+rand.Text()+"/"+alias, "/")
		if err = cmp.Or(unix.Bind(fd, &unix.SockaddrUnix{Name: name}), unix.Listen(fd, unix.SOMAXCONN)); err == nil {
			return socket, nil
		}
		socket.Close()
	}
	return nil, fmt.Errorf("cannot open the control socket: %w; allow this process to use Unix sockets", err)
}

// Serve answers on a socket, which stays the caller's. It calls onStop when a client asks the mount to end.
func Serve(socket *os.File, handler Handler, onStop func()) (*Server, error) {
	_ = unix.Listen(int(socket.Fd()), unix.SOMAXCONN) // makes this process the one that clients see
	copied, err := net.FileListener(socket)
	if err != nil {
		return nil, fmt.Errorf("cannot use the control socket: %w", err)
	}
	listener := copied.(*net.UnixListener)
	s := &Server{handler: handler, owner: os.Getuid(), listener: listener, onStop: onStop, saved: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.working.Go(s.accept)
	return s, nil
}

// Shut refuses further clients, whoever else holds the socket. The next mount may get the same device number.
func Shut(socket *os.File) {
	_ = unix.Shutdown(int(socket.Fd()), unix.SHUT_RD) // at worst they wait until the process has ended
}

// Shutdown cancels the requests under way, calls save once the handler is no
// longer in use, and passes the result to the clients that wait for it.
func (s *Server) Shutdown(save func() error) error {
	s.cancel()
	s.listener.Close()
	s.working.Wait()
	s.saveErr = save()
	close(s.saved)
	s.watching.Wait()
	return s.saveErr
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // out of descriptors, for now
		case s.admits(conn):
			s.working.Go(func() { s.serve(conn) })
		default:
			conn.Close()
		}
	}
}

func (s *Server) admits(conn *net.UnixConn) bool {
	peer, err := peerOf(conn)
	return err == nil && mayControl(int(peer.Uid), s.owner)
}

func (s *Server) serve(conn *net.UnixConn) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	// Closing also frees a write to a client that has stopped reading.
	keepOpen := context.AfterFunc(ctx, func() { conn.Close() })
	in, out := gob.NewDecoder(conn), gob.NewEncoder(conn)
	var req request
	if in.Decode(&req) != nil {
		return
	}
	if req.Operation == opWatch {
		if keepOpen() {
			s.watching.Go(func() { s.watch(conn, in, out) })
		}
		return
	}
	go func() {
		_ = in.Decode(&request{}) // returns when the client hangs up
		cancel()
	}()
	send := func(r reply) {
		if req.Operation == opPin { // which holds up the upkeep of its pins, and goes on without its client
			_ = conn.SetWriteDeadline(time.Now().Add(pinReplyWait))
		}
		if ctx.Err() != nil || out.Encode(r) != nil {
			cancel()
		}
	}
	if req.Operation != opRestart {
		send(s.answer(ctx, req, send))
	} else if err := s.restart(ctx, req.Change, conn); err != nil {
		send(reply{Failure: err.Error()})
	}
}

func (s *Server) restart(ctx context.Context, change Change, conn *net.UnixConn) error {
	client, err := conn.File()
	if err == nil {
		if err = s.handler.Restart(ctx, change, client); err != nil {
			client.Close()
		}
	}
	return err
}

// AnswerRestart tells a client how its restart went, and hangs up.
func AnswerRestart(client *os.File, version, failure string) {
	_ = gob.NewEncoder(client).Encode(reply{Version: version, Failure: failure}) // it may have left
	client.Close()
}

func (s *Server) answer(ctx context.Context, req request, send func(reply)) reply {
	switch req.Operation {
	case opStats:
		return reply{Stats: s.handler.Stats()}
	case opCached:
		return reply{Results: forEach(ctx, req.Paths, s.handler.Cached)}
	case opEvict:
		return reply{Results: forEach(ctx, req.Paths, s.handler.Evict)}
	case opRefresh, opRefreshForWarm:
		return reply{Results: forEach(ctx, req.Paths, s.handler.Refresher(req.Operation == opRefreshForWarm))}
	case opWarm:
		return reply{Failure: failure(warm(ctx, req.Paths, s.handler.Warm, send))}
	case opPin:
		return reply{Failure: failure(warm(ctx, req.Paths, s.handler.Pin, send))}
	case opUnpin:
		results, err := s.handler.Unpin(ctx, req.Paths)
		return reply{Results: results, Failure: failure(err)}
	case opPins:
		return reply{Pins: s.handler.Pins()}
	}
	return reply{Failure: fmt.Sprintf("the running mount is of a version that does not know %q; restart it", req.Operation)}
}

func forEach(ctx context.Context, paths []string, do func(context.Context, string) (Usage, error)) []Result {
	results := make([]Result, len(paths))
	var group errgroup.Group
	group.SetLimit(parallelPaths)
	for i := 0; i < len(paths) && ctx.Err() == nil; i++ {
		group.Go(func() error {
			usage, err := do(ctx, paths[i])
			results[i] = Result{Usage: usage, Failure: failure(err)}
			return nil
		})
	}
	_ = group.Wait() // each failure is in its result
	return results
}

func warm(ctx context.Context, paths []string, do func(context.Context, []string, func(Progress)) error, send func(reply)) error {
	var totals Progress
	var sent time.Time
	err := do(ctx, paths, func(p Progress) {
		totals = Progress{Files: p.Files, Bytes: p.Bytes, FetchedBytes: p.FetchedBytes}
		if p.Failure != "" || p.Warning != "" || time.Since(sent) >= progressInterval {
			send(reply{Progress: &p})
			sent = time.Now()
		}
	})
	send(reply{Progress: &totals})
	return err
}

func (s *Server) watch(conn *net.UnixConn, in *gob.Decoder, out *gob.Encoder) {
	defer conn.Close()
	if out.Encode(reply{}) != nil {
		return
	}
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		for req := (request{}); in.Decode(&req) == nil; {
			if req.Operation == opStop {
				s.onStop()
			}
		}
	}()
	select {
	case <-s.saved:
		_ = out.Encode(reply{Failure: failure(s.saveErr)}) // the client may have left
	case <-gone:
	}
}
