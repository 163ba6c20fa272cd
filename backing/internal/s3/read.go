package s3

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

var errOverlong = errors.New("the body is longer than the reply says")

// A read is one call of Read, over all the GETs that it takes. Only the
// caller's goroutine writes to it or to its buffers.
type read struct {
	contract.Range
	source  *Source
	key     string
	buffers [][]byte
	filled  func(int)
	length  int64 // of all the buffers

	terms    terms
	etagSure bool // terms.etag is known to be that of the version
	switches int  // of terms.gzip, since the last failure

	done           int64 // bytes in the buffers that are known to be right
	announced      int   // buffers passed to filled
	announcedBytes int64
	reached        atomic.Int64 // the next byte of the object that the buffers lack
}

// terms are what a GET asks for, apart from its range.
type terms struct {
	etag        string
	conditional bool   // If-Match names the ETag
	gzip        bool   // is accepted
	versionID   string // "" for the latest
}

func (s *Source) Read(ctx context.Context, r contract.Range, buffers [][]byte, filled func(int)) error {
	length, err := contract.CheckRange(r, buffers)
	if err != nil {
		return err
	}
	read := &read{Range: r, source: s, key: s.prefix + r.Path, buffers: buffers, filled: filled, length: length}
	if length == 0 {
		read.accept(0)
		return nil
	}
	known, ok := s.etags.get(read.key, r.Version)
	read.terms.etag, read.etagSure, read.terms.gzip = known.etag, ok, s.decompresses.Load()

	// The version is sought by its ID and as the latest, first in the way that is likelier to work.
	id := cmp.Or(r.VersionID, known.versionID)
	byID := id != "" && (r.VersionID != "" || known.byID) && !s.cannotReadByID.Load()
	var errByID error
	if byID {
		if errByID = read.run(ctx, id); !isVersionUnavailable(errByID) {
			return errByID
		}
	}
	err = read.run(ctx, "")
	if err == nil && isDenied(errByID) {
		s.cannotReadByID.Store(true)
	}
	if !errors.Is(err, contract.ErrChanged) {
		return err
	}
	if !byID {
		errByID = read.runReplaced(ctx, id)
	}
	if isDenied(errByID) {
		s.warnOfVersions.Do(func() {
			s.guard.Log.Warn("earlier versions may not be read, so files that have been replaced fail; that takes s3:GetObjectVersion", "error", errByID)
		})
	}
	if isVersionUnavailable(errByID) {
		return contract.ErrChanged
	}
	return errByID
}

// isVersionUnavailable reports whether a read by ID has failed in a way that says nothing of the latest version.
func isVersionUnavailable(err error) bool {
	return errors.Is(err, contract.ErrChanged) || isDenied(err) || isUnsupported(err)
}

// runReplaced goes on with a version that is no longer the latest. Its ID may be unknown.
func (r *read) runReplaced(ctx context.Context, id string) (err error) {
	if id == "" {
		id, err = r.source.findVersionID(ctx, r.key, r.Version, r.FileSize)
	}
	if id == "" {
		return cmp.Or(err, contract.ErrChanged)
	}
	return r.run(ctx, id)
}

// run reads what is still missing, of the version with an ID or with "" of the latest.
func (r *read) run(ctx context.Context, versionID string) error {
	r.terms.versionID = versionID
	_, err := guard.Retry(ctx, r.source.guard, r.length-r.done, func(c *guard.Call) (struct{}, error) {
		r.switches = 0
		for r.done < r.length { // a server may send less than the range
			if err := r.get(c); err != nil {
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
func (r *read) accept(n int64) {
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

// get asks for the bytes that are still missing, and takes as many as it can.
//
// A hedged request writes nothing. It throws its bytes away until it has
// overtaken the original, which is then dropped, and its body is read on from there.
func (r *read) get(c *guard.Call) error {
	r.terms.conditional = !strings.HasPrefix(r.Version, noETag) && !r.source.weakETags.Load()
	terms, kind := r.terms, guard.Short
	var inherited *body
	request := func(ctx context.Context, original *guard.Request) (_ *body, err error) {
		b := inherited
		if b != nil {
			defer context.AfterFunc(ctx, b.abort)()
		} else if b, err = r.open(ctx, c, terms); err != nil {
			return nil, err
		}
		defer b.close()
		return nil, r.take(c, original, b)
	}
	hedge := func(ctx context.Context) (*body, error) { return r.overtake(ctx, c, terms) }
	var err error
	for ; kind == guard.Short || inherited != nil; kind = guard.Inherited {
		r.reached.Store(r.Offset + r.done)
		inherited, err = guard.Hedge(c, kind, request, hedge)
	}
	switch status := refusalIn(err).status; {
	case status == http.StatusPreconditionFailed && terms.conditional, errors.Is(err, errOtherETag):
		return r.explainMismatch(c)
	case status == http.StatusPreconditionFailed, status == http.StatusRequestedRangeNotSatisfiable:
		return contract.ErrChanged
	case errors.Is(err, errOtherEncoding):
		r.terms.gzip = !r.terms.gzip
		r.switches++
		return nil
	default:
		return err
	}
}

// A body is a reply to a GET whose first byte has arrived.
type body struct {
	reply  *http.Response
	call   *guard.Call
	abort  context.CancelFunc
	count  func(n int) // if set, is told of the bytes that Read returns
	taken  int64       // bytes that Read has returned
	next   [1]byte
	peeked bool // next has arrived, and has not been returned
}

func (b *body) Read(p []byte) (n int, err error) {
	if b.peeked {
		n, b.peeked = copy(p, b.next[:]), false
	} else {
		n, err = b.reply.Body.Read(p)
	}
	if n > 0 {
		b.taken += int64(n)
		b.call.ReceivedContent(n)
		if b.count != nil {
			b.count(n)
		}
	}
	return n, err
}

// peek waits for the next byte. At the body's end there is none, and no error.
func (b *body) peek() error {
	if b.peeked {
		return nil
	}
	n, err := io.ReadFull(b.reply.Body, b.next[:])
	if b.peeked = n > 0; errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (b *body) close() {
	_ = b.reply.Body.Close()
	b.abort()
}

// open sends a GET for what the buffers lack. It waits for the first byte as
// well, since a proxy may send the headers long before it.
func (r *read) open(ctx context.Context, c *guard.Call, t terms) (*body, error) {
	from, to := r.reached.Load(), r.Offset+r.length-1
	request := request{
		method: http.MethodGet, key: r.key, gzip: t.gzip, ifMatch: "*",
		byteRange: "bytes=" + strconv.FormatInt(min(from, to), 10) + "-" + strconv.FormatInt(to, 10),
	}
	if t.versionID != "" {
		request.query = url.Values{"versionId": {t.versionID}}
	}
	if t.conditional {
		request.ifMatch = `"` + t.etag + `"`
	}
	ctx, abort := context.WithCancel(ctx)
	reply, err := r.source.client.send(ctx, c, request) //nolint:bodyclose // the body's close does, or the context's end
	if err != nil {
		abort()
		return nil, err
	}
	b := &body{reply: reply, call: c, abort: abort}
	if err := b.peek(); err != nil {
		b.close()
		return nil, r.badReply(reply, err)
	}
	return b, nil
}

// overtake returns a hedged request's body once it has a byte that the original lacks.
func (r *read) overtake(ctx context.Context, c *guard.Call, t terms) (*body, error) {
	b, err := r.open(ctx, c, t)
	if err != nil {
		return nil, err
	}
	first, _, _, _ := parseContentRange(b.reply.Header.Get("Content-Range"))
	for err == nil {
		behind := r.reached.Load() - first - b.taken
		if behind <= 0 {
			return b, nil
		}
		if _, err = io.CopyN(io.Discard, b, behind); err == nil {
			err = b.peek()
		}
	}
	b.close()
	return nil, r.badReply(b.reply, err)
}

// take checks a reply and moves its bytes to the buffers.
func (r *read) take(c *guard.Call, original *guard.Request, b *body) (err error) {
	from := r.Offset + r.done
	original.BeginBody(r.length - r.done)
	var first, last int64
	original.Untimed(func() { first, last, err = r.verify(c, b.reply) })
	if err != nil || r.done == r.length || first+b.taken > from {
		return err // an inherited body may be past bytes that were never accepted
	}
	b.count = func(n int) {
		c.Guard.Heard()
		original.Received(n)
		r.reached.Store(max(first+b.taken, from))
	}
	c.Moved()
	if _, err = io.CopyN(io.Discard, b, from-first-b.taken); err != nil {
		return r.badReply(b.reply, err)
	}
	parts := contract.Parts(r.buffers, r.done, last+1-from)
	if b.reply.ContentLength >= 0 {
		err = r.receive(c, original, b, parts)
	} else {
		original.Untimed(func() { err = r.receiveUnsized(c, b, parts, last+1-from) })
	}
	if err != nil {
		return r.badReply(b.reply, err)
	}
	return nil
}

func (r *read) receive(c *guard.Call, original *guard.Request, b *body, parts [][]byte) error {
	for _, part := range parts {
		n, err := io.ReadFull(b, part)
		if n > 0 {
			original.Untimed(func() {
				r.accept(int64(n))
				c.Advanced()
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// receiveUnsized reads a body without a Content-Length, of which so many bytes
// should be left. Only its end shows that it is what the headers say, so no
// hedged request could go on from its middle. If it stalls it is dropped, and
// where that brings no advance, each GET gets more time than the last.
func (r *read) receiveUnsized(c *guard.Call, b *body, parts [][]byte, left int64) (err error) {
	defer c.OnIdleTimeout(c.Guard.Stall<<min(max(c.Failures.Load()-2, 0), 6), b.abort)()
	var got int64
	for i := 0; i < len(parts) && err == nil; i++ {
		var n int
		n, err = io.ReadFull(b, parts[i])
		got += int64(n)
	}
	if err == nil {
		err = expectEnd(b, left-got)
	}
	// What came of a plain range before it broke off is good to resume from.
	plainRange := b.reply.StatusCode == http.StatusPartialContent && objectOf(b.reply).encoding == ""
	if got > 0 && (err == nil || plainRange && !errors.Is(err, errOverlong)) {
		r.accept(got)
		c.Advanced()
	}
	switch {
	case r.done == r.length:
		return nil
	case errors.Is(err, context.Canceled):
		return errors.New("the body stalled")
	default:
		return err
	}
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

// badReply is worth another attempt.
func (r *read) badReply(reply *http.Response, cause error) error {
	return guard.Transientf("GET %q: %w%s", r.key, cause, mentionID(requestID(reply.Header)))
}
