// Package redistest runs real redis-server processes on loopback for tests and benchmarks.
package redistest

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

// TB is the part of testing.TB that this package uses.
type TB interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Fatalf(format string, args ...any)
}

// Options says how to run a server. The zero value is a plain, open one.
type Options struct {
	Password string
	TLS      *Certificate // if set, it serves TLS only
	Args     []string     // more arguments for redis-server, such as "--maxmemory", "8mb"
}

// A Server is one redis-server. It keeps no data on disk and ends with the test.
// Its methods are for one goroutine at a time.
type Server struct {
	Addr   string        // host:port, the same after Restart
	Client *redis.Client // for looking at the server and changing its data or settings

	t       TB
	dir     string
	caFile  string // with Options.TLS
	args    []string
	busPort string // of a Cluster node
	process *os.Process
	exited  chan struct{} // closed once process is gone
}

// Start runs a standalone server and waits until it answers.
func Start(t TB, o Options) *Server {
	t.Helper()
	return start(t, o, false)
}

func start(t TB, o Options, clustered bool) *Server {
	t.Helper()
	var err error
	for range 3 { // another process may take a free port before the server binds it
		s := configure(t, o, clustered)
		if err = s.run(); err == nil {
			return s
		}
	}
	t.Fatalf("redis-server did not start (Debian's package is redis-server): %v", err)
	return nil
}

func configure(t TB, o Options, clustered bool) *Server {
	t.Helper()
	port := freePort(t)
	s := &Server{t: t, dir: t.TempDir(), Addr: "127.0.0.1:" + port}
	s.args = []string{"--bind", "127.0.0.1", "--save", "", "--dir", s.dir, "--logfile", "log", "--requirepass", o.Password}
	var trust *tls.Config
	if o.TLS != nil {
		s.caFile, trust = o.TLS.File, o.TLS.trust
		s.args = append(s.args, "--port", "0", "--tls-port", port, "--tls-auth-clients", "no", "--tls-cluster", "yes",
			"--tls-cert-file", s.caFile, "--tls-key-file", o.TLS.keyFile, "--tls-ca-cert-file", s.caFile)
	} else {
		s.args = append(s.args, "--port", port)
	}
	if clustered {
		s.busPort = freePort(t)
		s.args = append(s.args, "--cluster-enabled", "yes", "--cluster-port", s.busPort,
			"--cluster-node-timeout", "3000", "--cluster-require-full-coverage", "no")
	}
	s.args = append(s.args, o.Args...)
	s.Client = redis.NewClient(&redis.Options{Addr: s.Addr, Password: o.Password, TLSConfig: trust, Protocol: 2})
	t.Cleanup(func() {
		_ = s.Client.Close()
		s.Kill()
	})
	return s
}

func freePort(t TB) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("finding a free port: %v", err)
	}
	defer func() { _ = l.Close() }()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

func (s *Server) run() error {
	log := filepath.Join(s.dir, "log")
	_ = os.Remove(log)
	cmd := exec.Command("redis-server", s.args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // a test that panics runs no cleanup
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	// The server's own log is asked, since the port might be someone else's.
	return await(func() (bool, error) {
		text, _ := os.ReadFile(log)
		select {
		case <-exited:
			return false, fmt.Errorf("%v: %s", cmd.ProcessState, text)
		default:
			return readyLine.Match(text), nil
		}
	})
}

// await polls until done reports true or an error.
func await(done func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for ctx.Err() == nil {
		if ok, err := done(); ok || err != nil {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
	return errors.New("not ready after a minute")
}

var readyLine = regexp.MustCompile(`(?i)ready to accept connections`)

// URL returns the server's address as --shared-cache takes it, without the password.
func (s *Server) URL() string {
	if s.caFile != "" {
		return "rediss://" + s.Addr + "?ca=" + url.QueryEscape(s.caFile)
	}
	return "redis://" + s.Addr
}

// Kill ends the server with SIGKILL, if it runs, and waits until it is gone.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Kill()
		<-s.exited
	}
}

// Restart kills the server if it runs, and starts it again, empty, at the same address.
// A Cluster node takes up its slots again.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	if err := s.run(); err != nil {
		s.t.Fatalf("redis-server did not start again: %v", err)
	}
}

// Freeze stops the process: connections are accepted, and nothing is answered.
func (s *Server) Freeze() { s.signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (s *Server) Thaw() { s.signal(syscall.SIGCONT) }

func (s *Server) signal(sig syscall.Signal) {
	if err := s.process.Signal(sig); err != nil {
		s.t.Fatalf("signalling redis-server: %v", err)
	}
}
