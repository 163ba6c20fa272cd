package s3

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/origin"
)

// s3Anchor says no more than that the source has been found before.
const s3Anchor = "s3"

// checkReplies is how many requests the check may spend on one page: by token,
// and from both of the places that nextPage falls back on, with one to spare.
const checkReplies = 4

// Check lists one key, and on a new store other than AWS tries whether a listing can go on.
func (s *Source) Check(ctx context.Context, earlier string) (string, error) {
	anchor, err := s.check(ctx, earlier)
	return anchor, s.client.blameRegion(err)
}

// CheckByReading implements ranges.Scanner.
func (s *Source) CheckByReading(ctx context.Context, path, earlier string) (string, error) {
	if path == "" {
		return s3Anchor, nil
	}
	last, err := s.try(ctx, func(c *guard.Call) error {
		reply, err := s.client.send(c.Ctx, c, request{method: http.MethodGet, key: s.prefix + path, byteRange: "bytes=0-0", ifMatch: "*"})
		if err == nil {
			_ = reply.Body.Close()
		}
		return err
	})
	switch status := refusalIn(err).status; {
	case isDenied(err): // as it is for a key that is gone, without the right to list
		s.guard.Log.Warn("the snapshot's first file may not be read; if none can, check the credentials, s3:GetObject and --requester-pays", "error", err)
	case err == nil, errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ENODATA):
	case status == http.StatusPreconditionFailed, status == http.StatusRequestedRangeNotSatisfiable:
	default:
		anchor, err := s.explain(err, last, earlier)
		return anchor, s.client.blameRegion(err)
	}
	return s3Anchor, nil
}

// try makes a check's request. It also returns the error of the last attempt that ran to its end.
func (s *Source) try(ctx context.Context, probe func(*guard.Call) error) (last, err error) {
	err = s.guard.Check(ctx, func(c *guard.Call) error {
		err := probe(c)
		if c.Ctx.Err() == nil {
			last = err
		}
		if cause := s.misconfiguration(err, c.Failures.Load()); cause != nil {
			return cause
		}
		return err
	})
	return last, err
}

func (s *Source) check(ctx context.Context, earlier string) (string, error) {
	last, err := s.try(ctx, s.probeRoot)
	if err == nil && earlier == "" && s.client.endpoint != "" {
		if err := s.checkPaging(ctx); err != nil {
			return "", err
		}
	}
	switch {
	case err == nil, errors.Is(err, syscall.ENOENT) && (s.prefix == "" || earlier != ""):
		s.rootListable.Store(true)
		return s3Anchor, nil
	case errors.Is(err, syscall.ENOENT):
		return "", s.explainEmptyPrefix(ctx)
	}
	return s.explain(err, last, earlier)
}

// explain returns the result of a check that the store has not answered as it should.
func (s *Source) explain(err, last error, earlier string) (string, error) {
	refusal, bucket := refusalIn(err), s.client.bucket
	switch {
	case refusal.wantsVirtualHost():
		return "", contract.Failf(syscall.EINVAL, "the store wants the bucket in the host name (%s): use --addressing virtual", refusal.words())
	case isDenied(err) && s.identity.Scope != "": // whose user does not see the log, and so would miss the warning below
		return "", contract.Failf(syscall.EACCES, "the credentials may not list bucket %q (%s): allow them s3:ListBucket, or %s", bucket, refusal.words(), adviceFor(s.identity))
	case isDenied(err):
		// S3 gives the same reply whether or not objects can be read.
		s.guard.Log.Warn("listing is denied, so files can only be opened by name; if none opens, check the credentials, s3:ListBucket and --requester-pays", "reply", refusal.words())
		return s3Anchor, nil
	case errors.Is(err, contract.ErrUnavailable) && refusalIn(last).status == http.StatusNotFound:
		return earlier, fmt.Errorf("%w; check that --endpoint is the address of an S3 API", err)
	case errors.Is(err, contract.ErrUnavailable):
		return earlier, fmt.Errorf("%w; check the network and --endpoint", err)
	case refusal.Code == "NoSuchBucket":
		return "", contract.Failf(syscall.ENOENT, "there is no bucket %q at %s: check its name and --endpoint", bucket, s.client.route.Load().base.Host)
	case refusal.badKeys(), refusal.status == http.StatusUnauthorized:
		return "", contract.Failf(syscall.EACCES, "the store refuses the credentials (%s): %s", refusal.words(), adviceFor(s.identity))
	case refusal.status != 0 && errors.Is(err, syscall.EACCES):
		return "", fmt.Errorf("bucket %q is closed to us (%w): check the credentials, --addressing and any proxy", bucket, err)
	case refusal.status != 0:
		return "", fmt.Errorf("cannot use bucket %q (%w): check its name, --region, --endpoint and --addressing", bucket, err)
	default:
		return "", err
	}
}

// probeRoot lists one key, and returns ENOENT if the source has none. A reply
// that is empty but truncated will do: it has passed over keys that were deleted.
func (s *Source) probeRoot(c *guard.Call) error {
	found, err := s.hedgedListing(c, query{prefix: s.prefix, limit: 1})
	if err == nil && len(found.objects) == 0 && !found.truncated {
		return contract.Failf(syscall.ENOENT, "no key starts with %q", s.prefix)
	}
	return err
}

// checkPaging refuses a store that could show only the first page of a folder.
// Any other failure is left to the listings that meet it.
func (s *Source) checkPaging(ctx context.Context) error {
	// Two names show whether tokens work. Without them, it takes more to show an order.
	for _, limit := range []int{2, orderEvidence} {
		page, err := s.nextPage(ctx, s.prefix, cursor{}, limit, checkReplies)
		at, _ := parseCursor(page.Next)
		if page.Next != "" {
			_, err = s.nextPage(ctx, s.prefix, at, orderEvidence, checkReplies)
		}
		if errors.Is(err, errLostPlace) {
			return contract.Failf(syscall.EPROTO, "the store's listings do not go on past their first page: it must support ListObjectsV2 with continuation tokens, or sort its keys and support start-after")
		}
		if page.Next == "" || at.token != "" {
			break
		}
	}
	return nil
}

// misconfiguration picks out the failures that a running mount waits out, but
// that are far more likely to be a mistake when they come first.
func (s *Source) misconfiguration(err error, failures int32) error {
	if e, ok := errors.AsType[*credentialsError](err); ok && !e.unreachable {
		return origin.NoCredentials{Err: contract.Failf(syscall.EACCES, "%v; %s", e, adviceFor(s.identity))}
	}
	if refusalIn(err).expired() && failures >= 3 {
		return contract.Failf(syscall.EACCES, "the AWS credentials have expired: renew them, for example with aws sso login (%s)", refusalIn(err).words())
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return contract.Failf(syscall.EPROTO, "the endpoint does not speak HTTPS: write it with http://")
	}
	if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return contract.Failf(syscall.EPROTO, "the endpoint's certificate is not trusted (%s): check --endpoint, or set AWS_CA_BUNDLE to its authority's certificate", oneLine(e.Err))
	}
	return nil
}

// explainEmptyPrefix refuses a prefix that has never held a key: it is a typo
// more often than a folder that is yet to be filled.
func (s *Source) explainEmptyPrefix(ctx context.Context) error {
	key := strings.TrimSuffix(s.prefix, "/")
	if _, err := guard.Retry(ctx, s.guard, 0, func(c *guard.Call) (object, error) { return s.head(c, key, false) }); err == nil {
		return contract.Failf(syscall.ENOTDIR, "%q in bucket %q is a file: mount the folder that holds it", key, s.client.bucket)
	}
	return contract.Failf(syscall.ENOENT, "bucket %q has no key that starts with %q: check the prefix and its case, or put a key there first", s.client.bucket, s.prefix)
}
