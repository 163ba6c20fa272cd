package backing

import (
	"strings"
	"testing"

	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func TestOpenRefusals(t *testing.T) {
	server := s3test.Start()
	defer server.Close()
	for _, pair := range server.Env() {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
	const bucketURL = "S3://" + s3test.Bucket
	for _, c := range []struct {
		source, advice string
		options        Options
	}{
		{"", "give a directory", Options{}},
		{"gs://bucket", "--endpoint", Options{}},
		{"s3://", "s3://bucket", Options{}},
		{"s3://key:hunter2@bucket", "cannot hold keys", Options{}},
		{"s3://key:hunter2/x@bucket", "cannot hold keys", Options{}},
		{bucketURL, "https://host", Options{Endpoint: "http://key:hunter2@127.0.0.1"}},
		{bucketURL, "https://host", Options{Endpoint: "ftp://127.0.0.1"}},
		{bucketURL, `no AWS profile "x"`, Options{Profile: "x"}},
		{bucketURL, "--anonymous", Options{Anonymous: true, RequesterPays: true}},
	} {
		_, err := Open(t.Context(), c.source, c.options)
		if trial.WantAdvice(t, err, c.advice); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v shows a secret", err)
		}
	}
}
