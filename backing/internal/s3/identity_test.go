package s3

import (
	"net/http"
	"testing"

	"github.com/emberfs/emberfs/backing/internal/trial"
)

// A source's ID and a file's Version go into the keys on flash and in the
// shared tier. A change to their form would empty every cache at an upgrade,
// and keep two releases from sharing blocks.

// Open sends no request.
func TestS3IDKeepsItsForm(t *testing.T) {
	t.Setenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")
	t.Setenv("AWS_ENDPOINT_URL", "")
	t.Setenv("AWS_ENDPOINT_URL_S3", "")
	for _, c := range []struct {
		source  string
		options Options
		want    string
	}{
		{"s3://data", Options{}, "s3://data"},
		{"S3://data//a/B/ ", Options{Region: "eu-west-3", Anonymous: true}, "s3://data/a/B"},
		{"s3://data/a", Options{Region: "cn-north-1"}, "s3://data/a in aws-cn"},
		{"s3://data/a", Options{Region: "us-gov-west-1"}, "s3://data/a in aws-us-gov"},
		{"s3://data/", Options{Endpoint: "127.0.0.1:9000/"}, "s3://data at http://127.0.0.1:9000"},
		{"s3://data/a", Options{Endpoint: "HTTPS://LocalHost:443/s3/", Region: "cn-north-1"}, "s3://data/a at https://localhost/s3"},
	} {
		if got := open(t, c.source, c.options).Traits().ID; got != c.want {
			t.Errorf("%q with %+v has the ID %q, want %q", c.source, c.options, got, c.want)
		}
	}
}

func TestS3VersionKeepsItsForm(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	server.Put("f", []byte("abc"))
	if got, want := trial.Stat(t, s, "f").Version, "900150983cd24fb0d6963f7d28e17f72"; got != want {
		t.Errorf("the version is %q, want %q", got, want)
	}
	for etag, want := range map[string]string{`"Ab-2"`: "Ab-2", `W/"Ab-2"`: "Ab-2", "": "no etag 3-1000000000"} {
		header := http.Header{"Etag": {etag}, "Last-Modified": {"Sun, 09 Sep 2001 01:46:40 GMT"}}
		reply := &http.Response{Header: header, ContentLength: 3}
		o := objectOf(reply)
		o.modified = lastModified(reply)
		if got := o.version(); got != want {
			t.Errorf("with the ETag %q the version is %q, want %q", etag, got, want)
		}
	}
}
