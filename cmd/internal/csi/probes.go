package csi

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/emberfs/emberfs/cmd/internal/metrics"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// serveProbes answers /livez, /readyz and /metrics at an address, unless that is "".
//
// A process is alive whatever becomes of the other: killing the last holder of the mounts would lose them.
func serveProbes(ctx context.Context, address string, ready *atomic.Bool, collectors ...prometheus.Collector) (stop func(), err error) {
	if address == "" {
		return func() {}, nil
	}
	listener, err := setup.ListenForMetrics(ctx, address)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /livez", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !ready.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	return metrics.ServeWith(listener, mux, collectors...), nil
}
