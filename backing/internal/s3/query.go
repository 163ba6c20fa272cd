package s3

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/keyrange"
)

const (
	// A page of the longest keys, every byte escaped, is under 4 MiB.
	maxListingBytes = 16 << 20
	// A versioned bucket sends empty pages while it skips deleted keys.
	maxEmptyPages = 10_000
	// So many keys do not come in order by chance.
	orderEvidence = 24
)

var listingBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// A query is one request for ListObjectsV2 or ListObjectVersions.
type query struct {
	prefix string
	limit  int
	deep   bool   // no delimiter
	token  string // the request carries this continuation token,
	after  string // or else starts after the prefix and this

	versions     bool // which has no token: it goes on after that key, or after this version of it
	afterVersion string
}

func (q query) request() request {
	values := url.Values{"list-type": {"2"}, "encoding-type": {"url"}, "prefix": {q.prefix}, "max-keys": {strconv.Itoa(q.limit)}}
	if !q.deep {
		values.Set("delimiter", "/")
	}
	if q.versions {
		values.Del("list-type")
		values.Set("versions", "")
	}
	switch {
	case q.token != "":
		values.Set("continuation-token", q.token)
	case q.afterVersion != "":
		values.Set("key-marker", q.prefix+q.after)
		values.Set("version-id-marker", q.afterVersion)
	case q.after != "" && q.versions:
		values.Set("key-marker", q.prefix+q.after)
	case q.after != "":
		values.Set("start-after", q.prefix+q.after)
	}
	return request{method: http.MethodGet, query: values}
}

func endless(prefix string) error {
	return contract.Failf(syscall.EIO, "the store's listing of %q does not end", prefix)
}

// ascends reports whether the keys are in order, and the common prefixes in order with or without their slash.
func (l listing) ascends() bool {
	var key, prefix object
	withSlash, without := true, true
	for _, o := range l.objects {
		switch {
		case o.common:
			withSlash, without = withSlash && o.key >= prefix.key, without && o.name() >= prefix.name()
			prefix = o
		case strings.HasSuffix(o.key, "/"): // a folder's marker, which stores put in all places
		case o.key < key.key:
			return false
		default:
			key = o
		}
	}
	return withSlash || without
}

// fingerprint tells one set of keys from another, in any order.
func (l listing) fingerprint() (sum uint64) {
	for _, o := range l.objects {
		sum += xxhash.Sum64String(o.key)
	}
	return sum | 1
}

// firstKey returns the first key or common prefix that starts with prefix, or ENOENT.
func (s *Source) firstKey(c *guard.Call, prefix string) (first object, err error) {
	err = s.scan(c, query{prefix: prefix, limit: 1}, func(found listing) (done bool) {
		if done = len(found.objects) > 0; done {
			first = found.objects[0]
		}
		return done
	})
	if err == nil && first.key == "" {
		err = contract.Failf(syscall.ENOENT, "no key starts with %q", prefix)
	}
	return first, err
}

// findKey returns an object as the listing shows it, or ENOENT. Only a store
// that sorts is sure to list it before the other keys that start with it.
func (s *Source) findKey(c *guard.Call, key string) (match object, err error) {
	err = s.scan(c, query{prefix: key, limit: 4 * orderEvidence}, func(found listing) (done bool) {
		if i := slices.IndexFunc(found.objects, func(o object) bool { return o.key == key && !o.common }); i >= 0 {
			match = found.objects[i]
			return true
		}
		return len(found.objects) >= orderEvidence && found.ascends() && !s.unordered.Load()
	})
	if err == nil && match.key == "" {
		err = contract.Failf(syscall.ENOENT, "there is no key %q", key)
	}
	return match, err
}

// findChild returns a file or subfolder as its folder's listing shows it, or
// ENOENT. It asks with the folder's own prefix, which a policy may insist on.
func (s *Source) findChild(c *guard.Call, prefix, name string) (match object, err error) {
	q := query{prefix: prefix, limit: contract.PageEntries}
	sorted := s.ordered.Load() && !s.unordered.Load()
	if sorted {
		q.after = keyrange.Before(name)
	}
	err = s.scan(c, q, func(found listing) (done bool) {
		for _, o := range children(prefix, found.objects) {
			if o.name() == name {
				match = o // a subfolder comes after a file of its name, and hides it
			}
			done = done || sorted && o.name() > name+"/"
		}
		return done || match.common
	})
	if err == nil && match.key == "" {
		err = contract.Failf(syscall.ENOENT, "%q has no %q", prefix, name)
	}
	return match, err
}

// scan passes each reply to visit, until that is done or the listing ends.
func (s *Source) scan(c *guard.Call, q query, visit func(listing) (done bool)) error {
	for range maxEmptyPages {
		found, err := s.hedgedListing(c, q)
		switch {
		case err != nil && (q.prefix == s.prefix || refusalIn(err).Code != "NoSuchKey"):
			return err // NoSuchKey is how some gateways report an empty prefix
		case visit(found) || !found.truncated:
			return nil
		case found.token == "" || found.token == q.token:
			return guard.Transientf("the listing of %q breaks off", q.prefix)
		}
		q.token = found.token
		c.Moved()
	}
	return endless(q.prefix)
}

// list is a call for one reply.
func (s *Source) list(ctx context.Context, q query) (listing, error) {
	return guard.Retry(ctx, s.guard, congestion.Unsized, func(c *guard.Call) (listing, error) { return s.hedgedListing(c, q) })
}

func (s *Source) hedgedListing(c *guard.Call, q query) (listing, error) {
	kind := guard.Short
	if q.limit > contract.PageEntries/4 {
		kind = guard.FullPage
	}
	try := func(ctx context.Context) (listing, error) { return s.fetchListing(ctx, c, q) }
	return guard.Hedge(c, kind, func(ctx context.Context, original *guard.Request) (listing, error) {
		found, err := try(ctx)
		if err == nil && len(found.objects) <= contract.PageEntries/4 {
			original.TurnedOutShort()
		}
		return found, err
	}, try)
}

// fetchListing makes one request. Every key in the result starts with the prefix.
func (s *Source) fetchListing(ctx context.Context, c *guard.Call, q query) (listing, error) {
	reply, err := s.client.send(ctx, c, q.request())
	if err != nil {
		return listing{}, err
	}
	defer func() { _ = reply.Body.Close() }()
	bad := func(cause error) (listing, error) {
		return listing{}, guard.Transientf("listing %q: %w%s", q.prefix, cause, mentionID(requestID(reply.Header)))
	}
	body := listingBuffers.Get().(*bytes.Buffer)
	defer listingBuffers.Put(body)
	body.Reset()
	if _, err := body.ReadFrom(&listingBody{io.LimitReader(reply.Body, maxListingBytes), c, body}); err != nil {
		return bad(err)
	}
	found, err := parseListing(body.Bytes())
	if err != nil {
		return bad(err)
	}
	switch {
	case q.versions && !found.ofVersions: // it has ignored the parameter
		return listing{}, errNoVersions
	case found.ofVersions && !q.versions:
		return bad(errNoListing)
	}
	for _, o := range found.objects {
		if !strings.HasPrefix(o.key, q.prefix) {
			return bad(fmt.Errorf("the reply holds %q", o.key))
		}
	}
	return found, nil
}

// A listingBody reports the progress of a slow listing.
type listingBody struct {
	body  io.Reader
	call  *guard.Call
	sofar *bytes.Buffer
}

func (b *listingBody) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	if n > 0 {
		b.call.Received(n)
		// A proxy's error page is no sign of life from the source.
		start := b.sofar.Bytes()[:min(b.sofar.Len(), 256)]
		if bytes.Contains(start, []byte(listingElement)) || bytes.Contains(start, []byte(versionsElement)) {
			b.call.Guard.Heard()
		}
	}
	return n, err
}
