package s3

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// nullVersion is the ID of an object that was written while the bucket had no versioning.
const nullVersion = "null"

var errNoVersions = fmt.Errorf("the store does not list versions (%w)", syscall.EIO)

// cannotListVersions reports whether an error says that the store cannot, or does not let us.
func cannotListVersions(err error) bool {
	return errors.Is(err, errNoVersions) || isDenied(err) || isUnsupported(err) || refusalIn(err).status == http.StatusMethodNotAllowed
}

// A versioning is a bucket's setting.
type versioning int

const (
	versioningUnknown versioning = iota // we may not ask
	versioningOff
	versioningSuspended
	versioningEnabled
)

func (s *Source) versioning(ctx context.Context) (versioning, error) {
	setting, err := guard.Retry(ctx, s.guard, 0, func(c *guard.Call) (versioning, error) {
		reply, err := s.client.send(c.Ctx, c, request{method: http.MethodGet, query: url.Values{"versioning": {""}}})
		if err != nil {
			return versioningUnknown, err
		}
		defer func() { _ = reply.Body.Close() }()
		// A store that knows no such request takes it for a listing, which has no Status.
		var configuration struct{ Status string }
		if err := xml.NewDecoder(io.LimitReader(reply.Body, maxListingBytes)).Decode(&configuration); err != nil {
			return versioningUnknown, nil //nolint:nilerr // a malformed reply leaves the setting unknown
		}
		switch strings.TrimSpace(configuration.Status) {
		case "Enabled":
			return versioningEnabled, nil
		case "Suspended":
			return versioningSuspended, nil
		}
		return versioningOff, nil
	})
	if err != nil && refusalIn(err).status != 0 && !errors.Is(err, contract.ErrUnavailable) {
		return versioningUnknown, nil
	}
	return setting, err
}

func (o object) time() time.Time { return time.Unix(o.modified, int64(o.modifiedNanos)) }

// nextQuery returns the request for the page after a truncated one, and false if there is no way to go on.
func (q query) nextQuery(found listing) (query, bool) {
	next := q
	if q.versions {
		var ok bool
		next.after, ok = strings.CutPrefix(found.nextKey, q.prefix)
		next.afterVersion = found.nextVersion
		return next, ok && found.nextKey != "" && next != q
	}
	next.token = found.token
	return next, found.token != "" && next != q
}

// findVersionID returns the ID under which a versioned bucket keeps a version that has been replaced or deleted, or "".
func (s *Source) findVersionID(ctx context.Context, key, version string, size int64) (string, error) {
	if !s.client.sawVersions.Load() || s.versionListsFail.Load() {
		return "", nil
	}
	q := query{prefix: key, limit: contract.PageEntries / 4, deep: true, versions: true}
	for more := true; more; {
		found, err := s.list(ctx, q)
		if cannotListVersions(err) {
			if !s.versionListsFail.Swap(true) {
				s.guard.Log.Warn("the bucket's versions cannot be listed, so a file that is replaced while it is open may fail; that takes s3:ListBucketVersions", "error", err)
			}
			return "", nil
		}
		if err != nil {
			return "", err
		}
		q, more = q.nextQuery(found)
		more = more && found.truncated
		for _, o := range found.objects {
			if o.key == key && !o.deleted && o.version() == version && o.size == size {
				return o.versionID, nil
			}
			more = more && o.key == key // which is listed before the keys that begin with it
		}
	}
	return "", nil
}
