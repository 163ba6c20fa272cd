package s3

import (
	"encoding/pem"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestS3OverTLS(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor != 1 {
			t.Errorf("the request came over %s", r.Proto)
		}
		_, _ = w.Write([]byte("<ListBucketResult/>"))
	}))
	server.EnableHTTP2 = true
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()

	_, err := open(t, bucketURL, Options{Endpoint: server.URL}).Check(t.Context(), "")
	trial.WantAdvice(t, err, "AWS_CA_BUNDLE")

	bundle := filepath.Join(t.TempDir(), "ca.pem")
	trial.Must(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	t.Setenv("AWS_CA_BUNDLE", bundle)
	trial.Check(t, open(t, bucketURL, Options{Endpoint: server.URL}), "")

	plain := s3test.Start()
	defer plain.Close()
	_, err = open(t, bucketURL, Options{Endpoint: strings.Replace(plain.URL, "http", "https", 1)}).Check(t.Context(), "")
	trial.WantAdvice(t, err, "with http://")
}
