package csi

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/lifecycle"
	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/internal/stats"
)

// ServerOptions configure the process that serves a node's mounts.
type ServerOptions struct {
	RunDir, MetricsAddress string
	Settings               map[string]handover.Setting // of the cache and the log, as for a mount
	Program                lifecycle.Program
	Log                    *slog.Logger
}

type server struct {
	ServerOptions
	node    *lifecycle.Node
	restart chan struct{} // has room for one request

	mu     sync.Mutex              // guards the rest
	plugin *peer                   // nil while there is none
	mounts map[string]*servedMount // by Instance
}

type servedMount struct {
	state *handover.State // to start the next server from
	ready bool
	done  chan struct{}
}

// RunServer serves until ctx ends and the mounts are safe with the plugin. The process must then end.
func RunServer(ctx context.Context, o ServerOptions) error {
	node, err := o.Program.NewNode(ctx, o.Settings, o.Log)
	if err != nil {
		return err
	}
	var ready, open atomic.Bool
	stop, err := serveProbes(ctx, o.MetricsAddress, &ready, metrics.Mounts(func() []stats.Snapshot {
		if !open.Load() {
			return nil
		}
		return node.Stats()
	}))
	if err != nil {
		return err
	}
	defer stop()
	// One that stands by counts as ready, or Kubernetes would never stop the old one.
	if err := lockServer(ctx, o, func() { ready.Store(true) }); err != nil {
		return unlessStopped(ctx, err)
	}
	s := &server{ServerOptions: o, node: node, restart: make(chan struct{}, 1), mounts: map[string]*servedMount{}}
	if err := node.Open(s.requestRestart); err != nil {
		return err
	}
	open.Store(true)
	ready.Store(true)
	o.Log.Info("serving", "version", o.Program.Version)

	go s.connectToPlugins()
	select {
	case <-ctx.Done():
	case <-s.restart:
	}
	waitUntilSafeToExit(o.RunDir, o.Log, s.mountsAreSafe)
	if err := node.Leave(); err != nil {
		o.Log.Warn("the cache was not saved whole", "error", err)
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("cannot restart: %w", syscall.Exec("/proc/self/exe", os.Args, os.Environ()))
}

// lockServer also waits for the first plugin since the node's boot, which creates the lock.
func lockServer(ctx context.Context, o ServerOptions, onStandby func()) error {
	warn := sync.OnceFunc(func() { o.Log.Info("waiting for the plugin to set up the run directory", "directory", o.RunDir) })
	for {
		_, err := lock(ctx, filepath.Join(o.RunDir, serverLock), onStandby)
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
		warn()
		if err := pause(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// unlessStopped returns nil for a process that was told to stop before it had begun.
func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s *server) mountsAreSafe() bool {
	s.mu.Lock()
	plugin, idle := s.plugin, len(s.mounts) == 0
	s.mu.Unlock()
	return idle || plugin.hasCaughtUp()
}

// connectToPlugins stays connected to one plugin after another.
func (s *server) connectToPlugins() {
	address := &net.UnixAddr{Net: "unixpacket", Name: filepath.Join(s.RunDir, linkSocket)}
	for ; ; time.Sleep(pollInterval) {
		conn, err := net.DialUnix(address.Net, nil, address)
		if err != nil {
			continue
		}
		plugin, err := newPeer(conn, s.Log)
		if err != nil {
			s.Log.Error("cannot use the connection to the plugin", "error", err)
			continue
		}
		s.setPlugin(plugin)
		plugin.receive(s.handle)
		s.setPlugin(nil)
	}
}

// setPlugin gives a new plugin all the mounts.
func (s *server) setPlugin(plugin *peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plugin = plugin
	for _, m := range s.mounts {
		s.report(m)
	}
	s.tell(handover.Report{Event: msgSynced})
}

// report and tell are called with mu held.
func (s *server) report(m *servedMount) {
	if m.ready {
		s.tell(handover.Report{Event: msgServing, State: m.state})
	} else {
		s.tell(handover.Report{Event: msgHolding, State: m.state})
	}
}

func (s *server) tell(message handover.Report) {
	if s.plugin != nil {
		s.plugin.send(message)
	}
}

func (s *server) handle(message handover.Report) {
	switch {
	case message.Event == msgRestart:
		s.requestRestart()
	case message.Event == msgServe && message.State != nil:
		s.add(message.State)
	case message.State != nil:
		message.State.Close()
	}
}

func (s *server) requestRestart() {
	select {
	case s.restart <- struct{}{}:
	default:
	}
}

func (s *server) add(state *handover.State) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mounts[state.Instance] != nil {
		state.Close()
		return
	}
	var earlier []*servedMount
	for _, other := range s.mounts {
		if other.state.MountPoint == state.MountPoint {
			earlier = append(earlier, other)
		}
	}
	m := &servedMount{state: state, done: make(chan struct{})}
	s.mounts[state.Instance] = m
	go func() {
		for _, other := range earlier { // which is unmounted, but has yet to save the listings that this one should find
			<-other.done
		}
		s.serve(m, state)
	}()
}

func (s *server) serve(m *servedMount, first *handover.State) {
	err := s.node.Serve(first, func(next *handover.State) {
		s.mu.Lock()
		defer s.mu.Unlock()
		m.state.Close()
		m.state, m.ready = next, true
		s.report(m)
	})
	if errors.Is(err, lifecycle.ErrLeft) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ended := handover.Report{Event: msgEnded, State: m.state.With()}
	if err != nil {
		ended.Text = err.Error()
	}
	s.tell(ended)
	delete(s.mounts, m.state.Instance)
	m.state.Close()
	close(m.done)
}

// PrepareCache creates the server's cache directory, as root, and gives it to the server's user.
func PrepareCache(dir string, user int) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return os.Lchown(dir, user, -1)
}
