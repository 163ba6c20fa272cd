package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

var (
	contentRange = regexp.MustCompile(`^bytes[ =](\d{1,18})-(\d{1,18})/(\d{1,18}|\*)$`)
	errOverlong  = errors.New("the body is longer than the reply says")
)

// An s3Read is one call of Read, over all the GETs that it takes.
type s3Read struct {
	contract.Range
	source  *Source
	key     string
	buffers [][]byte
	filled  func(int)
	length  int64 // of all the buffers

	done           int64 // bytes in the buffers that are known to be right
	announced      int   // buffers passed to filled
	announcedBytes int64
}

func (s *Source) Read(ctx context.Context, r contract.Range, buffers [][]byte, filled func(int)) error {
	length, err := contract.CheckRange(r, buffers)
	if err != nil {
		return err
	}
	read := &s3Read{Range: r, source: s, key: s.prefix + r.Path, buffers: buffers, filled: filled, length: length}
	if length == 0 {
		read.accept(0)
		return nil
	}
	_, err = guard.Retry(ctx, s.guard, func(c *guard.Call) (struct{}, error) {
		for read.done < length { // a server may send less than the range
			if err := read.get(c); err != nil {
				return struct{}{}, err
			}
		}
		return struct{}{}, nil
	})
	if errors.Is(err, syscall.ENOENT) {
		return contract.ErrChanged
	}
	return err
}

// accept records that n more bytes are right, and hands over the buffers that are whole.
func (r *s3Read) accept(n int64) {
	r.done += n
	for ; r.announced < len(r.buffers); r.announced++ {
		end := r.announcedBytes + int64(len(r.buffers[r.announced]))
		if end > r.done {
			return
		}
		r.announcedBytes = end
		r.filled(r.announced)
	}
}

// An s3Body is a reply whose first byte has arrived.
type s3Body struct {
	reply *http.Response
	call  *guard.Call
	abort context.CancelFunc
	first []byte // read during the race, and not yet returned
}

func (b *s3Body) Read(p []byte) (n int, err error) {
	if n = copy(p, b.first); n > 0 {
		b.first = nil
	} else {
		n, err = b.reply.Body.Read(p)
	}
	if n > 0 {
		b.call.Moved()
		b.call.Guard.Heard()
		b.call.Guard.Bytes.Add(int64(n))
	}
	return n, err
}

// get asks for the bytes that are still missing, and takes as many as it can.
func (r *s3Read) get(c *guard.Call) error {
	request := s3Request{method: http.MethodGet, key: r.key, header: map[string]string{
		"Range":    fmt.Sprintf("bytes=%d-%d", r.Offset+r.done, r.Offset+r.length-1),
		"If-Match": `"` + r.Version + `"`,
	}}
	conditional := !strings.HasPrefix(r.Version, noETag) && !r.source.weakETags.Load()
	if !conditional {
		request.header["If-Match"] = "*"
	}
	body, err := guard.Race(c, func(ctx context.Context) (*s3Body, error) { return r.source.startBody(ctx, c, request) })
	switch status := refusalIn(err).status; {
	case status == http.StatusPreconditionFailed && conditional:
		return r.explainMismatch(c)
	case status == http.StatusPreconditionFailed, status == http.StatusRequestedRangeNotSatisfiable:
		return contract.ErrChanged
	case err != nil:
		return err
	}
	defer body.abort()
	defer func() { _ = body.reply.Body.Close() }()

	first, last, err := r.verify(c, body.reply)
	if err != nil {
		return err
	}
	c.Moved()
	// A body that stalls is dropped, and resumed by the next GET. Where that
	// brings no advance, each GET gets more time than the last.
	defer c.WhenStill(c.Guard.Stall<<min(max(c.Failures.Load()-2, 0), 6), body.abort)()
	if err := r.receive(c, body, first, last); err != nil {
		if errors.Is(err, context.Canceled) {
			err = errors.New("the body stalled")
		}
		return guard.Transientf("GET %q: %w", r.key, err)
	}
	return nil
}

// startBody waits for the first byte as well, since a proxy may send the headers long before it.
func (s *Source) startBody(ctx context.Context, c *guard.Call, request s3Request) (*s3Body, error) {
	ctx, abort := context.WithCancel(ctx)
	reply, err := s.client.send(ctx, s.guard, request) //nolint:bodyclose // get closes it, or the context's end does
	if err != nil {
		abort()
		return nil, err
	}
	body := &s3Body{reply: reply, call: c, abort: abort, first: make([]byte, 1)}
	if _, err := io.ReadFull(reply.Body, body.first); errors.Is(err, io.EOF) {
		body.first = nil // verify decides what an empty body means
	} else if err != nil {
		abort()
		return nil, guard.Transientf("GET %q: %w", request.key, err)
	}
	return body, nil
}

// explainMismatch tells a changed object from a store whose ETags are weak, and so never match.
func (r *s3Read) explainMismatch(c *guard.Call) error {
	now, err := r.source.head(c, r.key)
	if err != nil || !now.weak || now.etag != r.Version {
		return contract.ErrChanged
	}
	r.source.weakETags.Store(true)
	return guard.Transientf("GET %q: the store's ETags are weak", r.key)
}

// verify checks a reply's headers, and returns the first and last byte of the
// object that its body claims to hold.
func (r *s3Read) verify(c *guard.Call, reply *http.Response) (first, last int64, err error) {
	got := objectOf(reply)
	if got.etag != "" && got.etag != r.Version && !strings.HasPrefix(r.Version, noETag) {
		return 0, 0, contract.ErrChanged
	}
	last, total := r.FileSize-1, reply.ContentLength
	if text := reply.Header.Get("Content-Range"); text != "" || reply.StatusCode == http.StatusPartialContent {
		var ok bool
		if first, last, total, ok = parseContentRange(text); !ok {
			return 0, 0, guard.Transientf("GET %q: the reply's Content-Range is %q", r.key, text)
		}
	}
	// An ETag vouches for the bytes unless a proxy may have compressed them on the way.
	recoded := got.encoding != "" && (got.weak || reply.ContentLength < 0 || reply.Header.Get("Vary") != "")
	if got.etag != r.Version || recoded {
		if err := r.confirm(c, got, reply.StatusCode); err != nil {
			return 0, 0, err
		}
	}
	switch from := r.Offset + r.done; {
	case total >= 0 && total != r.FileSize, last >= r.FileSize:
		// The version is right, so the object has not changed: the reply is wrong.
		return 0, 0, guard.Transientf("GET %q: the reply is not for an object of %d bytes", r.key, r.FileSize)
	case first > from || last < from:
		return 0, 0, guard.Transientf("GET %q: asked for byte %d and got %d to %d", r.key, from, first, last)
	case reply.ContentLength >= 0 && reply.ContentLength != last-first+1:
		return 0, 0, guard.Transientf("GET %q: a body of %d bytes for a range of %d", r.key, reply.ContentLength, last-first+1)
	case first < from:
		r.source.warnOfRanges.Do(func() {
			c.Guard.Log.Warn("the store or a proxy ignores Range, so reads from large files are slow")
		})
	}
	return first, last, nil
}

// confirm asks which version is current, for a reply that does not prove its
// own. The reply has begun by then, so it cannot be of a later one.
func (r *s3Read) confirm(c *guard.Call, got s3Object, status int) error {
	now, err := r.source.describe(c, r.key)
	switch {
	case err != nil:
		return err
	case now.version() != r.Version || now.size != r.FileSize:
		return contract.ErrChanged
	case got.encoding != now.encoding:
		return guard.Transientf("GET %q: a proxy has changed the Content-Encoding to %q", r.key, got.encoding)
	case got.modified != now.modified && (got.modified != 0 || status != http.StatusPartialContent):
		return guard.Transientf("GET %q: the reply has neither the object's ETag nor its time", r.key)
	default:
		return nil
	}
}

// parseContentRange returns a total of -1 where the server does not know it.
func parseContentRange(text string) (first, last, total int64, ok bool) {
	match := contentRange.FindStringSubmatch(text)
	if match == nil {
		return 0, 0, 0, false
	}
	// The pattern lets only numbers through, and a star.
	first, _ = strconv.ParseInt(match[1], 10, 64)
	last, _ = strconv.ParseInt(match[2], 10, 64)
	total, err := strconv.ParseInt(match[3], 10, 64)
	if err != nil {
		total = -1
	}
	return first, last, total, first <= last && (total < 0 || last < total)
}

// receive reads a body that holds the object's bytes from first to last.
func (r *s3Read) receive(c *guard.Call, body *s3Body, first, last int64) error {
	from := r.Offset + r.done
	want := min(r.length-r.done, last+1-from)
	if _, err := io.CopyN(io.Discard, body, from-first); err != nil {
		return err
	}
	// Without a Content-Length, only its end shows that a body is what the headers say.
	sized := body.reply.ContentLength >= 0
	var pending int64
	var err error
	for _, part := range contract.Parts(r.buffers, r.done, want) {
		var n int
		n, err = io.ReadFull(body, part)
		if pending += int64(n); sized && pending > 0 {
			r.accept(pending)
			c.Advanced()
			pending = 0
		}
		if err != nil {
			break
		}
	}
	if sized {
		return err
	}
	if err == nil {
		err = expectEnd(body, last+1-from-want)
	}
	// What came of a plain range before it broke off is good to resume from.
	plainRange := body.reply.StatusCode == http.StatusPartialContent && objectOf(body.reply).encoding == ""
	if pending > 0 && (err == nil || plainRange && !errors.Is(err, errOverlong)) {
		r.accept(pending)
		c.Advanced()
	}
	if r.done == r.length {
		return nil
	}
	return err
}

// expectEnd checks that exactly n bytes are left.
func expectEnd(body io.Reader, n int64) error {
	switch left, err := io.Copy(io.Discard, io.LimitReader(body, n+1)); {
	case left > n:
		return errOverlong
	case left < n && err == nil:
		return io.ErrUnexpectedEOF
	default:
		return err
	}
}
