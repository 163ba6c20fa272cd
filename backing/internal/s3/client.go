package s3

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/auth"
	"github.com/aws/smithy-go/encoding/httpbinding"
	smithyhttp "github.com/aws/smithy-go/transport/http"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/origin"
)

// S3 refuses a signature that is 15 minutes off, and some stores one that is 5.
const maxClockError = 4 * time.Minute

// A client sends single requests to one bucket. The SDK supplies the
// configuration, credentials and endpoint. The replies are read
// here, because the SDK takes a broken listing for an empty one and spends
// most of a listing's time on decoding it.
type client struct {
	bucket        string
	endpoint      string // "" for AWS
	requesterPays bool
	regionUnknown bool  // of a bucket on AWS, so requests begin at defaultRegion
	configErr     error // why there is no AWS configuration
	origin        origin.Bucket
	rules         awss3.EndpointParameters
	keys          *keyring // nil when anonymous
	signer        signer
	virtual       bool // the user wants the bucket in the host name
	clock         clockwork.Clock
	transport     *http.Transport

	route atomic.Pointer[route]
	skew  atomic.Int64 // the server's clock minus ours

	gets, lists, heads atomic.Int64
	keysRefused        atomic.Bool // set by bad credentials, and cleared by a reply that accepts them
	sawVersions        atomic.Bool // a reply has named a version, so the bucket keeps them
}

// A route is where the bucket is, and how to sign for it.
type route struct {
	region                 string
	base                   url.URL
	service, signingRegion string
}

// A signing is what one request was made with. Each part can turn out to be outdated.
type signing struct {
	via      *route
	skew     time.Duration
	keys     *keys    // nil when anonymous
	redirect *url.URL // replaces the address, if set
}

type request struct {
	method, key string // no key means the bucket
	query       url.Values

	byteRange, ifMatch string
	gzip               bool // is accepted
}

func newClient(ctx context.Context, bucket string, o Options) (*client, error) {
	if o.Anonymous && o.RequesterPays {
		return nil, contract.Failf(syscall.EINVAL, "an anonymous requester cannot pay: drop --anonymous or --requester-pays")
	}
	c := &client{bucket: bucket, requesterPays: o.RequesterPays, clock: o.Clock}
	if o.Environment != nil && o.Origin == nil {
		return nil, contract.Failf(syscall.EINVAL, "another process's environment needs the origin that was found in it")
	}
	var where origin.Bucket
	if o.Origin != nil {
		where = *o.Origin
	} else {
		var err error
		where, err = findOrigin(ctx, o)
		if err != nil {
			return nil, err
		}
	}
	c.origin = where
	c.endpoint, c.regionUnknown = where.Endpoint, where.Region == "" && where.Endpoint == ""
	if c.regionUnknown && isDirectoryBucket(bucket) {
		return nil, errNeedsRegion(bucket)
	}
	o.Region = cmp.Or(where.Region, defaultRegion)

	inPath, err := pathStyle(o.Addressing, c.endpoint)
	if err != nil {
		return nil, err
	}
	c.virtual = !inPath && strings.TrimSpace(o.Addressing) != ""
	c.rules = awss3.EndpointParameters{
		Bucket: &bucket, ForcePathStyle: &inPath, UseFIPS: &where.FIPS, UseDualStack: &where.DualStack,
		DisableS3ExpressSessionAuth: aws.Bool(true), // directory buckets take plain Signature Version 4 as well
	}
	if c.endpoint != "" {
		c.rules.Endpoint = &c.endpoint
	}
	if err := c.moveTo(ctx, o.Region); err != nil {
		return nil, err
	}

	// The services that give out credentials need the region too, so this comes after it is known.
	var cfg aws.Config
	if o.Environment == nil {
		cfg, err = loadAWSConfig(ctx, o)
	} else {
		cfg, err = loadHelpersConfig(ctx, o, c.route.Load().base.String())
	}
	if err != nil && o.Origin == nil {
		return nil, err
	}
	c.configErr, c.transport = err, newTransport(cfg, o.Budget)
	if !o.Anonymous {
		c.keys = newKeyring(cfg, o, where.OwnKeys)
	}
	return c, nil
}

// findOrigin reads where the bucket is from the options and the AWS configuration. The region may stay unknown.
func findOrigin(ctx context.Context, o Options) (where origin.Bucket, err error) {
	cfg, err := loadAWSConfig(ctx, o)
	if err != nil {
		return where, err
	}
	configured := awss3.NewFromConfig(cfg).Options()
	if endpoint := cmp.Or(strings.TrimSpace(o.Endpoint), aws.ToString(configured.BaseEndpoint)); endpoint != "" {
		where.Endpoint, err = parseEndpoint(endpoint)
		if err != nil {
			return where, err
		}
	} else {
		where.FIPS = configured.EndpointOptions.UseFIPSEndpoint == aws.FIPSEndpointStateEnabled
		where.DualStack = configured.EndpointOptions.UseDualStackEndpoint == aws.DualStackEndpointStateEnabled
	}
	where.Region = findRegion(ctx, cfg, where.Endpoint)
	return where, nil
}

// moveTo sends later requests to a region.
func (c *client) moveTo(ctx context.Context, region string) error {
	rules := c.rules
	rules.Region = &region
	found, err := awss3.NewDefaultEndpointResolverV2().ResolveEndpoint(ctx, rules)
	if err != nil {
		return contract.Failf(syscall.EINVAL, "no endpoint for bucket %q in region %q (%s): check --region and --endpoint", c.bucket, region, oneLine(err))
	}
	// The SDK falls back to the path for a name or an address that will not do.
	if c.virtual && !strings.HasPrefix(found.URI.Host, c.bucket+".") {
		return contract.Failf(syscall.EINVAL, "bucket %q cannot be a part of the host name %s: use --addressing path", c.bucket, found.URI.Host)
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

// send returns a 200 or 206 with its body open, or an error that is transient if
// another attempt may do better. It asks again only to follow the store's
// redirect, or to try keys that have replaced refused ones.
func (c *client) send(ctx context.Context, call *guard.Call, r request) (reply *http.Response, err error) {
	with := signing{via: c.route.Load(), skew: time.Duration(c.skew.Load())}
	if c.keys != nil {
		if with.keys, err = c.keys.get(ctx); err != nil {
			return nil, err
		}
	}
	for redirects, replaced := 0, false; ; {
		sent := c.build(ctx, r, with)
		c.counterOf(r).Add(1)
		if reply, err = c.roundTrip(call, sent, r.key != ""); err != nil {
			return nil, err
		}
		if reply.StatusCode == http.StatusOK || reply.StatusCode == http.StatusPartialContent {
			if c.keysRefused.Load() {
				c.keysRefused.Store(false)
			}
			if replaced {
				c.keys.cured()
			}
			return reply, nil
		}
		refusal := readS3Error(reply, r)
		if refusal.badKeys() || refusal.expired() || refusal.status == http.StatusUnauthorized {
			c.keysRefused.Store(true)
		} else if refusal.status == http.StatusNotFound {
			c.keysRefused.Store(false)
		}
		if refusal.throttling() {
			call.Throttled()
		}
		if c.adapt(ctx, refusal, with) {
			return nil, guard.Transient{Err: refusal}
		}
		if to := redirection(refusal, sent.URL); to != nil && redirects < maxRedirects {
			with.redirect = to
			redirects++
			continue
		}
		if c.keys != nil && refusal.mayBeKeys() && !replaced {
			other, problem := c.keys.replace(ctx, with.keys)
			if replaced = other != nil; replaced {
				with.keys = other
				continue
			}
			if problem != nil && (refusal.expired() || with.keys.expired(c.clock.Now().Add(with.skew))) {
				return nil, guard.Transientf("%w; %w", refusal, problem)
			}
		}
		if refusal.passing() || c.keys != nil && refusal.expired() {
			return nil, guard.Transient{Err: refusal}
		}
		return nil, refusal
	}
}

func (c *client) counterOf(r request) *atomic.Int64 {
	switch {
	case r.method == http.MethodHead:
		return &c.heads
	case r.key == "":
		return &c.lists
	}
	return &c.gets
}

// roundTrip sends one request. With timed, which is for an object, it measures the
// link's latency. A listing's time depends too much on the store's work for that.
func (c *client) roundTrip(call *guard.Call, r *http.Request, timed bool) (*http.Response, error) {
	g := call.Guard
	g.Requests.Add(1)
	start := g.Now()
	var connected atomic.Int64
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(g.Now()) }}
	reply, err := c.transport.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
	if err != nil {
		if !strings.Contains(err.Error(), r.URL.Host) {
			err = fmt.Errorf("%s: %w", r.URL.Host, err)
		}
		return nil, guard.Transient{Err: err}
	}
	g.Answered(start)
	if !c.sawVersions.Load() && versionIDOf(reply) != "" {
		c.sawVersions.Store(true)
	}
	if timed && reply.StatusCode < http.StatusMultipleChoices { // a refusal may come from nearer by
		call.RoundTrip(connected.Load())
	}
	return reply, nil
}

// These values are shared by all requests, and never written to.
var userAgent, acceptIdentity, acceptGzip = []string{"emberfs"}, []string{"identity"}, []string{"gzip"}

func (c *client) build(ctx context.Context, r request, with signing) *http.Request {
	u := with.redirect
	if u == nil {
		u = with.via.address(r)
	}
	header := http.Header{"User-Agent": userAgent, "Accept-Encoding": acceptIdentity}
	if r.gzip {
		header["Accept-Encoding"] = acceptGzip
	}
	if r.byteRange != "" {
		header["Range"], header["If-Match"] = []string{r.byteRange}, []string{r.ifMatch}
	}
	if c.requesterPays {
		header["X-Amz-Request-Payer"] = []string{"requester"}
	}
	built := (&http.Request{Method: r.method, URL: u, Header: header}).WithContext(ctx)
	if with.keys != nil {
		c.signer.sign(built, &with.keys.Credentials, with.via.signingRegion, with.via.service, c.clock.Now().Add(with.skew))
	}
	return built
}

func (via *route) address(r request) *url.URL {
	u := via.base
	if r.key != "" {
		u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + httpbinding.EscapePath(r.key, false)
		u.Path = strings.TrimSuffix(u.Path, "/") + "/" + r.key
	} else if u.Path == "" {
		u.Path = "/"
	}
	u.RawQuery = encodeQuery(r.query)
	return &u
}

// encodeQuery returns the form that is signed.
func encodeQuery(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

// adapt learns the region or the time from a refusal, and reports whether the next request will be a better one.
func (c *client) adapt(ctx context.Context, e *s3Error, with signing) bool {
	misrouted := e.status/100 == 3 || e.status == http.StatusBadRequest
	if misrouted && e.Region != "" && e.Region != with.via.region {
		return c.moveTo(ctx, e.Region) == nil
	}
	ahead := c.clock.Until(e.date)
	if c.keys != nil && e.status == http.StatusForbidden && !e.date.IsZero() && (ahead-with.skew).Abs() > maxClockError {
		c.skew.Store(int64(ahead))
		return true
	}
	return false
}
