package s3

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

const (
	// A page of the longest keys, every byte escaped, is under 4 MiB.
	maxListingBytes = 16 << 20
	// A versioned bucket sends empty pages while it skips deleted keys.
	maxEmptyPages = 10_000
)

var (
	listingBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}
	errLostPlace   = errors.New("its pages repeat or are out of order")
)

// An s3Cursor is a place in a folder's listing. Names in it are relative to the
// folder, and a subfolder's ends in "/", so that they sort as the keys do.
type s3Cursor struct {
	token string // the request carries this continuation token,
	after string // or else starts after this name

	last    string     // the greatest name seen so far
	partial bool       // the request's reply was too big for a page, and is done up to last
	held    []s3Object // files that a folder of the same name may yet hide
}

func (c s3Cursor) String() string {
	v := url.Values{"t": {c.token}, "a": {c.after}, "l": {c.last}, "p": {strconv.FormatBool(c.partial)}}
	for _, o := range c.held {
		// A held name is always a prefix of last, so its length is enough.
		v.Add("h", fmt.Sprintf("%d %d %d %q", len(o.key), o.size, o.modified, o.etag))
	}
	return v.Encode()
}

func parseS3Cursor(text string) (c s3Cursor, ok bool) {
	v, err := url.ParseQuery(text)
	if err != nil || text != "" && !v.Has("l") {
		return c, false
	}
	c = s3Cursor{token: v.Get("t"), after: v.Get("a"), last: v.Get("l"), partial: v.Get("p") == "true"}
	for _, field := range v["h"] {
		var o s3Object
		var length int
		if _, err := fmt.Sscanf(field, "%d %d %d %q", &length, &o.size, &o.modified, &o.etag); err != nil || length <= 0 || length > len(c.last) {
			return c, false
		}
		o.key = c.last[:length]
		c.held = append(c.held, o)
	}
	return c, true
}

func listRequest(prefix string, limit int, at s3Cursor) s3Request {
	query := url.Values{
		"list-type": {"2"}, "delimiter": {"/"}, "encoding-type": {"url"},
		"prefix": {prefix}, "max-keys": {strconv.Itoa(limit)},
	}
	if at.token != "" {
		query.Set("continuation-token", at.token)
	} else if at.after != "" {
		query.Set("start-after", prefix+at.after)
	}
	return s3Request{method: http.MethodGet, query: query}
}

func (s *Source) List(ctx context.Context, folder, cursor string) (contract.Page, error) {
	if err := contract.CheckPath(folder); err != nil {
		return contract.Page{}, err
	}
	at, ok := parseS3Cursor(cursor)
	if !ok {
		return contract.Page{}, contract.BadCursor(folder)
	}
	prefix := s.prefix
	if folder != "" {
		prefix += folder + "/"
	}
	triedAfter := map[string]bool{}
	for range maxEmptyPages {
		found, err := guard.Retry(ctx, s.guard, func(c *guard.Call) (listing, error) {
			return s.raceListing(c, listRequest(prefix, contract.PageEntries, at))
		})
		var page contract.Page
		var next s3Cursor
		if err == nil {
			page, next, err = s.turnPage(prefix, at, found)
		}
		lost := errors.Is(err, errLostPlace)
		switch {
		case !triedAfter[at.last] && at.token != "" && (lost || refusalIn(err).status == http.StatusBadRequest):
			// The token is ignored or has expired. The last name marks the place as well.
			at.token, at.after, triedAfter[at.last] = "", at.last, true
		case lost:
			return contract.Page{}, contract.Failf(syscall.EIO, "the store cannot list %q: %v", prefix, err)
		case err != nil || len(page.Entries) > 0 || page.Next == "":
			return page, err
		default:
			at = next
		}
	}
	return contract.Page{}, contract.Failf(syscall.EIO, "the store's listing of %q does not end", prefix)
}

// turnPage makes a page of the reply to the request at a cursor.
func (s *Source) turnPage(prefix string, at s3Cursor, found listing) (contract.Page, s3Cursor, error) {
	objects, err := unseen(prefix, at, found.objects)
	if err != nil {
		return contract.Page{}, at, err
	}
	n := 0
	for used := 0; n < min(len(objects), contract.PageEntries) && used < contract.PageBytes; n++ {
		used += (&contract.Entry{Name: objects[n].key, Version: objects[n].etag}).Weight()
	}
	next := s3Cursor{token: found.token, last: at.last}
	if n > 0 {
		next.last = max(at.last, objects[n-1].key)
	}
	more := found.truncated || n < len(objects)
	switch {
	case n < len(objects):
		next.token, next.after, next.partial = at.token, at.after, true
	case next.token == "" || next.token == at.token:
		next.token, next.after = "", next.last
	}
	if more && next.last == at.last && (n > 0 || next.token == "") {
		return contract.Page{}, at, errLostPlace
	}

	objects = objects[:n]
	folders := map[string]bool{}
	for _, o := range objects {
		if o.common {
			folders[strings.TrimSuffix(o.key, "/")] = true
		}
	}
	page := contract.Page{Entries: make([]contract.Entry, 0, len(at.held)+n)}
	for _, group := range [][]s3Object{at.held, objects} {
		for _, o := range group {
			switch name := strings.TrimSuffix(o.key, "/"); {
			case !contract.ValidName(name):
				s.warnOfKeys.Do(func() {
					s.guard.Log.Warn(`keys with an empty, "." or ".." part or a NUL byte are left out`, "example", prefix+o.key)
				})
			case o.common:
				page.Entries = append(page.Entries, s.folder(name))
			case folders[name]:
			case more && mayYetBeFolder(name, next.last):
				next.held = append(next.held, o)
			default:
				page.Entries = append(page.Entries, s.file(name, o))
			}
		}
	}
	if more {
		page.Next = next.String()
	}
	return page, next, nil
}

// mayYetBeFolder reports whether name+"/" sorts after last, given that name does not.
func mayYetBeFolder(name, last string) bool {
	rest, ok := strings.CutPrefix(last, name)
	return ok && rest < "/"
}

// unseen returns, in order, the folder's children that earlier pages lacked,
// with keys relative to the folder. It reuses the slice.
func unseen(prefix string, at s3Cursor, objects []s3Object) ([]s3Object, error) {
	kept := objects[:0]
	for _, o := range objects {
		o.key = o.key[len(prefix):]
		if slash := strings.IndexByte(o.key, '/'); slash >= 0 {
			o.key, o.common = o.key[:slash+1], true
		} else if o.common {
			continue // no folder, since it does not end in the delimiter
		}
		switch {
		case o.key == "", o.key == at.last, at.partial && o.key < at.last:
			// The folder's own marker, or a name that some stores repeat.
		case o.key < at.last && strings.TrimSuffix(o.key, "/") <= strings.TrimSuffix(at.last, "/"):
			// The second comparison spares a gateway that sorts folders without their slash.
			return nil, errLostPlace
		default:
			kept = append(kept, o)
		}
	}
	slices.SortFunc(kept, func(a, b s3Object) int { return cmp.Compare(a.key, b.key) })
	return slices.CompactFunc(kept, func(a, b s3Object) bool { return a.key == b.key }), nil
}

// firstKey returns the first key or common prefix that starts with prefix, or ENOENT.
func (s *Source) firstKey(c *guard.Call, prefix string) (s3Object, error) {
	var at s3Cursor
	for range maxEmptyPages {
		found, err := s.raceListing(c, listRequest(prefix, 1, at))
		switch {
		case err != nil && (prefix == s.prefix || refusalIn(err).Code != "NoSuchKey"):
			return s3Object{}, err // NoSuchKey is how some gateways report an empty prefix
		case len(found.objects) > 0:
			return found.objects[0], nil
		case !found.truncated:
			return s3Object{}, contract.Failf(syscall.ENOENT, "no key starts with %q", prefix)
		case found.token == "" || found.token == at.token:
			return s3Object{}, guard.Transientf("the listing of %q breaks off", prefix)
		}
		at.token = found.token
		c.Moved()
	}
	return s3Object{}, contract.Failf(syscall.EIO, "the store's listing of %q does not end", prefix)
}

func (s *Source) raceListing(c *guard.Call, r s3Request) (listing, error) {
	return guard.Race(c, func(ctx context.Context) (listing, error) { return s.fetchListing(ctx, c, r) })
}

// fetchListing makes one request. Every key in the result starts with the request's prefix.
func (s *Source) fetchListing(ctx context.Context, c *guard.Call, r s3Request) (listing, error) {
	reply, err := s.client.send(ctx, s.guard, r)
	if err != nil {
		return listing{}, err
	}
	defer func() { _ = reply.Body.Close() }()
	body := listingBuffers.Get().(*bytes.Buffer)
	defer listingBuffers.Put(body)
	body.Reset()

	prefix := r.query.Get("prefix")
	if _, err := body.ReadFrom(&listingBody{io.LimitReader(reply.Body, maxListingBytes), c, body}); err != nil {
		return listing{}, guard.Transientf("listing %q: %w", prefix, err)
	}
	found, err := parseListing(body.Bytes())
	if err != nil {
		return listing{}, guard.Transientf("listing %q: %w", prefix, err)
	}
	for _, o := range found.objects {
		if !strings.HasPrefix(o.key, prefix) {
			return listing{}, guard.Transientf("listing %q: the reply holds %q", prefix, o.key)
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
		b.call.Moved()
		// A proxy's error page is no sign of life from the source.
		if start := b.sofar.Bytes(); bytes.Contains(start[:min(len(start), 256)], []byte(listingElement)) {
			b.call.Guard.Heard()
		}
	}
	return n, err
}
