package s3

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/auth"
	"github.com/aws/smithy-go/encoding/httpbinding"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

const (
	emptyBodySHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	// S3 refuses a signature that is 15 minutes off, and some stores one that is 5.
	maxClockError = 4 * time.Minute
)

// An s3Client sends single requests to one bucket. The SDK supplies the
// configuration, credentials, endpoint and signature. The replies are read
// here, because the SDK takes a broken listing for an empty one and spends
// most of a listing's time on decoding it.
type s3Client struct {
	bucket        string
	endpoint      string // "" for AWS
	requesterPays bool
	rules         awss3.EndpointParameters
	keys          *keyring // nil when anonymous
	signer        *v4.Signer
	transport     *http.Transport

	route atomic.Pointer[route]
	skew  atomic.Int64 // the server's clock minus ours
}

// A route is where the bucket is, and how to sign for it.
type route struct {
	region                 string
	base                   url.URL
	service, signingRegion string
}

// A signing is what one request was made with. Each part can turn out to be outdated.
type signing struct {
	via         *route
	skew        time.Duration
	credentials aws.Credentials
}

type s3Request struct {
	method, key string // no key means the bucket
	query       url.Values
	header      map[string]string
}

func newS3Client(ctx context.Context, bucket string, o Options) (*s3Client, error) {
	if o.Anonymous && o.RequesterPays {
		return nil, contract.Failf(syscall.EINVAL, "an anonymous requester cannot pay: drop --anonymous or --requester-pays")
	}
	cfg, err := loadAWSConfig(ctx, o)
	if err != nil {
		return nil, err
	}
	c := &s3Client{
		bucket: bucket, requesterPays: o.RequesterPays, transport: newTransport(cfg),
		signer: v4.NewSigner(func(s *v4.SignerOptions) { s.DisableURIPathEscaping = true }),
	}
	if !o.Anonymous {
		c.keys = &keyring{options: o}
		c.keys.config.Store(&cfg)
	}
	configured := awss3.NewFromConfig(cfg).Options()
	c.rules = awss3.EndpointParameters{Bucket: &bucket, DisableS3ExpressSessionAuth: aws.Bool(true)}
	if endpoint := cmp.Or(strings.TrimSpace(o.Endpoint), aws.ToString(configured.BaseEndpoint)); endpoint != "" {
		if c.endpoint, err = parseEndpoint(endpoint); err != nil {
			return nil, err
		}
		c.rules.Endpoint, c.rules.ForcePathStyle = &c.endpoint, aws.Bool(true)
	} else {
		c.rules.UseFIPS = aws.Bool(configured.EndpointOptions.UseFIPSEndpoint == aws.FIPSEndpointStateEnabled)
		c.rules.UseDualStack = aws.Bool(configured.EndpointOptions.UseDualStackEndpoint == aws.DualStackEndpointStateEnabled)
	}
	return c, c.moveTo(ctx, cfg.Region)
}

// moveTo sends later requests to a region.
func (c *s3Client) moveTo(ctx context.Context, region string) error {
	rules := c.rules
	rules.Region = &region
	found, err := awss3.NewDefaultEndpointResolverV2().ResolveEndpoint(ctx, rules)
	if err != nil {
		return contract.Failf(syscall.EINVAL, "no endpoint for bucket %q in region %q (%s): check --region and --endpoint", c.bucket, region, oneLine(err))
	}
	r := &route{region: region, base: found.URI, service: "s3", signingRegion: region}
	schemes, _ := auth.GetAuthOptions(&found.Properties)
	for _, scheme := range schemes {
		if name, ok := smithyhttp.GetSigV4SigningName(&scheme.SignerProperties); ok {
			r.service = name
		}
		if name, ok := smithyhttp.GetSigV4SigningRegion(&scheme.SignerProperties); ok {
			r.signingRegion = name
		}
	}
	c.route.Store(r)
	return nil
}

// send makes one request. It returns a 200 or 206 with its body open, or an
// error that is transient if another attempt may do better. It follows no redirect.
func (c *s3Client) send(ctx context.Context, g *guard.Guard, r s3Request) (*http.Response, error) {
	with := signing{via: c.route.Load(), skew: time.Duration(c.skew.Load())}
	if c.keys != nil {
		var err error
		if with.credentials, err = c.keys.get(ctx); err != nil {
			return nil, err
		}
	}
	request, err := c.build(ctx, r, with)
	if err != nil {
		return nil, err
	}
	g.Requests.Add(1)
	start := g.Now()
	reply, err := c.transport.RoundTrip(request)
	if err != nil {
		if host := with.via.base.Host; !strings.Contains(err.Error(), host) {
			err = fmt.Errorf("%s: %w", host, err)
		}
		return nil, guard.Transient{Err: err}
	}
	g.Answered(start)
	if reply.StatusCode == http.StatusOK || reply.StatusCode == http.StatusPartialContent {
		return reply, nil
	}
	refusal := readS3Error(reply, r)
	if c.adapt(ctx, refusal, with) || refusal.passing() {
		return nil, guard.Transient{Err: refusal}
	}
	return nil, refusal
}

func (c *s3Client) build(ctx context.Context, r s3Request, with signing) (*http.Request, error) {
	u := with.via.base
	if r.key != "" {
		u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + httpbinding.EscapePath(r.key, false)
		u.Path = strings.TrimSuffix(u.Path, "/") + "/" + r.key
	} else if u.Path == "" {
		u.Path = "/"
	}
	u.RawQuery = strings.ReplaceAll(r.query.Encode(), "+", "%20")
	request := (&http.Request{Method: r.method, URL: &u, Header: make(http.Header, 8)}).WithContext(ctx)
	if c.requesterPays {
		request.Header.Set("X-Amz-Request-Payer", "requester")
	}
	if c.keys != nil {
		request.Header.Set("X-Amz-Content-Sha256", emptyBodySHA256)
		now := time.Now().Add(with.skew)
		if err := c.signer.SignHTTP(ctx, with.credentials, request, emptyBodySHA256, with.via.service, with.via.signingRegion, now); err != nil {
			return nil, contract.Failf(syscall.EIO, "cannot sign a request: %s", oneLine(err))
		}
	}
	// These stay out of the signature, since proxies rewrite them.
	request.Header.Set("Accept-Encoding", "identity")
	request.Header.Set("User-Agent", "emberfs")
	for name, value := range r.header {
		request.Header.Set(name, value)
	}
	return request, nil
}

// adapt learns from a refusal, and reports whether the next request will be a better one.
func (c *s3Client) adapt(ctx context.Context, e *s3Error, with signing) bool {
	misrouted := e.status/100 == 3 || e.status == http.StatusBadRequest
	if misrouted && e.Region != "" && e.Region != with.via.region {
		return c.moveTo(ctx, e.Region) == nil
	}
	if c.keys == nil {
		return false
	}
	if ahead := time.Until(e.date); e.status == http.StatusForbidden && !e.date.IsZero() && (ahead-with.skew).Abs() > maxClockError {
		c.skew.Store(int64(ahead))
		return true
	}
	if e.expired() || e.badKeys() {
		c.keys.reload(ctx)
		now, _ := c.keys.get(ctx) // a failure shows at the next attempt
		return e.expired() || now.AccessKeyID != with.credentials.AccessKeyID || now.SecretAccessKey != with.credentials.SecretAccessKey
	}
	return false
}
