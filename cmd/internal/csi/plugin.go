package csi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/lifecycle"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

// PluginOptions configure the process that answers the kubelet.
type PluginOptions struct {
	RunDir, MetricsAddress string
	KubeletDir             string // which must have the same path here as on the node
	NodeName               string
	ServerDeadline         time.Duration
	Policy                 Policy

	Program lifecycle.Program
	// Normalize puts flags' values under the names that a State has them by.
	Normalize func(map[string]handover.Setting) map[string]handover.Setting
	Log       *slog.Logger
}

type plugin struct {
	PluginOptions
	mounts *mountManager
	ready  atomic.Bool
	calls  *prometheus.CounterVec
}

func (o PluginOptions) ownDir() string    { return filepath.Join(o.KubeletDir, "plugins", driverName) }
func (o PluginOptions) csiSocket() string { return filepath.Join(o.ownDir(), "csi.sock") }

// RunPlugin answers the kubelet until ctx ends and the mounts are safe with the server. The process must then end.
func RunPlugin(ctx context.Context, o PluginOptions) error {
	p, err := newPlugin(o)
	if err != nil {
		return err
	}
	stopProbes, err := serveProbes(ctx, o.MetricsAddress, &p.ready, p.collectors()...)
	if err != nil {
		return err
	}
	defer stopProbes()
	// One that stands by counts as ready, or Kubernetes would never stop the old one.
	if _, err := lock(ctx, filepath.Join(o.RunDir, pluginLock), func() { p.ready.Store(true) }); err != nil {
		return unlessStopped(ctx, err)
	}
	p.mounts.startReconciling()

	link, err := listen("unixpacket", filepath.Join(o.RunDir, linkSocket), 0o660)
	if err != nil {
		return err
	}
	defer link.Close()
	go p.acceptServers(link)
	stopGRPC, err := p.serveGRPC()
	if err != nil {
		return err
	}
	defer stopGRPC()
	o.Log.Info("answering the kubelet", "version", o.Program.Version)

	<-ctx.Done()
	waitUntilSafeToExit(o.RunDir, o.Log, p.mounts.tryBeginExit)
	return nil
}

func newPlugin(o PluginOptions) (*plugin, error) {
	if err := mounts.CheckFUSE(true); err != nil {
		return nil, err
	}
	if _, err := os.Stat(filepath.Join(o.KubeletDir, "plugins_registry")); err != nil {
		return nil, fmt.Errorf("%s is not the kubelet's directory: %w; give --kubelet-dir", o.KubeletDir, err)
	}
	syscall.Umask(0o027) // the server is let in by its group
	c := &mountManager{
		stagingDir: filepath.Join(o.ownDir(), "mounts"), credentialsDir: filepath.Join(o.RunDir, "credentials"),
		scopes: scopeTable(filepath.Join(o.ownDir(), "scopes")), deadline: o.ServerDeadline, log: o.Log,
		changed: make(chan struct{}), mounts: map[string]*stagingMount{},
	}
	err := errors.Join(createRunDir(o.RunDir), os.MkdirAll(c.stagingDir, 0o700), os.MkdirAll(string(c.scopes), 0o700))
	calls := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "emberfs_csi_calls_total", Help: "Calls from the kubelet."}, []string{"method", "code"})
	return &plugin{PluginOptions: o, mounts: c, calls: calls}, err
}

func (p *plugin) collectors() []prometheus.Collector {
	gauge := func(state string, value func() int) prometheus.Collector {
		options := prometheus.GaugeOpts{Name: "emberfs_csi_mounts", Help: "Mounts on the node.", ConstLabels: prometheus.Labels{"state": state}}
		return prometheus.NewGaugeFunc(options, func() float64 { return float64(value()) })
	}
	return []prometheus.Collector{
		p.calls,
		gauge("served", func() int { served, _ := p.mounts.count(); return served }),
		gauge("waiting", func() int { _, waiting := p.mounts.count(); return waiting }),
	}
}

// listen replaces the socket that an earlier plugin may have left.
func listen(network, path string, mode os.FileMode) (*net.UnixListener, error) {
	os.Remove(path)
	listener, err := net.ListenUnix(network, &net.UnixAddr{Net: network, Name: path})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// acceptServers takes one at a time. Only the one with serverLock connects.
func (p *plugin) acceptServers(listener *net.UnixListener) {
	for {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var server *peer
		if err == nil {
			server, err = newPeer(conn, p.Log)
		}
		if err != nil {
			p.Log.Error("cannot accept the server", "error", err)
			time.Sleep(time.Second)
			continue
		}
		p.mounts.serveConnection(server)
	}
}

// serveGRPC opens the registration socket last, since the kubelet watches for that one.
func (p *plugin) serveGRPC() (stop func(), err error) {
	server := grpc.NewServer(grpc.UnaryInterceptor(p.observe))
	registration.RegisterRegistrationServer(server, registrationService{plugin: p})
	spec.RegisterIdentityServer(server, identityService{plugin: p})
	spec.RegisterNodeServer(server, nodeService{plugin: p})
	for _, socket := range []string{p.csiSocket(), filepath.Join(p.KubeletDir, "plugins_registry", driverName+"-reg.sock")} {
		listener, err := listen("unix", socket, 0o600)
		if err != nil {
			server.Stop()
			return nil, err
		}
		go func() { _ = server.Serve(listener) }() // it retries by itself, and ends at Stop
	}
	return server.Stop, nil
}

// observe counts each call, and logs those that fail. It never logs a request, which may hold secrets.
func (p *plugin) observe(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	response, err := handle(ctx, request)
	method := path.Base(info.FullMethod)
	p.calls.WithLabelValues(method, status.Code(err).String()).Inc()
	if ofVolume, ok := request.(interface{ GetVolumeId() string }); ok && err != nil {
		p.Log.Warn(method+" failed", "volume", ofVolume.GetVolumeId(), "error", status.Convert(err).Message())
	}
	return response, err
}
