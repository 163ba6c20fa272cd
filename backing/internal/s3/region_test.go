package s3

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// withoutRegion leaves the SDK no region and no endpoint.
func withoutRegion(t *testing.T) {
	t.Helper()
	t.Setenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")
	for _, name := range []string{"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION"} {
		t.Setenv(name, "")
	}
}

// Open sends no request to the store, and the metadata service is one on loopback.
func TestTheRegionIsFoundAsTheAWSToolsFindIt(t *testing.T) {
	withoutRegion(t)
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Aws-Ec2-Metadata-Token-Ttl-Seconds", "60")
		_, _ = io.WriteString(w, `{"region": "cn-northwest-1"}`)
	}))
	defer service.Close()
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", service.URL)
	expect := func(when string, o Options, want string) {
		t.Helper()
		if got := open(t, bucketURL, o).client.route.Load().region; got != want {
			t.Errorf("%s: the region is %s, want %s", when, got, want)
		}
	}
	expect("with the metadata service disabled", Options{}, defaultRegion)
	t.Setenv("AWS_EC2_METADATA_DISABLED", "false")
	expect("on an instance", Options{}, "cn-northwest-1")
	expect("for another store", Options{Endpoint: service.URL}, defaultRegion)
	t.Setenv("AWS_DEFAULT_REGION", "eu-west-3")
	expect("with the variable", Options{}, "eu-west-3")
	expect("with the flag", Options{Region: "eu-north-1"}, "eu-north-1")
}

func TestFailuresWithoutARegionNameTheFlag(t *testing.T) {
	withoutRegion(t)
	_, err := newClient(t.Context(), "fast--usw2-az1--x-s3", Options{Timeout: trial.Patient, Clock: clockwork.NewRealClock()})
	trial.WantError(t, err, syscall.EINVAL)
	trial.WantAdvice(t, err, "--region")

	// The main partition does not know the keys of another.
	server := s3test.Start()
	defer server.Close()
	server.SetFault(s3test.Status(http.StatusForbidden, "InvalidAccessKeyId"))
	standIn, err := url.Parse(server.URL + "/" + s3test.Bucket)
	trial.Must(t, err)
	for region, want := range map[string]bool{"": true, defaultRegion: false} {
		s := open(t, bucketURL, Options{Region: region})
		s.client.route.Load().base = *standIn
		_, err := s.Check(t.Context(), "")
		if !errors.Is(err, syscall.EACCES) || strings.Contains(err.Error(), "--region") != want {
			t.Errorf("with the region %q: %v", region, err)
		}
	}
}

func TestBucketsOfOneNameInTwoPartitionsDiffer(t *testing.T) {
	withoutRegion(t)
	regionByID := map[string]string{}
	for _, regions := range [][]string{
		{"us-east-1", "eu-west-1", "aws-global"}, {"cn-north-1", "cn-northwest-1", "aws-cn-global"},
		{"us-gov-west-1", "us-gov-east-1"}, {"eusc-de-east-1"}, {"us-iso-east-1", "us-iso-west-1"},
		{"us-isob-east-1", "aws-iso-b-global"}, {"eu-isoe-west-1"}, {"us-isof-south-1"},
	} {
		for _, region := range regions {
			id := open(t, bucketURL, Options{Region: region}).Traits().ID
			if region == regions[0] && regionByID[id] == "" {
				regionByID[id] = region
			}
			if regionByID[id] != regions[0] {
				t.Errorf("%s has the ID %q of %q", region, id, regionByID[id])
			}
		}
	}
}
