package s3

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"syscall"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/smithy-go/logging"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/budget"
)

var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]*$`)

// parseBucket splits what follows "s3://". The prefix is empty or ends in "/".
func parseBucket(location string) (bucket, prefix string, err error) {
	bucket, prefix, _ = strings.Cut(strings.TrimSpace(location), "/")
	switch {
	case strings.Contains(bucket, "@"), strings.Contains(bucket, ":") && strings.Contains(prefix, "@"):
		return "", "", contract.Failf(syscall.EINVAL, "an s3:// source cannot hold keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use --profile")
	case !bucketName.MatchString(bucket):
		return "", "", contract.Failf(syscall.EINVAL, "%q is not a bucket name: write the source as s3://bucket[/prefix]", bucket)
	case strings.HasPrefix(bucket, "arn:"):
		return "", "", contract.Failf(syscall.EINVAL, "an ARN cannot be a source: give the bucket's name or the access point's alias")
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	return bucket, prefix, nil
}

// parseEndpoint returns one spelling for each endpoint. Without a scheme it is
// HTTPS, except on loopback. Errors do not repeat the text, which may hold a password.
func parseEndpoint(text string) (string, error) {
	text = strings.TrimSpace(text)
	bare := !strings.Contains(text, "://")
	if bare {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return "", contract.Failf(syscall.EINVAL, "the endpoint is not a plain HTTP address: write it as https://host[:port], without keys or a query")
	}
	u.Host = strings.ToLower(u.Host)
	if bare && u.Port() != "443" && isLoopback(u.Hostname()) {
		u.Scheme = "http"
	}
	u.Host = withoutDefaultPort(u)
	return strings.TrimRight(u.String(), "/"), nil
}

func isLoopback(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }

func withoutDefaultPort(u *url.URL) string {
	return strings.TrimSuffix(u.Host, map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
}

// pathStyle reports whether the bucket's name must go in the path.
func pathStyle(addressing, endpoint string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(addressing)) {
	case "":
		return endpoint != "", nil
	case "path":
		return true, nil
	case "virtual":
		return false, nil
	default:
		return false, contract.Failf(syscall.EINVAL, "there is no addressing %q: choose path or virtual", addressing)
	}
}

// loadAWSConfig reads the environment and the shared files.
func loadAWSConfig(ctx context.Context, o Options) (aws.Config, error) {
	options := []func(*config.LoadOptions) error{
		config.WithRegion(strings.ToLower(strings.TrimSpace(o.Region))),
		config.WithSharedConfigProfile(strings.TrimSpace(o.Profile)),
		config.WithDefaultsMode(aws.DefaultsModeLegacy), // "auto" would ask the instance metadata service
		config.WithLogger(logging.Nop{}),
		config.WithCredentialsCacheOptions(func(c *aws.CredentialsCacheOptions) { c.ExpiryWindow = 0 }), // the keyring wants the true time
	}
	if o.Anonymous {
		options = append(options, config.WithCredentialsProvider(aws.AnonymousCredentials{}))
	}
	cfg, err := guard.Within(ctx, o.Clock, o.Timeout, func() (aws.Config, error) { return config.LoadDefaultConfig(ctx, options...) })
	if missing, ok := errors.AsType[config.SharedConfigProfileNotExistError](err); ok {
		return aws.Config{}, contract.Failf(syscall.EINVAL, "there is no AWS profile %q: check --profile and AWS_PROFILE against ~/.aws/config", missing.Profile)
	}
	if err != nil && ctx.Err() == nil {
		return aws.Config{}, contract.Failf(syscall.EINVAL, "cannot load the AWS configuration (%s): check ~/.aws and the AWS_* variables", oneLine(err))
	}
	return cfg, err
}

// newTransport starts from the SDK's transport, for its proxy and CA settings.
func newTransport(cfg aws.Config, b budget.Budget) *http.Transport {
	client, ok := cfg.HTTPClient.(*awshttp.BuildableClient)
	if !ok {
		client = awshttp.NewBuildableClient()
	}
	t := client.GetTransport()
	// Every request under way, awaited or not, should find its connection again.
	t.MaxIdleConns = b.SourceRequests + b.KernelRequests
	t.MaxIdleConnsPerHost = t.MaxIdleConns
	t.DisableCompression = true
	t.MaxResponseHeaderBytes = 64 << 10
	t.TLSHandshakeTimeout = 0 // the call's timeout covers it
	// HTTP/2 would squeeze all reads through one connection.
	t.ForceAttemptHTTP2, t.TLSNextProto = false, nil
	t.Protocols = new(http.Protocols)
	t.Protocols.SetHTTP1(true)
	if t.TLSClientConfig != nil {
		t.TLSClientConfig.NextProtos = nil
	}
	return t
}

func oneLine(err error) string {
	return fmt.Sprintf("%.400s", strings.Join(strings.Fields(err.Error()), " "))
}
