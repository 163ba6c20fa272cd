package s3

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

var (
	errOtherETag     = errors.New("the reply has another ETag")
	errOtherEncoding = errors.New("the reply may not hold the stored bytes")
)

// verify checks a reply's headers, and returns the first and last byte of the
// object that its body claims to hold.
func (r *read) verify(c *guard.Call, reply *http.Response) (first, last int64, err error) {
	bad := func(format string, args ...any) (int64, int64, error) {
		return 0, 0, r.badReply(reply, fmt.Errorf(format, args...))
	}
	got := objectOf(reply)
	if r.hasOtherETag(got) && !got.decoded {
		return 0, 0, errOtherETag
	}
	last, total := r.FileSize-1, reply.ContentLength
	if text := reply.Header.Get("Content-Range"); text != "" || reply.StatusCode == http.StatusPartialContent {
		var ok bool
		if first, last, total, ok = parseContentRange(text); !ok {
			return bad("the reply's Content-Range is %q", text)
		}
	}
	otherSize := total >= 0 && total != r.FileSize
	if err := r.checkEncoding(c, reply, got, otherSize, last-first+1); err != nil {
		return 0, 0, err
	}
	switch from := r.Offset + r.done; {
	case otherSize, last >= r.FileSize:
		// The version is right, so the object has not changed: the reply is wrong.
		return bad("the reply is not for an object of %d bytes", r.FileSize)
	case first > from || last < from && r.done < r.length:
		return bad("asked for byte %d and got %d to %d", from, first, last)
	case reply.ContentLength >= 0 && reply.ContentLength != last-first+1:
		return bad("a body of %d bytes for a range of %d", reply.ContentLength, last-first+1)
	case first < r.Offset:
		r.source.warnOfRanges.Do(func() {
			c.Guard.Log.Warn("the store or a proxy ignores Range, so reads from large files are slow")
		})
	}
	if got.etag == r.terms.etag {
		r.etagSure = true
		r.source.etags.put(r.key, r.Version, served{got.etag, cmp.Or(r.terms.versionID, versionIDOf(reply)), r.terms.versionID != ""})
	}
	return first, last, nil
}

func (r *read) hasOtherETag(got object) bool {
	return got.etag != "" && got.etag != r.terms.etag && !strings.HasPrefix(r.Version, noETag)
}

// checkEncoding makes sure that a body holds the version's bytes as they are stored.
//
// Some stores decompress an object unless gzip is accepted, and some proxies
// compress one if it is. So a doubtful reply is asked for again the other way.
func (r *read) checkEncoding(c *guard.Call, reply *http.Response, got object, otherSize bool, length int64) error {
	switch {
	case !r.terms.gzip && got.encoding == "" && (got.decoded || otherSize) && r.switches == 0:
		return errOtherEncoding
	case r.terms.gzip && got.encoding != "":
		stored := reply.ContentLength == length && !otherSize || got.storedEncoding == got.encoding
		if r.source.decompresses.Store(stored); !stored {
			return errOtherEncoding
		}
		if got.etag == r.terms.etag {
			return nil
		}
	case got.encoding == "" && got.storedEncoding != "":
		return r.badReply(reply, errors.New("the store has decompressed it"))
	case r.terms.gzip:
		r.source.decompresses.Store(true) // asking so does no harm, and spares the next read a GET
	}
	if r.hasOtherETag(got) {
		return errOtherETag
	}
	// An ETag vouches for the bytes unless a proxy may have compressed them on the way.
	recoded := got.encoding != "" && (got.weak || reply.ContentLength < 0 || reply.Header.Get("Vary") != "")
	if got.etag != r.terms.etag || recoded {
		return r.confirm(c, reply, got)
	}
	return nil
}

// confirm asks which version is current, for a reply that does not prove its
// own. The reply has begun by then, so it cannot be of a later one.
func (r *read) confirm(c *guard.Call, reply *http.Response, got object) error {
	if id := r.terms.versionID; id != "" && id == versionIDOf(reply) && got.encoding == "" {
		return nil
	}
	now, err := r.source.describe(c, r.key)
	switch {
	case err != nil:
		return err
	case now.version() != r.Version || now.size != r.FileSize:
		return contract.ErrChanged
	case got.encoding != now.encoding && !r.terms.gzip:
		return r.badReply(reply, fmt.Errorf("a proxy has changed the Content-Encoding to %q", got.encoding))
	case lastModified(reply) != now.modified && (lastModified(reply) != 0 || reply.StatusCode != http.StatusPartialContent):
		return r.badReply(reply, errors.New("the reply has neither the object's ETag nor its time"))
	default:
		return nil
	}
}

// explainMismatch tells a changed object from a store whose ETags are weak, and
// so never match, or are other than those in its listings. It returns nil if the
// next GET will be a better one.
func (r *read) explainMismatch(c *guard.Call) error {
	s := r.source
	now, err := s.head(c, r.key, true)
	switch {
	case guard.IsTransient(err):
		return err
	case err == nil && now.etag == r.terms.etag && now.weak && r.terms.conditional:
		s.weakETags.Store(true)
		return nil
	case err != nil, r.etagSure, now.etag == "", now.etag == r.terms.etag, now.size >= 0 && now.size != r.FileSize && !now.weak:
		return contract.ErrChanged
	}
	// The listing had this version before the HEAD. If it still does, the HEAD saw it too.
	listed, err := s.findKey(c, r.key)
	if guard.IsTransient(err) {
		return err
	}
	if err != nil || listed.version() != r.Version || listed.size != r.FileSize || listed.modified != now.modified {
		return contract.ErrChanged
	}
	s.twoETags.Store(true)
	r.terms.etag, r.etagSure = now.etag, true
	return nil
}

// parseContentRange returns a total of -1 where the server does not know it.
func parseContentRange(text string) (first, last, total int64, ok bool) {
	if !strings.HasPrefix(text, "bytes ") && !strings.HasPrefix(text, "bytes=") {
		return 0, 0, 0, false
	}
	span, size, _ := strings.Cut(text[len("bytes "):], "/")
	from, to, _ := strings.Cut(span, "-")
	number := func(digits string) int64 {
		n, err := strconv.ParseUint(digits, 10, 62)
		if err != nil {
			return -1
		}
		return int64(n)
	}
	first, last, total = number(from), number(to), number(size)
	if first < 0 || last < first || size != "*" && last >= total {
		return 0, 0, 0, false
	}
	return first, last, total, true
}
